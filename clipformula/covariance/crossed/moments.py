"""Sums by level and by cell, from which the scores of two flipped factors are made."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...tools.arrays import Array, apply_per_cluster, row_times, transpose
from ...tools.caching import cached_property
from ..moments import Axes, Moments, WhitenedRows

if TYPE_CHECKING:
    from .units import CrossedUnits


@dataclass(frozen=True)
class LevelSums:
    """Lists hold each factor's sums by level: the `overlaps` b_l' [U_l, b_l] and `pulls` Q_l' r_l.

    Each factor's r is cleared of any random effects that cross it. `noise` (fits, K, K) is V_0.
    """

    overlaps: list[Array]
    pulls: list[Array]
    noise: Array

    @cached_property
    def losses(self) -> list[Array]:
        """L_f of each factor."""
        return list(map(fitting_loss, self.overlaps))


@dataclass(frozen=True)
class CellSums:
    """The crossing's nesting; and, over the cells, L and the squared pulls (fits, K, K)."""

    nested: Array
    uneven: Array
    loss: Array
    squares: Array


class CrossedMoments(Moments):
    """What the scores of two flipped factors read."""

    @abstractmethod
    def cleared_sums(self, axes: Axes) -> tuple[LevelSums, Array]:
        """Clear r of the effects predicted from all rows; give their leverage (2, fits) too."""

    @abstractmethod
    def held_out_sums(self, axes: Axes) -> tuple[LevelSums, CellSums]:
        """Clear each level's r of the effects predicted without it, and centre the sums."""


@dataclass(frozen=True)
class RowMoments(CrossedMoments):
    """For a W that links no cells. Arrays keep the rows on their last axis.

    `start` (fits, rows) is the least-squares residual, and `weighted` and `whitened` (fits or 1,
    p, rows) are W x and V^-1/2 x. The own fits take any `working_weights`; without those they are
    the same under every null, and are kept in `memo`.
    """

    units: CrossedUnits
    start: Array
    weighted: Array
    whitened: Array
    memo: dict[str, Any]
    working_weights: Array | None = None

    @cached_property
    def total(self) -> Array:
        return np.asarray(self.whitened @ transpose(self.whitened))

    @cached_property
    def score(self) -> Array:
        return row_times(self.start, transpose(self.weighted))

    @cached_property
    def residual(self) -> Array:
        """The full model's r."""
        return np.asarray(self.start - (self.units.x @ self.step.T).T)

    @property
    def pulls(self) -> Array:
        return np.hstack(self._held_out[0])

    def by_level(self, side: int, residual: Array) -> Array:
        return self.units.levels[side].weighted_sums(self.weighted, residual)

    @cached_property
    def _held_out(self) -> tuple[list[Array], Array]:
        """(W x)' r by each factor's levels, and the r that the cells have."""
        return [self.by_level(side, self.residual) for side in (0, 1)], self.residual

    @property
    def _cleared(self) -> tuple[list[Array], Array]:
        return self._held_out[0], np.zeros((2, 1))

    def cleared_sums(self, axes: Axes) -> tuple[LevelSums, Array]:
        pulls, leverage = self._cleared
        return self._sums(axes, self._cell_overlaps(axes), pulls), leverage

    def held_out_sums(self, axes: Axes) -> tuple[LevelSums, CellSums]:
        (pulls, residual), overlaps = self._held_out, self._cell_overlaps(axes)
        shares = np.einsum("fckk->fc", overlaps[..., -axes.width :]) / axes.width
        cells = CellSums(
            *self.units.nesting(shares), fitting_loss(overlaps), self._squares(axes, [residual])
        )
        return self._sums(axes, overlaps, pulls), cells

    def _cell_overlaps(self, axes: Axes) -> Array:
        by_cell = WhitenedRows(self.whitened[:, :, None], self.units.rows).times(axes.tested)
        return apply_per_cluster(transpose(by_cell), axes.both)

    def _sums(self, axes: Axes, overlaps: Array, pulls: list[Array]) -> LevelSums:
        # Without the own fits V_0 would hold effects that the levels' sums have lost to the fixed
        # effects, and subtracting it would understate the variance.
        left = left_by_own_fits(self.units, self.start, self.memo, self.working_weights)
        noise = self._squares(axes, left) / 2
        return LevelSums(
            self.units.by_factor(overlaps), [pull @ axes.both for pull in pulls], noise
        )

    def _squares(self, axes: Axes, residuals: Iterable[Array]) -> Array:
        """Sum the squares of (W b)' r by cell, for each of some r: (fits, K, K)."""
        weights = transpose(axes.tested) @ self.weighted
        return np.asarray(
            sum(squares(self.units.rows.weighted_sums(weights, r)) for r in residuals)
        )


def left_by_own_fits(
    units: CrossedUnits, start: Array, memo: dict[str, Any], weights: Array | None = None
) -> Array:
    if weights is not None:
        return units.left_by_own_fits(start, weights)
    if "own fits" not in memo:
        memo["own fits"] = units.left_by_own_fits(start, None)
    return np.asarray(memo["own fits"])


def squares(contributions: Array) -> Array:
    """Sum the outer products of (fits, levels, K): (fits, K, K)."""
    if contributions.shape[2] == 1:  # whatever their order in memory
        return np.einsum("flk,flk->fk", contributions, contributions)[:, None]
    return transpose(contributions) @ contributions


def fitting_loss(overlaps: Array) -> Array:
    """Give L (fits, 1, 1): the share of a variance that the fixed effects take from residuals."""
    return np.einsum("fjab,fjab->f", overlaps, overlaps)[:, None, None] / overlaps.shape[2]
