"""The array type, and small array tools that every stage shares."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def spans(total: int, size: int) -> Iterator[slice]:
    """Cut range(total) into consecutive slices of at most `size` (at least one) items."""
    size = max(1, size)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def transpose(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(stack, -1, -2)


def apply_per_cluster(stack: Array, matrix: Array) -> Array:
    """Multiply (fits, clusters, a, b) by (fits, b, c), in one product per fit."""
    count, clusters, a, b = stack.shape
    product = stack.reshape(count, clusters * a, b) @ matrix
    return product.reshape(len(product), clusters, a, matrix.shape[-1])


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

    def sum(self, values: Array) -> Array:
        """Sum by group: (rows, ...) to (groups, ...)."""
        total = np.zeros((self.count, *values.shape[1:]))
        for members, rows in self.stacks:
            total[members] = values[rows].sum(axis=1)
        return total

    def sum_per_fit(self, values: Array) -> Array:
        """Sum by group: (fits, rows, ...) to (fits, groups, ...)."""
        return np.swapaxes(self.sum(np.swapaxes(values, 0, 1)), 0, 1)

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
    """Substitute forward, all matrices at once: LAPACK has no batched triangular inverse."""
    inverse = np.zeros_like(factor)
    for row in range(factor.shape[1]):
        pivot = factor[:, row, row, None]
        inverse[:, row, :row] = -(factor[:, row, None, :row] @ inverse[:, :row, :row])[:, 0] / pivot
        inverse[:, row, row] = 1 / pivot[:, 0]
    return inverse
