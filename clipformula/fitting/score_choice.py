"""The first choice of score="auto", from the design and the number of outcomes alone."""

from collections.abc import Sequence

import numpy as np

from ..covariance.crossed.units import CrossedUnits
from ..covariance.incomplete import Incomplete
from ..hypotheses.restriction import Restriction
from ..inference.scores.sandwich import SandwichScore
from ..inference.scores.score import SCORES, Score
from ..inference.scores.standardized import StandardizedScore
from ..tools.arrays import apply_per_cluster, transpose
from .batch import Batch

_MOST_LEAK = 0.2
_MOST_NESTING = 0.25
_MOST_INNER_LEVELS = 0.05  # per cell


def choose_score(asked: str, uses: Sequence[tuple[Batch, Restriction]]) -> Score:
    """Choose for one hypothesis, given what it means in each batch that can test it."""
    counts = [len(batch.outcomes) for batch, _ in uses]
    if asked != "auto":
        return SCORES[asked]()
    if any(is_lopsided(batch) for batch, _ in uses):
        return SandwichScore("the flipped factors are partly nested")
    if sum(counts) <= 1:
        return StandardizedScore("there is one outcome")
    if isinstance(uses[0][0].units, CrossedUnits):
        return SandwichScore("two factors are flipped for several outcomes")
    leak = np.average(
        [batch.units.n_levels[0] * leak_share(batch, restriction) for batch, restriction in uses],
        0,
        counts,
    )
    # The more outcomes, the farther in the tail max-T decides, and the more the leak matters.
    depth = np.log10(sum(counts))
    if leak * max(depth, depth**2) > _MOST_LEAK:
        return SandwichScore(
            "the flipped {units} differ in their predictors and outcomes are several"
        )
    return StandardizedScore("the flipped {units} have much the same predictors")


def leak_share(batch: Batch, restriction: Restriction) -> float:
    """Give L = sum |b_j' U_j|^2 / K under independence, on the rows that the outcomes have."""
    k, units = restriction.width, batch.units
    if isinstance(batch.working, Incomplete):
        moments = batch.working.own_designs(most=64)
        axes = moments.axes(restriction.rows, restriction.basis)
        leak = apply_per_cluster(transpose(moments.times(axes.tested)), axes.others)
        return float(np.square(leak).sum()) / len(leak) / k
    overlaps = units.overlaps(restriction.basis[0, :, -k:])
    return max(float(np.square(overlap @ restriction.free[0]).sum()) for overlap in overlaps) / k


def is_lopsided(batch: Batch) -> bool:
    """Tell whether one flipped factor is partly nested in the other, or holds a third factor.

    The standardized score overstates the variance there, even for one outcome.
    """
    units = batch.units
    if not isinstance(units, CrossedUnits):
        return False
    nested, _ = units.nesting(units.sizes[None] / units.sizes.sum())
    levels = {scaled.term.group: scaled.n_levels for scaled in batch.random}
    inner = sum(levels.values()) - sum(units.n_levels)
    return bool(nested.max() > _MOST_NESTING or inner > _MOST_INNER_LEVELS * len(units.sizes))
