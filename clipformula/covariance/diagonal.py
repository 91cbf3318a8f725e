"""A working variance for each cluster, estimated under the null."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Groups
from .moments import MeanModels, Moments
from .reduction import Reduced

PRIOR_ROWS = 5


def shrunk_variances(squares: Array, sizes: Array) -> Array:
    """Give (S_j + 5 m) / (n_j + 5) in units of m, from S_j (clusters, fits) and n_j (clusters,)."""
    # The median, because a few noisy clusters would pull a pooled variance far above the rest.
    pooled = squares.sum(axis=0) / sizes.sum()
    typical = np.maximum(np.median(squares / sizes[:, None], axis=0), 1e-6 * pooled)
    typical[typical == 0] = 1
    return np.asarray((squares / typical + PRIOR_ROWS) / (sizes[:, None] + PRIOR_ROWS))


class Diagonal:
    depends_on_null, shares_weights = True, False

    def __init__(self, data: Reduced, cell_clusters: Array) -> None:
        self.data = data
        self.by_cell = Groups(cell_clusters)
        self.by_row = Groups(cell_clusters[data.cell])
        self.sizes = self.by_cell.sum(data.cell_sizes)
        self.unit_clusters = np.zeros(data.units.count, dtype=int)
        self.unit_clusters[data.cell_units] = cell_clusters
        self.gram = data.units.crossprod(data.x, data.x)
        self.cost = 2 * len(data.x) + self.gram.size

    def moments(self, fits: MeanModels) -> Moments:
        data = self.data
        residuals = data.residuals[:, fits.outcomes]
        squares = self.by_row.sum((residuals + data.x @ fits.shift.T) ** 2)
        squares += self.by_cell.sum(data.leftover[:, fits.outcomes])
        variances = shrunk_variances(squares, self.sizes)
        weights = 1 / variances[self.unit_clusters].T
        cross = np.moveaxis(data.units.crossprod(data.x, residuals), 2, 0)
        return Moments(weights[:, :, None, None] * self.gram, weights[:, :, None] * cross)
