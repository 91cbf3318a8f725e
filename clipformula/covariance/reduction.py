"""Reduce the rows to the few per cell that every later step needs.

A cell is a combination of all the grouping factors. Within it, the rows are rotated so that the
design columns fill the first few; of the others only the outcomes' sum of squares matters. The
rotation leaves all cross-products as they were, and cancels nothing.
"""

from dataclasses import dataclass

import numpy as np

from ..tools.arrays import Array, Groups, spans, transpose
from .units import Units

_CANCELLATION = 1e-6
_SQUARED_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Reduced:
    """The reduced rows of outcomes that share a design.

    `units` has the design x (rows, p), with orthonormal columns. `z` (rows, q) holds the
    random-effects columns, and `residuals` (rows, outcomes) are those of least squares. Each row
    has its `cell` and its `rank` within the cell. `leftover` (cells, outcomes) is the sum of
    squares outside these rows, and `cell_sizes` counts the original rows.
    """

    z: Array
    residuals: Array
    leftover: Array
    cell: Array
    rank: Array
    cell_sizes: Array
    cell_units: Array
    units: Units

    @property
    def x(self) -> Array:
        return self.units.x

    @property
    def n_obs(self) -> int:
        return int(self.cell_sizes.sum())

    def squares(self, outcomes: Array, shift: Array) -> Array:
        """Sum the squares of residual + x @ shift by cell: (cells, fits)."""
        residuals = self.residuals[:, outcomes] + self.x @ shift.T
        return np.asarray(Groups(self.cell).sum(residuals**2) + self.leftover[:, outcomes])


class Rotation:
    """The QR decomposition of some columns within each cell."""

    def __init__(self, columns: Array, cells: Array) -> None:
        self.cells = Groups(cells)
        width = columns.shape[1]
        self.heights = np.minimum(self.cells.sizes, width)
        self.starts = np.cumsum(self.heights) - self.heights
        self.cell = np.repeat(np.arange(self.cells.count), self.heights)
        self.rank = np.arange(len(self.cell)) - self.starts[self.cell]
        self.q = np.zeros((len(cells), int(self.heights.max())))
        self.columns = np.empty((len(self.cell), width))
        for members, rows in self.cells.stacks:
            q, r = np.linalg.qr(columns[rows])
            self.q[rows, : q.shape[2]] = q
            self.columns[self.starts[members, None] + np.arange(q.shape[2])] = r

    @property
    def n_sums(self) -> int:
        return len(self.cell) + self.cells.count

    def share(self, positions: Array, values: Array) -> tuple[Array, Array]:
        """Give some rows' share of the sums, and which of the sums those are.

        The sums are the rotated rows and, after them, each cell's squares.
        """
        present, local = np.unique(self.cells.codes[positions], return_inverse=True)
        targets, shares = [], []
        for members, rows in Groups(local).stacks:
            cells = present[members]
            first, flat = rows[0, 0], rows.ravel()
            if np.array_equal(flat, np.arange(first, first + rows.size)):  # spare a copy
                stack = values[first : first + rows.size].reshape(*rows.shape, -1)
            else:
                stack = values[rows]
            height = np.arange(self.heights[cells].max())
            rotated = transpose(self.q[positions[rows], : len(height)]) @ stack
            real = height < self.heights[cells, None]
            targets += [(self.starts[cells, None] + height)[real], len(self.cell) + cells]
            shares += [rotated[real], np.einsum("grm,grm->gm", stack, stack)]
        return np.concatenate(targets), np.concatenate(shares)

    def finish(self, total: Array) -> tuple[Array, Array, Array]:
        """Turn the sums, in place, into rotated rows and leftover squares; mark reliable ones."""
        rotated, squares = total[: len(self.cell)], total[len(self.cell) :]
        has_more = (self.cells.sizes > self.heights)[:, None]
        reliable = np.isfinite(squares.sum(axis=0))
        if not has_more.any():
            squares[:] = 0
            return rotated, squares, reliable
        with np.errstate(invalid="ignore", over="ignore"):
            for part in spans(total.shape[1], _SQUARED_ENTRIES // len(total)):
                whole = squares[:, part] * has_more
                rest = whole - np.add.reduceat(rotated[:, part] ** 2, self.starts) * has_more
                reliable[part] &= rest.sum(axis=0) >= _CANCELLATION * whole.sum(axis=0)
                squares[:, part] = np.maximum(rest, 0)
        return rotated, squares, reliable

    def apply(self, values: Array) -> tuple[Array, Array]:
        """Rotate whole columns, taking the leftover squares from explicit residuals."""
        rotated = np.empty((len(self.cell), values.shape[1]))
        leftover = np.empty((self.cells.count, values.shape[1]))
        for members, rows in self.cells.stacks:
            height = self.heights[members[0]]
            q, stack = self.q[rows, :height], values[rows]
            top = transpose(q) @ stack
            rotated[self.starts[members, None] + np.arange(height)] = top
            stack -= q @ top
            leftover[members] = np.einsum("grm,grm->gm", stack, stack)
        return rotated, leftover


@dataclass(frozen=True)
class Pass:
    """Gives a tile's share of the sums. It is small, since Dask sends it to its workers."""

    rotation: Rotation
    centre: Array
    offset: Array | None
    weights: Array | None

    def __call__(
        self, positions: Array, columns: Array | slice, tile: Array
    ) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.rotation.share(positions, self.centred(positions, columns, tile))

    def centred(self, positions: Array, columns: Array | slice, tile: Array) -> Array:
        values = tile.astype(float, copy=False)
        values -= self.centre[columns]
        if self.offset is not None:
            values -= self.offset[positions, None]
        if self.weights is not None:
            values *= np.sqrt(self.weights[positions, None])
        return values
