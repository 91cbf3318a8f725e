"""A working variance for each cluster, estimated under the null."""

from dataclasses import replace

import numpy as np

from ..glm.irls import Problems, Solution, iterate
from ..tools.arrays import Array, Groups
from .working import MeanModels, WorkingCovariance, WorkingFit
from .working_response import WorkingResponse, working_rows

PRIOR_ROWS = 5


def shrunk_variances(squares: Array, sizes: Array) -> Array:
    """Give (S_j + 5 m) / (n_j + 5) in units of m, from S_j and n_j (clusters, fits or 1)."""
    # The median, because a few noisy clusters would pull a pooled variance far above the rest.
    pooled = squares.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    each = np.where(sizes > 0, squares / np.maximum(sizes, 1), np.inf)
    count, ranked = np.count_nonzero(np.isfinite(each), axis=0), np.sort(each, axis=0)
    median = np.take_along_axis(ranked, np.array([(count - 1) // 2, count // 2]), 0).mean(axis=0)
    typical = np.where(pooled > 0, np.maximum(median, 1e-6 * pooled), 1)
    return np.asarray((squares / typical + PRIOR_ROWS) / (sizes + PRIOR_ROWS))


class DiagonalResponse(WorkingResponse):
    """Takes its variances from the Pearson residuals under independence, and refits once."""

    description = "diagonal, a variance per {cluster} fitted under each null"
    needs_each_row = True

    def refine(self, problems: Problems, solution: Solution) -> tuple[Problems, Solution]:
        clusters = Groups(self.setup.clusters[self.data.cell])
        weights, residual = working_rows(problems, solution.beta, solution.status)
        variances = shrunk_variances(
            clusters.sum((weights * residual**2).T), clusters.sum(problems.prior.T > 0)
        )
        problems = replace(problems, prior=problems.prior / variances[clusters.codes].T)
        refitted = iterate(problems, solution.beta)
        return problems, replace(
            refitted, status=np.where(problems.prior.any(axis=1), refitted.status, solution.status)
        )


class Diagonal(WorkingCovariance):
    name, description = "diagonal", DiagonalResponse.description
    under_family = DiagonalResponse

    def fit(self, models: MeanModels) -> WorkingFit:
        data, clusters = self.data, Groups(self.setup.clusters)
        squares = clusters.sum(data.squares(models.outcomes, models.shift))
        variances = shrunk_variances(squares, clusters.sum(data.cell_sizes[:, None]))
        weights = np.ones((len(models), data.units.rows.count))
        weights[:, data.cell_units] = 1 / variances[clusters.codes].T
        return WorkingFit(
            data.units.moments(data.residuals[:, models.outcomes], models.memo, weights)
        )
