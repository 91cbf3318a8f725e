"""Read many outcomes with missing values of their own in one pass, as one batch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..covariance.incomplete import Incomplete
from ..covariance.independence import Independence
from ..covariance.mixed.random_effects import RandomEffects
from ..covariance.mixed.solvers import is_one_factor
from ..covariance.reduction import Pass
from ..design.model_frame import Design
from ..tools.arrays import Array, Groups
from ..tools.progress import silent
from .batch import Batch
from .reducer import RowReducer

_FEWEST_OUTCOMES = 8
_MOST_ENTRIES = 1 << 27
_LEAST_INFORMATION = 1e-2  # of the complete design's, in any direction
_CANCELLATION = 1e-6


@dataclass(frozen=True)
class _PassWithGaps:
    """Gives a tile's share of each cell's sums: the `products` (rows, pairs) of the design's
    `columns` over the missing rows, those columns times the outcome, and its squares.
    """

    centring: Pass
    columns: Array
    products: Array

    @property
    def per_cell(self) -> int:
        return int(self.products.shape[1] + self.columns.shape[1] + 1)

    def __call__(
        self, positions: Array, columns: Array | slice, tile: Array
    ) -> tuple[Array, Array]:
        present, local = np.unique(
            self.centring.rotation.cells.codes[positions], return_inverse=True
        )
        with np.errstate(invalid="ignore", over="ignore"):
            missing = np.isnan(tile)
            values = self.centring.centred(positions, columns, tile)
            values[missing] = 0
            cells = Groups(local)
            sums = [
                cells.crossprod(self.products[positions], missing.astype(float)),
                cells.crossprod(self.columns[positions], values),
                cells.sum(np.square(values, out=values))[:, None],
            ]
        targets = present[:, None] * self.per_cell + np.arange(self.per_cell)
        return targets.ravel(), np.concatenate(sums, axis=1).reshape(targets.size, -1)


def _suits(reducer: RowReducer, n_incomplete: int, n_outcomes: int) -> bool:
    """Tell whether this way of reading applies, and is worth a pass over all the outcomes."""
    rows = reducer.rows
    width, n_cells = reducer.rotation.columns.shape[1] + 1, reducer.rotation.cells.count
    return bool(
        n_incomplete >= max(_FEWEST_OUTCOMES, n_outcomes // 200)
        and n_outcomes * n_cells * width**2 <= _MOST_ENTRIES
        and len(rows.flipped) == 1
        and rows.working in (Independence, RandomEffects)
        and rows.weights is None
        and reducer.spans_constant
        and (not rows.blocks or is_one_factor(reducer.layout, rows.setup))
    )


def read_with_gaps(
    design: Design, reducer: RowReducer, pending: Array
) -> Iterator[tuple[Batch, Array]]:
    """Yield a batch of those `pending` outcomes that suit, with their numbers of rows.

    The rest lose a whole cell or most of what a column tells, or are nearly constant.
    """
    if not _suits(reducer, len(pending), len(design.outcomes)):
        return
    rows, q = reducer.rows, reducer.rows.z.shape[1]
    columns, offset = np.hstack([rows.z, rows.basis.q]), design.matrices.offset
    first, second = np.triu_indices(columns.shape[1])
    counted = np.column_stack([columns[:, first] * columns[:, second], np.ones(len(columns))])
    centre = _first_values(design)
    share = _PassWithGaps(Pass(reducer.rotation, centre, offset, None), columns, counted)
    cells = reducer.rotation.cells
    order = np.argsort(cells.codes, kind="stable")
    sums = design.source.accumulate(
        design.source_rows, order, cells.count * share.per_cell, share, silent
    )
    sums = sums.reshape(cells.count, share.per_cell, -1).T[pending]  # (outcomes, sums, cells)
    kept = cells.sum(counted).T - sums[:, : counted.shape[1]]
    products = np.empty((len(pending), columns.shape[1] + 1, columns.shape[1] + 1, cells.count))
    products[:, first, second] = products[:, second, first] = kept[:, :-1]
    products[:, -1] = products[:, :, -1] = sums[:, counted.shape[1] :]

    with np.errstate(invalid="ignore", over="ignore"):  # infinite values are refused later
        total = np.nan_to_num(products[:, q:, q:].sum(axis=3), nan=0, posinf=0, neginf=0)
    usable = (kept[:, -1] > 0.5).all(axis=1) & (total[:, -1, -1] > 0) & (total[:, -1, -1] < 1e280)
    usable &= np.linalg.eigvalsh(total[:, :-1, :-1])[:, 0] > _LEAST_INFORMATION
    total[~usable] = np.eye(total.shape[1])
    fitted = np.linalg.solve(total[:, :-1, :-1], total[:, :-1, -1:])[..., 0]
    usable &= (fitted * total[:, :-1, -1]).sum(axis=1) < (1 - _CANCELLATION) * total[:, -1, -1]
    n_obs = np.round(kept[usable, -1].sum(axis=1)).astype(int)
    if not usable.any():
        return
    products, fitted = products[usable], fitted[usable]
    # Put the least-squares residual in the outcome's place, on both sides of the products.
    products[:, -1] -= np.einsum("fa,fabn->fbn", fitted, products[:, q:-1])
    products[:, :, -1] -= np.einsum("fb,fabn->fan", fitted, products[:, :, q:-1])
    batch = reducer.finish(
        design.outcomes[pending[usable]],
        size=np.sqrt(total[usable, -1, -1]),
        fitted=fitted.T,
        centre=centre[pending[usable]],
        working=Incomplete(reducer.layout, rows.setup, products, n_obs),
    )
    yield batch, n_obs


def _first_values(design: Design) -> Array:
    """Give each outcome's first value, less its offset, looking at a few rows spread over all."""
    some = np.unique(np.linspace(0, len(design.rows) - 1, 8).astype(int))
    values = design.source.gather(design.source_rows[some], slice(None))
    values -= 0 if design.matrices.offset is None else design.matrices.offset[some, None]
    first = np.take_along_axis(values, np.isnan(values).argmin(axis=0)[None], axis=0)[0]
    return np.nan_to_num(first, nan=0, posinf=0, neginf=0)
