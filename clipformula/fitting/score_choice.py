"""The rule behind score="auto". It sees the design and the number of outcomes, never y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..hypotheses.restriction import Restriction
from .batch import Batch

_MOST_LEAK = 0.2
_MOST_NESTING = 0.25
_MOST_INNER_LEVELS = 0.05  # per cell


@dataclass(frozen=True)
class Choice:
    """`reason` completes "since ...", and is empty where the user named the score."""

    score: str
    reason: str = ""


def choose_score(asked: str, uses: Sequence[tuple[Batch, Restriction]]) -> Choice:
    """Choose for one hypothesis, given what it means in each batch that can test it."""
    counts = [len(batch.outcomes) for batch, _ in uses]
    if asked != "auto":
        return Choice(asked)
    if any(is_lopsided(batch) for batch, _ in uses):
        return Choice("sandwich", "the flipped factors are partly nested")
    if sum(counts) <= 1:
        return Choice("standardized", "there is one outcome")
    if uses[0][0].units.crossing is not None:
        return Choice("sandwich", "two factors are flipped for several outcomes")
    leak = np.average(
        [batch.units.n_levels[0] * leak_share(batch, own) for batch, own in uses], 0, counts
    )
    # The more outcomes, the farther in the tail max-T decides, and the more the leak matters.
    depth = np.log10(sum(counts))
    if leak * max(depth, depth**2) > _MOST_LEAK:
        return Choice("sandwich", "clusters differ in their predictors and outcomes are several")
    return Choice("standardized", "clusters are alike enough in their predictors")


def leak_share(batch: Batch, restriction: Restriction) -> float:
    """Give L = sum |b_j' U_j|^2 / K under independence."""
    k, units = restriction.width, batch.units
    overlaps = units.overlaps(restriction.basis[0, :, -k:])
    return max(float(np.square(own @ restriction.free[0]).sum()) for own in overlaps) / k


def is_lopsided(batch: Batch) -> bool:
    """Tell whether one flipped factor is partly nested in the other, or holds a third factor.

    The standardized score overstates the variance there, even for one outcome.
    """
    units = batch.units
    if units.crossing is None:
        return False
    nested, _ = units.crossing.nesting(units.sizes[None] / units.sizes.sum())
    levels = {scaled.term.group: scaled.n_levels for scaled in batch.random}
    inner = sum(levels.values()) - sum(units.n_levels)
    return bool(nested.max() > _MOST_NESTING or inner > _MOST_INNER_LEVELS * len(units.sizes))
