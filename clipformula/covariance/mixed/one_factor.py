"""Random effects on one grouping factor, batched over fits, with exact second derivatives.

Within a level, z fills only the first q reduced rows, as a triangle R. So V is I + R S R' on
those rows and I on the rest. Arrays keep the levels on their last axis.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array, Groups, transpose, whitener
from ..moments import MeanModels, Moments, profiled_criterion
from ..reduction import Reduced
from .profile import Objective, Point, column_weights, derivatives, pair_sums


class OneFactor:
    """For data whose cells are the factor's levels."""

    largest_root = 1e6

    def __init__(self, data: Reduced) -> None:
        self.data = data
        p, q, n_levels = data.x.shape[1], data.z.shape[1], len(data.cell_sizes)
        self.top, self.rest = np.flatnonzero(data.rank < q), np.flatnonzero(data.rank >= q)
        self.z, self.x = self._by_level(data.z), self._by_level(data.x)
        self.z_products = np.einsum("kan,lbn->klabn", self.z, self.z).reshape(q * q, -1)
        self.rest_units = Groups(data.units.codes[self.rest], data.units.count)
        self.rest_gram = self.rest_units.crossprod(data.x[self.rest], data.x[self.rest])
        self.rest_q, self.rest_r = np.linalg.qr(data.x[self.rest])
        self.level_units = Groups(data.cell_units, data.units.count)
        self.cost = n_levels * (4 * q * (p + q + 1) + p * p) + len(data.x) + (q * (p + 1)) ** 2

    def _by_level(self, columns: Array) -> Array:
        """Arrange the top rows as (columns, q, levels), padding small levels with zeros."""
        data = self.data
        arranged = np.zeros((columns.shape[1], data.z.shape[1], len(data.cell_sizes)))
        arranged[:, data.rank[self.top], data.cell[self.top]] = columns[self.top].T
        return arranged

    def _top_rows(self, outcomes: Array) -> Array:
        """Give [x, residual] on the top rows: (fits, p + 1, q, levels)."""
        stacked = np.empty((len(outcomes), len(self.x) + 1, *self.x.shape[1:]))
        stacked[:, :-1], stacked[:, -1] = self.x, self._by_level(self.data.residuals[:, outcomes])
        return stacked

    def _rest_triangle(self, outcomes: Array) -> Array:
        """Give a triangle (fits, p + 1, p + 1) with the cross-products of all the other rows."""
        residuals = self.data.residuals[:, outcomes][self.rest]
        overlap = self.rest_q.T @ residuals
        squares = ((residuals - self.rest_q @ overlap) ** 2).sum(axis=0)
        height, p = self.rest_r.shape
        triangle = np.zeros((len(outcomes), p + 1, p + 1))
        triangle[:, :height, :p], triangle[:, :height, p] = self.rest_r, overlap.T
        triangle[:, p, p] = np.sqrt(squares + self.data.leftover[:, outcomes].sum(axis=0))
        return triangle

    def _whiten(self, root: Array, *stacks: Array) -> Array:
        """Divide each (fits, columns, q, levels) by V's Cholesky factor, in place; give log|V|."""
        count, q = root.shape[:2]
        v = ((root @ transpose(root)).reshape(count, -1) @ self.z_products).reshape(count, q, q, -1)
        log_determinant = np.zeros(count)
        for row in range(q):
            pivot = 1 + v[:, row, row]
            log_determinant += np.log(pivot).sum(axis=1)
            scale = 1 / np.sqrt(pivot)
            below = v[:, row + 1 :, row] * scale[:, None]
            v[:, row + 1 :, row + 1 :] -= below[:, :, None] * below[:, None]
            for stack in stacks:
                stack[:, :, row] *= scale[:, None]
                stack[:, :, row + 1 :] -= stack[:, :, row, None] * below[:, None]
        return log_determinant

    def objective(self, fits: MeanModels, reml: bool) -> Objective:
        mixing, padding = transpose(fits.mixing), fits.padding
        top = self._top_rows(fits.outcomes)
        top = (mixing @ top.reshape(*top.shape[:2], -1)).reshape(top.shape)
        rest = mixing @ transpose(self._rest_triangle(fits.outcomes))
        rest_gram = rest @ transpose(rest) + padding
        all_df = self.data.n_obs - reml * fits.n_free

        def evaluate(index: Array, root: Array, directions: Array) -> Point:
            count, df = len(index), all_df[index]
            columns, z = top[index], np.tile(self.z, (count, 1, 1, 1))
            log_determinant = self._whiten(root, columns, z)
            flat = columns.reshape(count, columns.shape[1], -1)
            inverse, log_pivots = whitener(np.einsum("fak,fbk->fab", flat, flat) + rest_gram[index])
            flat = inverse @ flat
            # The last row is the residual, of length 1 but for what the Gram matrix cancelled.
            length = (flat[:, -1] ** 2).sum(axis=1) + ((inverse[:, -1:] @ rest[index]) ** 2).sum(
                axis=(1, 2)
            )
            flat[:, -1] /= np.sqrt(length)[:, None]
            squares = np.exp(log_pivots[:, -1]) * length
            value = profiled_criterion(
                log_determinant + reml * log_pivots[:, :-1].sum(axis=1), squares, df
            )
            slopes = _differentiate(z, flat.reshape(columns.shape), directions, df, reml)
            return Point(value, squares / df, *slopes)

        return evaluate

    def moments(self, outcomes: Array, root: Array) -> Moments:
        columns = self._top_rows(outcomes)
        self._whiten(root, columns)
        by_level = np.einsum("faqn,fbqn->nfab", columns[:, :-1], columns)
        by_unit = np.swapaxes(self.level_units.sum(by_level), 0, 1)
        residuals = self.data.residuals[:, outcomes][self.rest]
        cross = np.moveaxis(self.rest_units.crossprod(self.data.x[self.rest], residuals), 2, 0)
        return Moments(by_unit[..., :-1] + self.rest_gram, by_unit[..., -1] + cross)


def _differentiate(
    z: Array, columns: Array, directions: Array, df: Array, reml: bool
) -> tuple[Array, Array, Array]:
    """Take whitened z and W-orthonormal [x, residual], each (fits, ., q, levels)."""
    count, width, q, _ = columns.shape
    information = np.einsum("fakn,fbkn->fabn", z, z)
    scores = np.einsum("fxkn,fakn->fxan", columns, z)
    flat = scores.reshape(count, width * q, -1)
    products = (flat @ transpose(flat)).reshape(count, width, q, width, q)
    weights = column_weights(df, width, reml)
    outer = np.einsum("fxan,fxbn->fabn", scores * weights[:, :, None, None], scores)
    pairs = pair_sums(information, 2 * outer - information)
    return derivatives(information.sum(axis=3), products, pairs, weights, directions)
