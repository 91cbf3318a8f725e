"""Outcome values, read in bounded pieces wherever they live."""

import math
import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ..tools.arrays import Array, spans
from ..tools.caching import cached_property
from ..tools.progress import Advance

TILE_ENTRIES = 1 << 18
TILE_COLUMNS = 1024
COLUMN_ENTRIES = 1 << 22

# share(positions, columns, tile) gives which sums a tile adds to, and its share (sums, columns).
# `positions` index the rows that were asked for. The tile is a copy, which it may overwrite.
Share = Callable[[Array, Array | slice, Array], tuple[Array, Array]]


class Source(ABC):
    """A matrix (rows, outcomes) that is never copied whole."""

    n_rows: int
    n_outcomes: int
    is_lazy = False

    @abstractmethod
    def read(self, rows: Array, columns: Array | slice) -> Array:
        """Fetch some rows of some outcomes."""

    def view(self, rows: Array) -> tuple[Array, Array]:
        """Give a read-only C-ordered matrix of floats, and where in it `rows` are."""
        values = np.ascontiguousarray(self.gather(rows, slice(None)))
        values.flags.writeable = False
        return values, np.arange(len(rows))

    def release(self) -> None:  # noqa: B027
        """Give back memory that reading has taken."""

    def accumulate(
        self, rows: Array, order: Array, n_sums: int, share: Share, advance: Advance
    ) -> Array:
        """Pass once over `rows`, preferably as `order` lists them, and return the sums."""
        total = np.zeros((n_sums, self.n_outcomes))
        width = min(self.n_outcomes, TILE_COLUMNS)
        for stretch in spans(len(rows), TILE_ENTRIES // width):
            positions = order[stretch]
            for columns in spans(self.n_outcomes, width):
                tile = self.read(rows[positions], columns)
                targets, values = share(positions, columns, tile)
                total[targets, columns] += values
                advance(tile.size / (len(rows) * self.n_outcomes))
                self.release()
        return total

    def empty_rows(self) -> Array:
        """Mark the rows on which every outcome is missing."""
        empty = np.ones(self.n_rows, dtype=bool)
        start, width = 0, 1
        while start < self.n_outcomes and empty.any():
            rows = np.flatnonzero(empty)
            empty[rows] = np.isnan(self.gather(rows, slice(start, start + width))).all(axis=1)
            start, width = start + width, max(1, min(16 * width, COLUMN_ENTRIES // len(rows)))
        return empty

    def gather(self, rows: Array, columns: Array | slice) -> Array:
        """Fetch many rows of a few outcomes, as float64."""
        pieces = []
        for stretch in spans(len(rows), max(256, 4 * COLUMN_ENTRIES // self.n_outcomes)):
            pieces.append(self.read(rows[stretch], columns))
            self.release()
        return np.concatenate(pieces, dtype=float)


class ArraySource(Source):
    """A numpy array or memory map (rows, ...), with any strides."""

    def __init__(self, array: Array) -> None:
        self.n_rows, self.n_outcomes = len(array), math.prod(array.shape[1:])
        flat = array.ndim <= 2 or array.flags.c_contiguous
        self.array = np.asarray(array.reshape(self.n_rows, self.n_outcomes) if flat else array)
        self.mapping = _read_only_mapping(array)

    def read(self, rows: Array, columns: Array | slice) -> Array:
        if self.array.ndim == 2 and isinstance(columns, slice):
            return self.array[rows, columns]
        index = np.unravel_index(np.arange(self.n_outcomes)[columns], self.array.shape[1:])
        return self.array[(rows[:, None], *index)]

    def view(self, rows: Array) -> tuple[Array, Array]:
        if self.array.dtype not in (np.float32, np.float64) or not (
            self.array.flags.c_contiguous and self.array.flags.aligned
        ):
            return super().view(rows)
        values = self.array.view()
        values.flags.writeable = False
        return values, rows

    def release(self) -> None:
        # Pages of a mapped file would otherwise pile up in the process's resident memory.
        if self.mapping is not None:
            self.mapping.madvise(mmap.MADV_DONTNEED)


def _read_only_mapping(array: object) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array.base if array.mode == "r" and hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None


class SparseSource(Source):
    """A sparse matrix, of which only the piece that is read becomes dense."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csc_array(matrix, copy=True)
        self.n_rows, self.n_outcomes = matrix.shape

    @cached_property
    def _by_row(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix)

    def read(self, rows: Array, columns: Array | slice) -> Array:
        if len(rows) * self.n_outcomes < self.n_rows * len(np.arange(self.n_outcomes)[columns]):
            return np.asarray(self._by_row[rows][:, columns].toarray())
        return np.asarray(self.matrix[:, columns][rows].toarray(order="C"))

    def gather(self, rows: Array, columns: Array | slice) -> Array:
        return self.read(rows, columns).astype(float)


class PickedColumns(Source):
    """Some outcomes of another source, in any order."""

    def __init__(self, whole: Source, columns: Array) -> None:
        self.whole, self.columns = whole, columns
        self.n_rows, self.n_outcomes = whole.n_rows, len(columns)

    def _picked(self, columns: Array | slice) -> Array | slice:
        picked = self.columns[columns]
        return (
            slice(picked[0], picked[-1] + 1)
            if len(picked) and (np.diff(picked) == 1).all()
            else picked
        )

    def read(self, rows: Array, columns: Array | slice) -> Array:
        return self.whole.read(rows, self._picked(columns))

    def gather(self, rows: Array, columns: Array | slice) -> Array:
        return self.whole.gather(rows, self._picked(columns))

    def release(self) -> None:
        self.whole.release()


class StackedSource(Source):
    """Several sources, one below the other."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self.parts = parts
        self.starts = np.cumsum([0, *(part.n_rows for part in parts)])
        self.n_rows, self.n_outcomes = int(self.starts[-1]), parts[0].n_outcomes

    def read(self, rows: Array, columns: Array | slice) -> Array:
        owners = np.searchsorted(self.starts, rows, side="right") - 1
        tile = np.empty((len(rows), len(np.arange(self.n_outcomes)[columns])))
        for owner in np.unique(owners):
            mine = owners == owner
            tile[mine] = self.parts[owner].read(rows[mine] - self.starts[owner], columns)
        return tile
