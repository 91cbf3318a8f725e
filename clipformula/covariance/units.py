"""The rows of a design, grouped by what is flipped."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..tools.arrays import Array, Groups
from ..tools.caching import cached_property
from .moments import ClusterMoments, Grams, Moments


@dataclass(frozen=True)
class Units:
    """For one flipped factor. `rows` groups the rows of `x`, the orthonormal design, by cluster.

    `sizes` (units,) counts the data's own rows, and `n_levels` the levels present of each factor.
    """

    x: Array
    rows: Groups
    sizes: Array
    n_levels: tuple[int, ...]

    def by_factor(self, by_unit: Array) -> list[Array]:
        """Sum (fits, units, ...) by the levels of each flipped factor."""
        return [by_unit]

    def overlaps(self, directions: Array) -> list[Array]:
        """Give (x directions)' x by each flipped factor's levels: (levels, K, p)."""
        by_unit = self.rows.crossprod(self.x @ directions, self.x)
        return [sums[0] for sums in self.by_factor(by_unit[None])]

    def moments(
        self, residuals: Array, memo: dict[str, Any], weights: Array | None = None
    ) -> Moments:
        """Give the moments of `residuals` (rows, fits) under W = I or `weights` (fits, units)."""
        cross, gram = np.moveaxis(self.rows.crossprod(self.x, residuals), 2, 0), self._gram
        if weights is not None:
            cross, gram = weights[:, :, None] * cross, weights[:, :, None, None] * gram
        return ClusterMoments(cross, (Grams(gram),))

    def moments_of_working_rows(self, residuals: Array, weights: Array) -> Moments:
        """The same for a generalised model's residuals and weights, both (fits, rows)."""
        cross = np.moveaxis(self.rows.crossprod(self.x, (weights * residuals).T), 2, 0)
        return ClusterMoments(
            cross, (Grams(self.rows.crossprod(self.x * weights[:, :, None], self.x)),)
        )

    @cached_property
    def _gram(self) -> Array:
        return self.rows.crossprod(self.x, self.x)[None]
