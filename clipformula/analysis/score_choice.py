"""The rule behind score="auto". It sees the design and the number of outcomes, never y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .batch import Batch
from .hypotheses import Restriction

_MOST_LEAK = 0.1  # of N L log10(outcomes)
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
    if uses[0][0].crossing is not None:
        return Choice("sandwich", "two factors are flipped for several outcomes")
    leak = np.average(
        [batch.clusters[0] * leak_share(batch, own) for batch, own in uses], 0, counts
    )
    if leak * np.log10(sum(counts)) > _MOST_LEAK:
        return Choice("sandwich", "clusters differ in their predictors and outcomes are several")
    return Choice("standardized", "clusters are alike enough in their predictors")


def leak_share(batch: Batch, restriction: Restriction) -> float:
    """Give L = sum |b_j' U_j|^2 / K under independence; of two flipped factors, the larger."""
    k, data = len(restriction.rows), batch.data
    columns = data.x @ restriction.basis  # [U, b]
    by_unit: Array = data.units.crossprod(columns[:, -k:], columns[:, :-k])[None]
    leaks = [by_unit] if batch.crossing is None else batch.crossing.margins(by_unit)
    return max(float(np.square(leak).sum()) for leak in leaks) / k


def is_lopsided(batch: Batch) -> bool:
    """Tell whether one flipped factor is partly nested in the other, or holds a third factor.

    The standardized score overstates the variance there, even for one outcome.
    """
    if batch.crossing is None:
        return False
    data = batch.data
    rows = np.bincount(data.cell_units, data.cell_sizes, data.units.count)
    nested, _ = batch.crossing.nesting(rows[None] / rows.sum())
    levels = {scaled.term.group: scaled.n_levels for scaled in batch.random}
    inner = sum(levels.values()) - sum(batch.clusters)
    return bool(nested.max() > _MOST_NESTING or inner > _MOST_INNER_LEVELS * len(rows))


def cluster_signs(batch: Batch, restriction: Restriction) -> Array:
    """Give the sign (clusters,) with which each cluster's own effect enters one column's score.

    Two groups have opposite signs. The effect is that of the first model column which is spread
    evenly over the clusters, and along which the tested column lies within each: the intercept
    for a between-cluster predictor, or the column itself for a within-cluster one.
    """
    data = batch.data
    tested = data.x @ restriction.rows[0]
    columns = data.x @ np.linalg.inv(batch.to_coefficients)
    overlap, size = (data.units.sum(v)[None] for v in (tested[:, None] * columns, columns**2))
    if batch.crossing is not None:
        overlap, size = (np.hstack(batch.crossing.margins(v)) for v in (overlap, size))
    along = (overlap[0] ** 2 / np.maximum(size[0], 1e-12 * size[0].max(axis=0))).sum(axis=0)
    evenness = size[0].sum(axis=0) ** 2 / (size[0] ** 2).sum(axis=0)
    merit = along * evenness
    return np.where(overlap[0, :, np.argmax(merit >= 0.8 * merit.max())] < 0, -1.0, 1.0)
