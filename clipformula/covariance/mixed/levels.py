"""The rows of one grouping factor, rotated so that z fills only the first q of each level.

Those are the `top` rows. V is I on the rest, so only their cross-products matter. Arrays keep the
levels on their last axis.
"""

from typing import Protocol

import numpy as np

from ...tools.arrays import Array, Groups, transpose
from ...tools.caching import cached_property
from ..reduction import Reduced


class Levels(Protocol):
    """`z` (fits or 1, q, q, levels) holds its columns on the top rows; `units` groups levels."""

    z: Array
    units: Groups
    n_obs: Array  # (fits or 1,)
    cost: int

    def top_rows(self, outcomes: Array) -> Array:
        """Give [x, residual] on the top rows: (fits, p + 1, q, levels)."""

    def rest_root(self, outcomes: Array) -> Array:
        """Give a matrix (fits, p + 1, p + 1) with the cross-products of all the other rows."""

    def rest_moments(self, outcomes: Array) -> tuple[Array, Array]:
        """Give the other rows' x'x (fits or 1, units, p, p) and x' residual (fits, units, p)."""


class SharedLevels:
    """For reduced rows whose cells are the levels; all outcomes share z and x."""

    def __init__(self, data: Reduced) -> None:
        self.data, self.n_obs = data, np.array([data.n_obs])
        p, q, n_levels = data.x.shape[1], data.z.shape[1], len(data.cell_sizes)
        self.top, self.rest = np.flatnonzero(data.rank < q), np.flatnonzero(data.rank >= q)
        self.z, self.x = self._by_level(data.z)[None], self._by_level(data.x)
        self.rest_units = Groups(data.units.rows.codes[self.rest], data.units.rows.count)
        self.rest_gram = self.rest_units.crossprod(data.x[self.rest], data.x[self.rest])
        self.rest_q, self.rest_r = np.linalg.qr(data.x[self.rest])
        self.units = Groups(data.cell_units, data.units.rows.count)
        self.cost = n_levels * 5 * q * (p + q + 1) + 4 * p * p + len(data.x) + (q * (p + 1)) ** 2

    def _by_level(self, columns: Array) -> Array:
        """Arrange the top rows as (columns, q, levels), padding small levels with zeros."""
        data = self.data
        arranged = np.zeros((columns.shape[1], data.z.shape[1], len(data.cell_sizes)))
        arranged[:, data.rank[self.top], data.cell[self.top]] = columns[self.top].T
        return arranged

    def top_rows(self, outcomes: Array) -> Array:
        stacked = np.empty((len(outcomes), len(self.x) + 1, *self.x.shape[1:]))
        stacked[:, :-1], stacked[:, -1] = self.x, self._by_level(self.data.residuals[:, outcomes])
        return stacked

    def rest_root(self, outcomes: Array) -> Array:
        residuals = self.data.residuals[:, outcomes][self.rest]
        overlap = self.rest_q.T @ residuals
        squares = ((residuals - self.rest_q @ overlap) ** 2).sum(axis=0)
        height, p = self.rest_r.shape
        triangle = np.zeros((len(outcomes), p + 1, p + 1))
        triangle[:, :height, :p], triangle[:, :height, p] = self.rest_r, overlap.T
        triangle[:, p, p] = np.sqrt(squares + self.data.leftover[:, outcomes].sum(axis=0))
        return triangle

    def rest_moments(self, outcomes: Array) -> tuple[Array, Array]:
        x, residuals = self.data.x[self.rest], self.data.residuals[:, outcomes][self.rest]
        return self.rest_gram[None], np.moveaxis(self.rest_units.crossprod(x, residuals), 2, 0)


class WeightedLevels:
    """From each fit's own `products` of [z, x, residual]: (fits, columns, columns, levels).

    They are overwritten. `layout` says which rows and units the levels have.
    """

    def __init__(self, products: Array, layout: Reduced, n_obs: Array) -> None:
        count, width, _, n_levels = products.shape
        q = layout.z.shape[1]
        top = np.zeros((count, width, q, n_levels))
        sizes = np.einsum("faan->fan", products).copy()
        for row in range(q):  # q steps of Cholesky, skipping what a level's z does not span
            pivot = products[:, row, row]
            root = np.sqrt(np.where(pivot > 1e-11 * sizes[:, row], pivot, np.inf))
            top[:, :, row] = products[:, row] / root[:, None]
            products -= top[:, :, None, row] * top[:, None, :, row]
        self.z, self.top, self.rest = top[:, :q], top[:, q:], products[:, q:, q:]
        self.units = Groups(layout.cell_units, layout.units.rows.count)
        self.n_obs, self.cost = n_obs, 4 * width**2 * n_levels

    def top_rows(self, outcomes: Array) -> Array:
        return self.top[outcomes]

    def rest_root(self, outcomes: Array) -> Array:
        return self._rest_roots[outcomes]

    @cached_property
    def _rest_roots(self) -> Array:
        # In units of each column's whole length, so that the outcome's own units do not matter.
        rest = self.rest.sum(axis=3)
        length = np.sqrt(np.einsum("faa->fa", rest) + np.square(self.top).sum(axis=(2, 3)))
        values, vectors = np.linalg.eigh(rest / length[:, :, None] / length[:, None, :])
        return np.asarray(
            np.sqrt(np.maximum(values, 0))[:, :, None] * transpose(vectors) * length[:, None]
        )

    def rest_moments(self, outcomes: Array) -> tuple[Array, Array]:
        by_unit = self.units.sum_per_fit(np.moveaxis(self.rest[outcomes, :-1], 3, 1))
        return by_unit[..., :-1], by_unit[..., -1]
