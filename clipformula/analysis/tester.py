"""Test any hypotheses on outcomes that have been read: fit, flip and check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..design.model_frame import ModelTerms
from ..errors import Notes
from ..fitting.batch import Batch
from ..fitting.null_fits import fit_hypotheses, rescore
from ..fitting.records import ScoredHypothesis, WorkingFits
from ..hypotheses.hypothesis import Hypothesis
from ..inference.flips import Flips
from ..inference.sandwich import JointSandwich, Sandwich
from ..inference.scores import Scores
from ..inference.standardized import JointStandardized, Standardized
from ..inference.statistic import Squared, Statistic
from ..options import FlipOptions
from ..progress import Advance, portion
from .test_checks import (
    check_carriers,
    check_crossed_levels,
    check_fits,
    check_skewness,
    check_untested,
    check_width,
)
from .test_table import TestTable, flip_scores


@dataclass(frozen=True)
class Tester:
    """The reduced data and the flips; none of it refers to the caller's own arrays.

    `outcomes_by_model` pairs each model with the outcomes that it is for.
    """

    outcomes: list[str]
    outcomes_by_model: list[tuple[ModelTerms, Array]]
    batches: list[Batch]
    flips: Flips
    options: FlipOptions

    @property
    def models(self) -> list[ModelTerms]:
        return [model for model, _ in self.outcomes_by_model]

    def test_signed(
        self,
        hypotheses: Sequence[Hypothesis],
        notes: Notes,
        advance: Advance,
        nulls_matter: bool = True,
    ) -> tuple[TestTable, WorkingFits]:
        """Test hypotheses about one number each, by T."""
        half = portion(advance, 0.5)
        scored, fits = self._fit(hypotheses, notes, half, nulls_matter)
        table = flip_scores(scored, self._signed_statistic, self.options.alternative, half)
        check_skewness(table, notes)
        return table, fits

    def test_terms(
        self, hypotheses: Sequence[Hypothesis], notes: Notes, advance: Advance
    ) -> TestTable:
        """Test hypotheses about any number of columns, by Q, which has no direction."""
        half = portion(advance, 0.5)
        scored, _ = self._fit(hypotheses, notes, half)
        check_width(scored, max((b.units.n_levels[0] for b in self.batches), default=0), notes)
        return flip_scores(scored, self._term_statistic, "greater", half)

    def retest(
        self, scored: ScoredHypothesis, outcomes: Array, nulls: Array
    ) -> Iterator[Statistic]:
        """Yield statistics for some outcomes under other nulls, leaving out fits that fail."""
        for scores in rescore(scored, self.batches, outcomes, nulls):
            yield self._signed_statistic(scores, scored.choice.score)

    def _fit(
        self,
        hypotheses: Sequence[Hypothesis],
        notes: Notes,
        advance: Advance,
        nulls_matter: bool = True,
    ) -> tuple[list[ScoredHypothesis], WorkingFits]:
        scored, fits = fit_hypotheses(
            hypotheses,
            self.batches,
            models=self.outcomes_by_model,
            score_name=self.options.score,
            advance=advance,
        )
        n_clusters = np.zeros(len(self.outcomes), dtype=int)
        for batch in self.batches:
            n_clusters[batch.outcomes] = min(batch.units.n_levels)
        check_untested(scored, self.outcomes, n_clusters > 0, notes, nulls_matter=nulls_matter)
        check_fits(fits, self.outcomes, notes)
        check_carriers(scored, n_clusters, notes)
        check_crossed_levels(self.batches, notes)
        return scored, fits

    def _signed_statistic(self, scores: Scores, score_name: str) -> Statistic:
        """The effective score is the standardized one, of scores that keep no leak."""
        return (Sandwich if score_name == "sandwich" else Standardized)(scores, self.flips)

    def _term_statistic(self, scores: Scores, score_name: str) -> Statistic:
        if scores.width == 1:
            return Squared(self._signed_statistic(scores, score_name))
        return (JointSandwich if score_name == "sandwich" else JointStandardized)(
            scores, self.flips
        )
