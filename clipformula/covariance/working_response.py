"""Generalised models, as the linear test on the working response of each null's fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..glm.families import ResponseFamily
from ..glm.irls import MeanStatus, Problems, Solution, solve
from ..glm.separation import go_to_the_limit
from ..tools.arrays import Array, some_fits
from .moments import Moments
from .reduction import Reduced
from .working import Components, MeanModels, Setup, WorkingCovariance, WorkingFit

_SINGULAR = 1e-14


@dataclass(frozen=True)
class Responses:
    """`y` is (outcomes, rows), and `start` (outcomes, p) the coefficients that fits step from.

    Each row stands for `n_rows` of the data's, whose `scatter` is as in Problems.
    """

    family: ResponseFamily
    y: Array | sparse.csr_array
    offset: Array
    prior: Array
    start: Array
    n_rows: Array
    scatter: Array

    def of(self, outcomes: Array) -> Array:
        y = self.y[outcomes]
        return np.asarray(y if isinstance(y, np.ndarray) else y.toarray(), float)


class WorkingResponse(WorkingCovariance):
    """Fits g(E y) = offset + x beta to independent rows; `data` has them unweighted.

    A subclass may `refine` that fit with other prior weights, or take its own `settle`.
    """

    description = "independence"
    needs_each_row = False

    def __init__(self, data: Reduced, setup: Setup, responses: Responses) -> None:
        super().__init__(data, setup)
        self.responses = responses
        self.cost += len(data.x) * (data.x.shape[1] - 1)

    def fit(self, models: MeanModels) -> WorkingFit:
        given, start = self.responses, self.responses.start[models.outcomes]
        problems = Problems(
            family=given.family,
            x=self.data.x[None],
            offset=given.offset[None],
            y=given.of(models.outcomes),
            prior=given.prior[None],
            fixed=start - models.shift,
            free=models.free,
            excess=np.full((len(models), 1), 1 / (given.family.theta or 1e7)),
            scatter=some_fits(given.scatter, models.outcomes),
        )
        with np.errstate(all="ignore"):
            problems, solution = solve(problems)
            problems, mean_fit = go_to_the_limit(problems, solution)
            problems, solution = self.refine(problems, solution)
            reject_degenerate(problems, solution)
            components = self.settle(problems, solution)
            weights, residual = working_rows(problems, solution.beta, solution.status)
        residual += (solution.beta - start) @ self.data.x.T
        mean_fit = replace(mean_fit, status=solution.status)
        return WorkingFit(self.moments(weights, residual, components), components, mean_fit)

    def refine(self, problems: Problems, solution: Solution) -> tuple[Problems, Solution]:
        return problems, solution

    def settle(self, problems: Problems, solution: Solution) -> Components | None:
        """Fit any variance components, and move `solution` to where it agrees with them."""
        return None

    def moments(self, weights: Array, residual: Array, components: Components | None) -> Moments:
        return self.data.units.moments_of_working_rows(residual, weights)


def reject_degenerate(problems: Problems, solution: Solution) -> None:
    """A fit whose weights are so uneven that x'Wx is singular has only seemed to settle."""
    weights = working_rows(problems, solution.beta, solution.status)[0]
    uneven = ~(weights.min(axis=1) > _SINGULAR * weights.max(axis=1))
    for fit in np.flatnonzero(uneven).tolist():
        sizes = np.linalg.eigvalsh(
            np.nan_to_num(problems.gram(weights[[fit]])[0], posinf=0, neginf=0)
        )
        if not (np.isfinite(weights[fit]).all() and sizes[0] > _SINGULAR * sizes[-1]):
            solution.status[fit] = MeanStatus.UNSETTLED


def working_rows(problems: Problems, beta: Array, status: Array) -> tuple[Array, Array]:
    """Give weights and residuals (fits, rows); a fit that failed gets harmless ones."""
    weights, residual = problems.linearise(problems.eta(beta))
    failed = status != MeanStatus.FOUND
    if (is_gone := np.broadcast_to(problems.prior == 0, weights.shape)).any():
        weights[is_gone] = residual[is_gone] = 0
        # Without any weight at all, x'Wx would be singular.
        largest = weights.max(axis=1, keepdims=True)
        weights += is_gone * np.where(largest > 0, 1e-10 * largest, 1)
    weights[failed], residual[failed] = 1, 0
    return weights, residual
