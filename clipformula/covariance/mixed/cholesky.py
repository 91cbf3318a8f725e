"""Factorise positive definite matrices that share a pattern, and pick entries of their inverses."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from ...tools.arrays import Array
from ...tools.caching import cached_property

_SPARSE = 0.03  # the share of entries above which no order is looked for
_MOST_WORK = 2  # products in the sparse inverse, for each entry of a dense one


def _factorise(matrix: sparse.sparray, order: str) -> SuperLU:
    return splu(sparse.csc_array(matrix), order, 0.0, options={"SymmetricMode": True})


@dataclass(frozen=True)
class _Generation:
    """Columns of L at one depth of the elimination tree, as positions among its entries.

    The entries `below` the `diagonal` ones belong to the `owners` among those. Each is a sum, from
    its place in `starts`, over the pairs of an entry of the `inverse` and one of the `factor`.
    """

    columns: Array
    diagonal: Array
    below: Array
    owners: Array
    starts: Array
    inverse: Array
    factor: Array


class Pattern:
    """Where L of L D L' can be other than 0, in the `order` that keeps it sparse."""

    def __init__(self, lower: sparse.csc_array, places: Array) -> None:
        lower.sort_indices()
        self.places, self.order, self.lower = places, np.argsort(places), lower
        columns = np.repeat(np.arange(len(places)), np.diff(lower.indptr))
        self.keys = columns * len(places) + lower.indices

    @classmethod
    def of(cls, links: sparse.csr_array) -> "Pattern | None":
        """Give None where the factor would fill in, so that dense arithmetic is quicker."""
        size = links.shape[0] ** 2
        if links.nnz > _SPARSE * size:
            return None
        # With these signs nothing cancels, so L shows its whole pattern.
        found = _factorise(sparse.diags_array(links.sum(axis=1) + 1e-6) - links, "MMD_AT_PLUS_A")
        lower = sparse.csc_array(found.L)
        is_sparse = np.square(np.diff(lower.indptr), dtype=float).sum() < _MOST_WORK * size
        return cls(lower, found.perm_c.astype(np.int64)) if is_sparse else None

    def find(self, rows: Array, columns: Array) -> Array:
        """Give the position of each entry, or of its mirror image, among those of L."""
        first, last = np.minimum(rows, columns).astype(np.int64), np.maximum(rows, columns)
        return np.searchsorted(self.keys, first * len(self.places) + last)

    @cached_property
    def generations(self) -> list[_Generation]:
        rows, diagonal = self.lower.indices, self.lower.indptr[:-1]
        heights, depths = np.diff(self.lower.indptr) - 1, np.zeros(len(diagonal), int)
        for column in np.flatnonzero(heights)[::-1]:
            depths[column] = depths[rows[diagonal[column] + 1]] + 1
        found = []
        for depth in range(depths.max() + 1):
            columns = np.flatnonzero(depths == depth)
            owners, below = _runs(diagonal[columns] + 1, heights[columns])
            counts = heights[columns][owners]
            entry, factor = _runs(diagonal[columns][owners] + 1, counts)
            sums = np.cumsum(counts) - counts, self.find(rows[below[entry]], rows[factor]), factor
            found.append(_Generation(columns, diagonal[columns], below, owners, *sums))
        return found


def _runs(firsts: Array, lengths: Array) -> tuple[Array, Array]:
    """Join runs of successive numbers; give each one's run too."""
    runs = np.repeat(np.arange(len(lengths)), lengths)
    return runs, np.arange(len(runs)) + (firsts - np.cumsum(lengths) + lengths)[runs]


class SparseCholesky:
    def __init__(self, matrix: sparse.csr_array, pattern: Pattern) -> None:
        self.pattern = pattern
        self.found = _factorise(matrix[pattern.order][:, pattern.order], "NATURAL")

    @cached_property
    def pivots(self) -> Array:
        return np.asarray(self.found.U.diagonal())

    def solve(self, right: Array) -> Array:
        return np.asarray(self.found.solve(right[self.pattern.order])[self.pattern.places])

    def inverse(self, rows: Array, columns: Array) -> Array:
        """Give entries of the inverse, which must be in the pattern."""
        places = self.pattern.places
        return self._inverse[self.pattern.find(places[rows], places[columns])]

    @cached_property
    def _inverse(self) -> Array:
        """Takahashi's recursion: a column needs only the entries of its ancestors."""
        factor, inverse = np.zeros((2, len(self.pattern.keys)))
        lower = self.found.L.tocoo()
        factor[self.pattern.find(lower.row, lower.col)] = lower.data
        for own in self.pattern.generations:
            below = np.add.reduceat(inverse[own.inverse] * factor[own.factor], own.starts)
            inverse[own.below] = -below
            sums = np.bincount(own.owners, below * factor[own.below], len(own.columns))
            inverse[own.diagonal] = 1 / self.pivots[own.columns] + sums
        return inverse


class DenseCholesky:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self.lower, failed = lapack.dpotrf(matrix.toarray(order="F"), True, False, True)
        self.pivots = np.square(self.lower.diagonal()) * (np.nan if failed else 1)

    def solve(self, right: Array) -> Array:
        return np.asarray(lapack.dpotrs(self.lower, right, True)[0])

    def inverse(self, rows: Array, columns: Array) -> Array:
        return self._inverse[np.maximum(rows, columns), np.minimum(rows, columns)]

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(lapack.dpotri(self.lower, lower=True)[0])
