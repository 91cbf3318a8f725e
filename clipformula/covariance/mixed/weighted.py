"""Random effects for a working response: V = phi diag(1 / weights) + Z Sigma Z'.

Every fit has weights of its own, so the rows cannot be reduced once for all of them.
"""

from dataclasses import replace

import numpy as np

from ...glm.irls import MeanStatus, Problems, Solution
from ...tools.arrays import Array, Groups, transpose
from ...tools.caching import cached_property
from ..mixed.levels import WeightedLevels
from ..mixed.one_factor import OneFactor
from ..mixed.profile import Solver
from ..moments import Moments
from ..reduction import Reduced
from ..working import ONE_AT_A_TIME, Components, MeanModels, Setup
from ..working_response import Responses, WorkingResponse, reject_degenerate, working_rows
from .several_factors import SeveralFactors
from .solvers import fit_components, is_one_factor, several_factors

_ALTERNATIONS = 40
_SETTLED = 1e-9  # a step's squared length, in standard errors


class RandomResponse(WorkingResponse):
    description = "random effects, fitted by marginal quasi-likelihood under each null"
    fits_each_outcome = True

    def __init__(self, data: Reduced, setup: Setup, responses: Responses) -> None:
        super().__init__(data, setup, responses)
        self.z, self.cells = data.z, Groups(data.cell)
        self.one_factor = is_one_factor(data, setup)
        width = data.z.shape[1] + data.x.shape[1] + 1
        cost = len(self.z) * 2 + self.cells.count * 4 * width**2 + 3 * self.z.shape[1] ** 4
        self.cost = max(self.cost, cost) if self.one_factor else ONE_AT_A_TIME

    def without_bars(self) -> WorkingResponse:
        return WorkingResponse(self.data, self.setup, self.responses)

    def settle(self, problems: Problems, solution: Solution) -> Components:
        """Fit the random effects and step beta in turn, updating `solution`.

        A fit that does not settle keeps its beta, and falls back on independence.
        """
        count, q = len(problems.y), self.z.shape[1]
        is_fitted = (solution.status == MeanStatus.FOUND) & problems.prior.any(axis=1)
        found = Components(
            root=np.zeros((count, q, q)),
            variance=np.full(count, np.nan),
            criterion=np.full(count, np.nan),
            converged=~is_fitted,  # those are reported as what they are
            singular=np.zeros(count, dtype=bool),
        )
        active = np.flatnonzero(is_fitted)
        beta, root, previous = solution.beta[active], None, np.zeros(solution.beta[active].shape)
        pace = np.ones(len(active))
        for _ in range(_ALTERNATIONS):
            if not len(active):
                break
            going_on = problems.take(active)
            components, gram, cross = self._components(going_on, beta, root)
            step, length = going_on.step(gram, cross)
            settled = components.converged & (length < _SETTLED * components.variance)
            solution.beta[active[settled]] = beta[settled]
            for name in ("root", "variance", "converged", "singular"):
                getattr(found, name)[active[settled]] = getattr(components, name)[settled]
            # A step that undoes most of the last one is oscillating, and is damped from then on.
            pace[(step * previous).sum(axis=1) < -0.5 * np.square(previous).sum(axis=1)] /= 2
            beta = beta + pace[:, None] * step
            eta = going_on.eta(beta)
            is_valid = going_on.family.is_valid(eta, going_on.family.mean(eta))
            going = ~settled & components.converged & is_valid
            active, beta, previous, pace = active[going], beta[going], step[going], pace[going]
            root = components.root[going]
        reject_degenerate(problems, solution)
        return found

    def _components(
        self, problems: Problems, beta: Array, start: Array | None
    ) -> tuple[Components, Array, Array]:
        """Give the variance components, and with them x'Wx (fits, p, p) and x'W residual."""
        weights, residual = working_rows(problems, beta, np.full(len(beta), MeanStatus.FOUND))
        n_free = problems.free.any(axis=1).sum(axis=1)
        fits = MeanModels(np.arange(len(weights)), problems.free, n_free, 0 * problems.fixed)
        variance = problems.family.variance(
            problems.family.mean(problems.eta(beta)), problems.excess
        )
        scatter, n_rows = problems.scatter / variance, (problems.prior > 0) * self.responses.n_rows
        # Weights and residuals near 1 keep the search's scales, whatever the outcome's units.
        size = weights.sum(axis=1) / self.data.n_obs
        spread = np.abs(residual).mean(axis=1) + np.sqrt(scatter.sum(axis=1) / weights.sum(axis=1))
        root_size, scatter = np.sqrt(size)[:, None, None], scatter / (size * spread**2)[:, None]
        solver = self._solver(weights / size[:, None], residual / spread[:, None], n_rows, scatter)
        found = self.search(solver, fits, None if start is None else start * root_size)
        products = solver.totals(fits.outcomes, found.root) * size[:, None, None]
        variance = found.variance * size * spread**2
        found = replace(found, root=found.root / root_size, variance=variance)
        return found, products[:, :, :-1], products[:, :, -1] * spread[:, None]

    def search(self, solver: Solver, fits: MeanModels, start: Array | None) -> Components:
        setup = replace(self.setup, lacks_mean=False)
        return fit_components(solver, setup, fits, self.data.n_obs, start)

    def moments(self, weights: Array, residual: Array, components: Components | None) -> Moments:
        assert components is not None
        solver = self._solver(weights, residual, self.responses.n_rows[None], 0 * weights)
        return solver.moments(np.arange(len(weights)), components.root, {})

    def _solver(self, weights: Array, residual: Array, n_rows: Array, scatter: Array) -> Solver:
        """Each row stands for `n_rows` (fits or 1, rows), with squares `scatter` about it."""
        data, leftover = self.data, self.cells.sum(scatter.T)
        if self.one_factor:
            products = self._products(weights, residual)
            products[:, -1, -1] += leftover.T
            return OneFactor(WeightedLevels(products, data, n_rows.sum(axis=1)))
        (scale,), (response,) = np.sqrt(weights)[:, :, None], residual[:, :, None]
        rows = replace(
            data,
            units=replace(data.units, x=data.x * scale),
            z=data.z * scale,
            residuals=response * scale,
            leftover=leftover,
            cell_sizes=self.cells.sum(n_rows[0]),
        )
        return self._unweighted.with_weights(rows)

    @cached_property
    def _unweighted(self) -> SeveralFactors:
        """Where each level sits in the equations is the same for all weights."""
        return several_factors(replace(self.data, residuals=self.data.x[:, :0]), self.setup)

    def _products(self, weights: Array, residual: Array) -> Array:
        """Give the weighted products of [z, x, residual]: (fits, columns, columns, levels)."""
        columns = np.hstack([self.z, self.data.x])
        width, weighted = columns.shape[1], weights * residual
        products = np.empty((len(weights), width + 1, width + 1, self.cells.count))
        for members, rows in self.cells.stacks:
            stacked = columns[rows]  # (levels, rows, columns)
            by_level, times_residual = (np.swapaxes(v[:, rows], 0, 1) for v in (weights, weighted))
            if len(weights) < width:  # loop over whichever are fewer, the fits or the columns
                for fit in range(len(weights)):
                    gram = transpose(stacked * by_level[:, fit, :, None]) @ stacked
                    products[fit, :width, :width, members] = gram
            else:
                for column in range(width):
                    pairs = stacked * stacked[..., column, None]
                    products[:, column, :width, members] = by_level @ pairs
            products[:, width, :width, members] = times_residual @ stacked
            products[:, width, width, members] = (weighted * residual)[:, rows].sum(axis=2)
        products[:, :width, width] = products[:, width, :width]
        return products
