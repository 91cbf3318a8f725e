"""Turn to the skewed score where the outcomes call for it, or else warn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from ..design.matrix import INTERCEPT
from ..design.model_frame import ModelTerms
from ..design.study import Study
from ..errors import Notes, examples
from ..fitting.options import FlipOptions
from ..fitting.records import ScoredHypothesis, WorkingFits
from ..hypotheses.hypothesis import Hypothesis
from ..inference.scores.sandwich import SandwichScore
from ..inference.scores.score import Score
from ..inference.scores.skewed import SkewedScore
from ..inference.skewness import measure_skewness
from ..tools.arrays import Array, Groups
from ..tools.caching import cached_property

_WORTH_CORRECTING = 0.06
_WORTH_A_WARNING = 0.075
_MOST_DIRECTIONS = 64


@dataclass(frozen=True)
class DataRows:
    """The unreduced rows of the design that has most outcomes."""

    model: ModelTerms
    x: Array
    clusters: Groups
    weights: Array

    @classmethod
    def of(cls, study: Study) -> Self:
        design = max(study.designs, key=lambda design: len(design.outcomes))
        factor, rows = study.groups[study.flipped[0]], design.rows
        weights = np.ones(len(rows)) if design.weights is None else design.weights
        clusters = Groups(factor.codes[rows], len(factor.levels))
        return cls(design.model, design.matrices.x, clusters, weights / weights.sum())

    @cached_property
    def _estimator(self) -> Array:
        """Each row's weight in each least-squares coefficient, times its root prior weight."""
        x = self.x * np.sqrt(self.weights)[:, None]
        lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        return np.asarray(np.linalg.pinv(x / lengths).T / lengths)

    def lopsidedness(self, hypothesis: Hypothesis) -> Array:
        """Give each cluster's part in the skewness of the tested column, or of the worst one."""
        stated = hypothesis.statements.get(self.model)
        if stated is None or np.isnan(stated.rows).any():
            return np.zeros(self.clusters.count)
        later = stated.rows[:0] if stated.later is None else stated.later
        axes, triangle = np.linalg.qr(self._estimator @ np.vstack([later, stated.rows]).T)
        b = (axes * np.sign(np.diag(triangle)))[:, len(later) :] / np.sqrt(self.weights)[:, None]
        if b.shape[1] > 1:  # a level against the rest is the direction of one of its rows
            directions = b[np.argsort(-np.square(b).sum(axis=1))[:_MOST_DIRECTIONS]]
            b = b @ directions.T / np.linalg.norm(directions, axis=1).clip(1e-300)
        parts = self.clusters.sum(self.weights[:, None] * b**3)
        return parts[:, np.abs(parts.sum(axis=0)).argmax()]


def scores_for_skewness(
    scored: Sequence[ScoredHypothesis],
    fits: WorkingFits,
    rows: DataRows,
    options: FlipOptions,
    notes: Notes,
) -> Iterator[Score]:
    """Give each hypothesis's final score."""
    threatened: dict[bool, list[str]] = {False: [], True: []}  # by whether it has several columns
    for each in scored:
        score, scores, is_asked = each.score, each.scores, isinstance(each.score, SkewedScore)
        if scores is not None and (is_asked or len(scores.outcomes) > 1):
            lopsidedness = partial(rows.lopsidedness, each.hypothesis)
            skewness = measure_skewness(scores, len(each.nulls), fits.levels, lopsidedness)
            alternative = options.alternative if each.hypothesis.is_about_a_number else "two-sided"
            level, is_joint = skewness.level(len(scores.outcomes), alternative), scores.width > 1
            if is_asked and not is_joint:
                score = SkewedScore(skewness=skewness)
            elif options.score == "auto" and level > _WORTH_CORRECTING and not is_joint:
                score = SkewedScore(
                    "the outcomes' skewness would otherwise make p-values too small", skewness
                )
            elif level > _WORTH_A_WARNING:
                threatened[is_joint].append(each.name)
            if is_asked and is_joint:
                score = SandwichScore("only single columns can be corrected for skewness")
        yield score
    remedies = (
        'Use score="skewed".',
        "Terms of several columns are not corrected for that, but their contrasts are: test "
        "those, as with emmeans() and pairs().",
    )
    for names, remedy in zip(threatened.values(), remedies, strict=True):
        if names:
            (notes.caution if names == [INTERCEPT] and len(scored) > 1 else notes.warn)(
                f"The clusters' contributions to {examples(names)} are skewed, and sign flips "
                "assume symmetry, so these p-values can run far too small, the adjusted ones most "
                f"of all. {remedy}"
            )
