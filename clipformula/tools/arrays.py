"""The array type, and small array tools that every stage shares."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from .caching import cached_property

Array = NDArray[Any]
_Record = TypeVar("_Record")
_WORTH_A_CALL = 2048  # rows


def spans(total: int, size: int) -> Iterator[slice]:
    """Cut range(total) into consecutive slices of at most `size` (at least one) items."""
    size = max(1, size)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def aligned_zeros(shape: tuple[int, ...], dtype: type = float) -> Array:
    """Start on a 64-byte line, so that no vector load of compiled code straddles two."""
    room: Array = np.zeros(math.prod(shape) + 8, dtype)
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + math.prod(shape)].reshape(shape)


def transpose(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(stack, -1, -2)


def some_fits(stack: Array, fits: Array | slice) -> Array:
    """Pick from (fits or 1, ...), where a single entry stands for all."""
    return stack if len(stack) == 1 else stack[fits]


def take_fits(record: _Record, fits: Array | slice, **others: Any) -> _Record:
    """Pick some fits from every array of a dataclass."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}  # type: ignore[arg-type]
    arrays = {name: some_fits(v, fits) for name, v in values.items() if isinstance(v, np.ndarray)}
    return replace(record, **arrays | others)  # type: ignore[type-var]


def row_times(vectors: Array, matrices: Array, order: str = "C") -> Array:
    """Multiply each of (fits, a) by its own matrix of (fits or 1, a, b).

    With a single matrix, `order` chooses the result's layout in memory.
    """
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0] if order == "C" else (matrices[0].T @ vectors.T).T)
    return np.asarray(vectors[:, None] @ matrices)[:, 0]


def apply_per_cluster(stack: Array, matrix: Array) -> Array:
    """Multiply (fits, clusters, a, b) by (fits, b, c), in as few products as sharing allows."""
    count, clusters, a, b = stack.shape
    if a == 1 and count == len(matrix) and stack.strides[1] < stack.strides[3]:
        return transpose(transpose(matrix) @ transpose(stack[:, :, 0]))[
            :, :, None
        ]  # without a copy
    flat, c = stack.reshape(count, clusters * a, b), matrix.shape[-1]
    if count == 1 < len(matrix) and c == 1:
        product = matrix[..., 0] @ flat[0].T
    elif len(matrix) == 1:
        product = flat.reshape(count * clusters * a, b) @ matrix[0]
    else:
        product = flat @ matrix
    return product.reshape(max(count, len(matrix)), clusters, a, c)


def renumber(codes: Array) -> Array:
    """Map codes to 0, 1, ... without gaps, keeping their order."""
    return np.unique(codes, return_inverse=True)[1]


def combine_codes(*columns: Array) -> Array:
    """Number the combinations of codes that occur; the first column varies slowest."""
    combined = renumber(columns[0])
    for codes in columns[1:]:
        combined = renumber(combined * (int(codes.max()) + 1) + codes)
    return combined


def value_by_code(values: Array, codes: Array) -> Array:
    """Pick, for each code, the value on one of its rows."""
    picked = np.zeros((int(codes.max()) + 1, *values.shape[1:]), dtype=values.dtype)
    picked[codes] = values
    return picked


def constant_within(values: Array, codes: Array) -> bool:
    """Tell whether rows with the same code have the same values, but for rounding."""
    picked = value_by_code(values, codes)[codes]
    if values.dtype.kind != "f":
        return bool(np.array_equal(picked, values))
    return bool(np.all(np.abs(picked - values) <= 1e-9 * np.ptp(values, axis=0)))


def times_each(matrix: sparse.csr_array, vectors: Array) -> Array:
    """Multiply each row of `vectors` by a sparse matrix; long ones singly, to spare transposing."""
    if max(matrix.shape) < _WORTH_A_CALL:
        return np.asarray(matrix @ vectors.T).T
    products = np.empty((len(vectors), matrix.shape[0]))
    for product, vector in zip(products, vectors, strict=True):
        product[:] = matrix @ vector
    return products


class Groups:
    """Rows split by code. Groups of equal size are stacked, so that one call serves them all."""

    def __init__(self, codes: Array, count: int | None = None) -> None:
        self.codes = codes
        self.sizes = np.bincount(codes, minlength=count or 0)
        self.count = len(self.sizes)

    @cached_property
    def stacks(self) -> list[tuple[Array, Array]]:
        """For each group size: the groups (g,) and their rows (g, size)."""
        order = np.argsort(self.codes, kind="stable")
        starts = np.cumsum(self.sizes) - self.sizes
        stacks = []
        for size in np.unique(self.sizes[self.sizes > 0]):
            members = np.flatnonzero(self.sizes == size)
            stacks.append((members, order[starts[members, None] + np.arange(size)]))
        return stacks

    @cached_property
    def _members(self) -> sparse.csr_array:
        order, starts = np.argsort(self.codes, kind="stable"), np.cumsum([0, *self.sizes])
        return sparse.csr_array((np.ones(len(order)), order, starts), (self.count, len(order)))

    def sum(self, values: Array) -> Array:
        """Sum by group: (rows, ...) to (groups, ...)."""
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        return np.asarray(self._members @ flat).reshape(self.count, *values.shape[1:])

    def sum_last(self, values: Array) -> Array:
        """Sum by group: (..., rows) to (..., groups)."""
        flat = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
        return times_each(self._members, flat).reshape(*values.shape[:-1], self.count)

    def sum_per_fit(self, values: Array) -> Array:
        """Sum by group: (fits, rows, ...) to (fits, groups, ...)."""
        return np.moveaxis(self.sum_last(np.moveaxis(values, 1, -1)), -1, 1)

    def weighted_sums(self, weights: Array, values: Array) -> Array:
        """Sum `weights` (fits or 1, k, rows) times `values` (fits, rows): (fits, groups, k)."""
        if len(weights) > 1 or len(values) == 1:
            return transpose(self.sum_last(weights * values[:, None]))
        sums = self.spread(weights[0].T).T @ values.T
        return np.moveaxis(sums.reshape(self.count, -1, len(values)), 2, 0)

    def on_rows(self, weights: Array, effects: Array) -> Array:
        """Multiply `weights` (fits or 1, k, rows) by each row's own of (fits, groups, k)."""
        if len(weights) > 1 or len(effects) == 1:
            return np.einsum("fkn,fkn->fn", weights, transpose(effects).take(self.codes, 2))
        flat = np.moveaxis(effects, 0, 2).reshape(-1, len(effects))
        return np.asarray(self.spread(weights[0].T) @ flat).T

    def spread(self, columns: Array) -> sparse.csr_array:
        """Give each group its own copy of `columns` (rows, k): (rows, groups * k)."""
        n, k = columns.shape
        places = (self.codes[:, None] * k + np.arange(k)).ravel()
        return sparse.csr_array(
            (columns.ravel(), places, k * np.arange(n + 1)), (n, self.count * k)
        )

    def crossprod(self, left: Array, right: Array) -> Array:
        """Form left'right by group: (..., rows, a) and (..., rows, b) to (..., groups, a, b)."""
        leading = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        total = np.zeros((*leading, self.count, left.shape[-1], right.shape[-1]))
        for members, rows in self.stacks:
            total[..., members, :, :] = transpose(left[..., rows, :]) @ right[..., rows, :]
        return total


def whitener(gram: Array) -> tuple[Array, Array]:
    """Give each inverse Cholesky factor and its log pivots, NaN where a Gram is not definite."""
    try:
        factor = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        if len(gram) == 1:
            return np.full(gram.shape, np.nan), np.full(gram.shape[:2], np.nan)
        halves = zip(*map(whitener, np.array_split(gram, 2)), strict=True)
        inverse, log_pivots = map(np.concatenate, halves)
        return inverse, log_pivots
    return _invert_lower(factor), 2 * np.log(np.diagonal(factor, axis1=1, axis2=2))


def _invert_lower(factor: Array) -> Array:
    """LAPACK has no batched triangular inverse, so many small ones are substituted forward."""
    if factor.shape[1] > 4 * len(factor) or factor.shape[1] > 24:
        return np.stack([lapack.dtrtri(lower.T)[0].T for lower in factor])
    inverse = np.zeros_like(factor)
    for row in range(factor.shape[1]):
        pivot = factor[:, row, row, None]
        inverse[:, row, :row] = -(factor[:, row, None, :row] @ inverse[:, :row, :row])[:, 0] / pivot
        inverse[:, row, row] = 1 / pivot[:, 0]
    return inverse
