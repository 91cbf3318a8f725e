"""Test any hypotheses on outcomes that have been read: fit, flip and check."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..design.model_frame import ModelTerms
from ..errors import Notes
from ..fitting.batch import Batch
from ..fitting.null_fits import fit_hypotheses
from ..fitting.options import FlipOptions
from ..fitting.records import ScoredHypothesis, WorkingFits
from ..hypotheses.hypothesis import Hypothesis
from ..inference.flips import Flips
from ..inference.scores.score import Score
from ..inference.statistic import SignedStatistic
from ..tools.arrays import Array
from ..tools.progress import Advance, portion
from .checks.results import check_tests
from .p_values import TestTable, flip_scores
from .skewed_outcomes import DataRows, scores_for_skewness


@dataclass(frozen=True)
class Tester:
    """The reduced data and the flips; none of it refers to the caller's own arrays.

    `outcomes_by_model` lists the outcomes that each model is for.
    """

    outcomes: list[str]
    outcomes_by_model: dict[ModelTerms, Array]
    batches: list[Batch]
    flips: Flips
    options: FlipOptions
    rows: DataRows

    @property
    def models(self) -> list[ModelTerms]:
        return list(self.outcomes_by_model)

    def test(
        self,
        hypotheses: Sequence[Hypothesis],
        notes: Notes,
        advance: Advance,
        *,
        nulls_matter: bool = True,
    ) -> tuple[TestTable, WorkingFits]:
        """Test hypotheses about one number each by T, or others by Q, which has no direction."""
        half, alternative = portion(advance, 0.5), self.options.alternative
        scored, fits = fit_hypotheses(hypotheses, self.batches, self.options.score, advance=half)
        scores = list(scores_for_skewness(scored, fits, self.rows, self.options, notes))
        scored = list(map(self._with_score, scored, scores))
        alternative = alternative if hypotheses[0].is_about_a_number else "greater"
        table = flip_scores(scored, self.present(hypotheses), self.flips, alternative, half)
        check_tests(table, fits, self.batches, self.outcomes, notes, nulls_matter=nulls_matter)
        return table, fits

    def _with_score(self, scored: ScoredHypothesis, score: Score) -> ScoredHypothesis:
        """Only a score that refits its flips keeps the sums that another such score needs."""
        if score.refits and not scored.score.refits:
            return fit_hypotheses([scored.hypothesis], self.batches, score)[0][0]
        return replace(scored, score=score)

    def present(self, hypotheses: Sequence[Hypothesis]) -> Array:
        """Mark (hypotheses, outcomes) where the outcome's model has the hypothesis."""
        present = np.zeros((len(hypotheses), len(self.outcomes)), dtype=bool)
        for model, outcomes in self.outcomes_by_model.items():
            present[:, outcomes] = [[model in each.statements] for each in hypotheses]
        return present

    def retest(
        self, scored: ScoredHypothesis, outcomes: Array, nulls: Array
    ) -> SignedStatistic | None:
        """Test a hypothesis about one number in some outcomes under other nulls, if any can be."""
        values = np.zeros((1, len(self.outcomes)))
        values[0, outcomes] = nulls
        stated = {
            model: replace(s, null=values) for model, s in scored.hypothesis.statements.items()
        }
        hypotheses = [replace(scored.hypothesis, statements=stated)]
        found, _ = fit_hypotheses(hypotheses, self.batches, scored.score, outcomes, estimates=False)
        return scored.score.statistic(found[0].scores, self.flips) if found[0].scores else None
