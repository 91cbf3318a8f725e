"""All that the sandwich of two crossed factors needs from their cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, apply_per_cluster, transpose
from ..covariance.moments import Moments, PendingCells
from .crossing import OwnFits, along, fitting_loss, squares
from .scores import Axes, Scores


@dataclass(frozen=True)
class CrossedSums:
    """Lists hold each factor's sums by level: b_l' b_l, b_l' U_l and the `pulls` Q_l' r_l.

    `nested` and `uneven` are the crossing's nesting. Over the cells, `cell_loss` is L,
    `cell_squares` (fits, K, K) sums the squared pulls, and `noise` is V_0.
    """

    informations: list[Array]
    leaks: list[Array]
    pulls: list[Array]
    nested: Array
    uneven: Array
    cell_loss: Array
    cell_squares: Array
    noise: Array


def sum_cells(cells: Scores, moments: Moments, axes: Axes, own_fits: OwnFits) -> CrossedSums:
    crossing = own_fits.crossing
    pulls, cell_pulls = _pulls(moments, axes, own_fits)
    nested, uneven = crossing.nesting(np.einsum("fckk->fc", cells.information) / cells.width)
    return CrossedSums(
        informations=crossing.margins(cells.information),
        leaks=crossing.margins(cells.leak),
        pulls=pulls,
        nested=nested,
        uneven=uneven,
        cell_loss=fitting_loss(cells.information, cells.leak),
        cell_squares=squares(cell_pulls),
        noise=own_fits.noise(moments, axes.tested),
    )


def _pulls(moments: Moments, axes: Axes, own_fits: OwnFits) -> tuple[list[Array], Array]:
    """Sum (W Q)' r by each factor's levels and (W b)' r by cell, with r cleared as need be."""
    if moments.margins is None:
        left = own_fits.cells_left(moments)[2]
        pulls = [own @ axes.both for own in own_fits.crossing.margins(left)]
        return pulls, along(left, axes.tested)
    by_level, residual = moments.margins.held_out
    (by_cell,) = moments.margins.by_cell(axes.tested, [residual])
    return [own @ axes.both for own in by_level], by_cell


def sum_rows(pending: PendingCells, axes: Axes, own_fits: OwnFits) -> CrossedSums:
    """The same for one tested column, from the rows, without forming the cells."""
    sums, both = pending.row_sums(axes.tested[..., 0], own_fits.left(pending)), axes.both
    inverse = both @ transpose(both)  # G^-1
    overlaps, pulls = [], []
    for grams, own in zip(sums.grams, sums.pulls, strict=True):
        excess = inverse @ own.sum(axis=1)[:, :, None]
        times = apply_per_cluster(grams, np.concatenate([axes.tested, excess], axis=2))
        overlaps.append((times[..., 0] @ both)[:, :, None])
        pulls.append((own - times[..., 1]) @ both)
    shares = [own[:, :, 0, -1] for own in overlaps]
    nested, uneven = own_fits.crossing.nesting(sums.information, shares)
    return CrossedSums(
        informations=[own[..., -1:] for own in overlaps],
        leaks=[own[..., :-1] for own in overlaps],
        pulls=pulls,
        nested=nested,
        uneven=uneven,
        cell_loss=(inverse * sums.overlaps).sum(axis=(1, 2), keepdims=True),
        cell_squares=sums.squares[0, :, None, None],
        noise=sums.squares[1:].mean(axis=0)[:, None, None],
    )
