"""A working variance for each cluster, estimated under the null."""

from dataclasses import replace

import numpy as np

from ..glm.irls import Problems, Solution, iterate
from ..tools.arrays import Array, Groups
from .working import MeanModels, WorkingCovariance, WorkingFit
from .working_response import WorkingResponse, working_rows

PRIOR_ROWS = 5


def shrunk_variances(squares: Array, sizes: Array) -> Array:
    """Give (S_j + 5 m) / (n_j + 5) in units of m, from S_j (clusters, fits) and n_j (clusters,)."""
    # The median, because a few noisy clusters would pull a pooled variance far above the rest.
    pooled = squares.sum(axis=0) / sizes.sum()
    typical = np.maximum(np.median(squares / sizes[:, None], axis=0), 1e-6 * pooled)
    typical[typical == 0] = 1
    return np.asarray((squares / typical + PRIOR_ROWS) / (sizes[:, None] + PRIOR_ROWS))


class DiagonalResponse(WorkingResponse):
    """Takes its variances from the Pearson residuals under independence, and refits once."""

    description = "diagonal, a variance per {cluster} fitted under each null"

    def refine(self, problems: Problems, solution: Solution) -> tuple[Problems, Solution]:
        clusters = Groups(self.setup.clusters[self.data.cell])
        weights, residual = working_rows(problems, solution.beta, solution.status)
        variances = shrunk_variances(clusters.sum((weights * residual**2).T), clusters.sizes)
        problems = replace(problems, prior=problems.prior / variances[clusters.codes].T)
        return problems, iterate(problems, solution.beta)


class Diagonal(WorkingCovariance):
    name, description = "diagonal", DiagonalResponse.description
    under_family = DiagonalResponse

    def fit(self, models: MeanModels) -> WorkingFit:
        data, clusters = self.data, Groups(self.setup.clusters)
        squares = clusters.sum(data.squares(models.outcomes, models.shift))
        variances = shrunk_variances(squares, clusters.sum(data.cell_sizes))
        weights = np.ones((len(models), data.units.rows.count))
        weights[:, data.cell_units] = 1 / variances[clusters.codes].T
        return WorkingFit(
            data.units.moments(data.residuals[:, models.outcomes], models.memo, weights)
        )
