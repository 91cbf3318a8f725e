"""Generalised models, as the linear test on the working response of each null's fit."""

from dataclasses import dataclass

import numpy as np

from ..glm.families import ResponseFamily
from ..glm.irls import MeanFit, MeanStatus, Problems, Solution, solve
from ..tools.arrays import Array
from .moments import Moments
from .reduction import Reduced
from .working import Components, MeanModels, Setup, WorkingCovariance, WorkingFit

_SINGULAR = 1e-14


@dataclass(frozen=True)
class Responses:
    """`y` is (outcomes, rows), and `start` (outcomes, p) the coefficients that fits step from."""

    family: ResponseFamily
    y: Array
    offset: Array
    prior: Array
    start: Array


class WorkingResponse(WorkingCovariance):
    """Fits g(E y) = offset + x beta to independent rows; `data` has them unreduced and unweighted.

    A subclass may `refine` that fit with other prior weights, or take its own `settle`.
    """

    description = "independence"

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
            y=given.y[models.outcomes].astype(float),
            prior=given.prior[None],
            fixed=start - models.shift,
            free=models.free,
            excess=np.full((len(models), 1), 1 / (given.family.theta or 1e7)),
        )
        with np.errstate(all="ignore"):
            problems, solution = self.refine(*solve(problems))
            reject_degenerate(problems, solution)
            components = self.settle(problems, solution, models)
            weights, residual = working_rows(problems, solution.beta, solution.status)
        residual += (solution.beta - start) @ self.data.x.T
        mean_fit = MeanFit(solution.status, solution.heading, 1 / problems.excess[:, 0])
        return WorkingFit(self.moments(weights, residual, components), components, mean_fit)

    def refine(self, problems: Problems, solution: Solution) -> tuple[Problems, Solution]:
        return problems, solution

    def settle(
        self, problems: Problems, solution: Solution, models: MeanModels
    ) -> Components | None:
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
    failed = status > MeanStatus.SEPARATED
    weights[failed], residual[failed] = 1, 0
    separated = status == MeanStatus.SEPARATED
    # Weights that have all but vanished would make x'Wx singular.
    weights[separated] += 1e-12 * weights[separated].max(axis=1, keepdims=True)
    return weights, residual
