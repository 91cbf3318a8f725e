"""Random effects on one grouping factor, batched over fits, with exact second derivatives.

Within a level, z fills only the first q reduced rows, as a triangle R. So V is I + R S R' on
those rows and I on the rest. Arrays keep the levels on their last axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...tools.arrays import Array, transpose, whitener
from ...tools.small_blocks import divide_by_factor
from ..moments import ClusterMoments, Grams, Moments, WhitenedRows
from ..reduction import Reduced
from ..working import MeanModels, profiled_criterion
from .levels import Levels, SharedLevels
from .profile import Objective, Point, column_weights, derivatives, pair_sums


class OneFactor:
    largest_root, tolerance, has_exact_curvature = 1e6, 1e-11, True

    def __init__(self, levels: Levels) -> None:
        self.levels, self.cost = levels, levels.cost
        count, q = levels.z.shape[:2]
        self.z_products = np.einsum("fkan,flbn->fklabn", levels.z, levels.z).reshape(
            count, q * q, -1
        )

    def _whiten(self, outcomes: Array, root: Array, *stacks: Array) -> Array:
        """Divide each (fits, columns, q, levels) by V's Cholesky factor, in place; give log|V|."""
        count, q = root.shape[:2]
        s = (root @ transpose(root)).reshape(count, -1)
        shared = len(self.z_products) == 1
        v = s @ self.z_products[0] if shared else s[:, None] @ self.z_products[outcomes]
        return divide_by_factor(v.reshape(count, q, q, -1), *stacks)

    def objective(self, fits: MeanModels, reml: bool) -> Objective:
        mixing, padding = transpose(fits.mixing), fits.padding
        top = self.levels.top_rows(fits.outcomes)
        top = (mixing @ top.reshape(*top.shape[:2], -1)).reshape(top.shape)
        rest = mixing @ transpose(self.levels.rest_root(fits.outcomes))
        rest_gram = rest @ transpose(rest) + padding
        all_df = self.levels.n_obs[fits.outcomes % len(self.levels.n_obs)] - reml * fits.n_free

        def evaluate(index: Array, root: Array, directions: Array) -> Point:
            count, df = len(index), all_df[index]
            outcomes, columns = fits.outcomes[index], top[index]
            z = self.levels.z[outcomes % len(self.levels.z)]
            log_determinant = self._whiten(outcomes, root, columns, z)
            flat = columns.reshape(count, columns.shape[1], -1)
            inverse, log_pivots = whitener(flat @ transpose(flat) + rest_gram[index])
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

    def moments(self, outcomes: Array, root: Array, memo: dict[str, Any]) -> Moments:
        columns, units = self.levels.top_rows(outcomes), self.levels.units
        self._whiten(outcomes, root, columns)
        by_level = np.einsum("faqn,fqn->fna", columns[:, :-1], columns[:, -1])
        gram, cross = self.levels.rest_moments(outcomes)
        return ClusterMoments(
            cross + units.sum_per_fit(by_level), (Grams(gram), WhitenedRows(columns[:, :-1], units))
        )

    def with_outcomes(self, data: Reduced) -> OneFactor:
        return OneFactor(SharedLevels(data))

    def effects(self, outcome: int, root: Array, step: Array) -> Array:
        chosen = np.array([outcome])
        columns, z = self.levels.top_rows(chosen), self.levels.z[chosen % len(self.levels.z)]
        self._whiten(chosen, root[None], columns, z)
        return np.asarray(
            np.einsum("aqn,bqn,b->na", z[0], columns[0], np.append(-step, 1)) @ root @ root.T
        )

    def totals(self, outcomes: Array, root: Array) -> Array:
        columns, rest = self.levels.top_rows(outcomes), self.levels.rest_root(outcomes)
        self._whiten(outcomes, root, columns)
        flat = columns.reshape(*columns.shape[:2], -1)
        return np.asarray(flat @ transpose(flat) + transpose(rest) @ rest)[:, :-1]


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
