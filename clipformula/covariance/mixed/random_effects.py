"""A random-effects working covariance, fitted afresh under each null."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Groups
from ..moments import Components, MeanModels, Moments
from ..reduction import Reduced
from .blocked import dense_work
from .crossed_intercepts import CrossedIntercepts
from .large_factors import LargeFactors
from .levels import SharedLevels
from .newton import SearchSpace, minimise
from .one_factor import OneFactor
from .profile import Block, Objective, Point, Solver, column_factors
from .several_factors import SeveralFactors
from .two_intercepts import are_two_intercepts

_SINGULAR = 1e-4
_MOST_DENSE_WORK = 2e8

# Gives each fit's root (fits, q, q), whether it succeeded, and the fitter's messages by fit.
OutsideFitter = Callable[[MeanModels], tuple[Array, Array, dict[int, list[str]]]]


@dataclass(frozen=True)
class Structure:
    """`cell_levels` gives, for each factor of the `blocks`, the level of every cell.

    `flipped` groups the cells by each flipped factor if there are two, and is empty otherwise.
    """

    blocks: Sequence[Block]
    cell_levels: Sequence[Array]
    flipped: Sequence[Groups]
    lacks_mean: bool = False

    def is_one_factor(self, n_cells: int) -> bool:
        return len(self.cell_levels) == 1 and self.blocks[0].n_levels == n_cells

    def several_factors(self, data: Reduced) -> SeveralFactors:
        owners = column_factors(self.blocks)
        factors = [
            (levels[data.cell], np.flatnonzero(owners == i))
            for i, levels in enumerate(self.cell_levels)
        ]
        solver: type[SeveralFactors] = SeveralFactors
        if are_two_intercepts(factors):
            solver = CrossedIntercepts
        elif dense_work(factors) > _MOST_DENSE_WORK:
            solver = LargeFactors
        return solver(
            data, factors, [Groups(own.codes[data.cell], own.count) for own in self.flipped]
        )


class RandomEffects:
    depends_on_null, shares_weights = True, False

    def __init__(
        self, data: Reduced, structure: Structure, reml: bool, fitter: OutsideFitter | None = None
    ) -> None:
        self.blocks, self.reml, self.fitter, self.n_obs = structure.blocks, reml, fitter, data.n_obs
        self.data, self.lacks_mean = data, structure.lacks_mean
        self.solver: Solver
        if structure.is_one_factor(len(data.cell_sizes)):
            self.solver = OneFactor(SharedLevels(data))
        else:
            self.solver = structure.several_factors(data)
        self.cost = self.solver.cost + 3 * data.z.shape[1] ** 4

    def with_outcomes(self, data: Reduced) -> RandomEffects:
        """Serve other outcomes on the same rows, sharing all that the design decides."""
        other = copy.copy(self)
        other.data = data
        if isinstance(self.solver, SeveralFactors):
            other.solver = self.solver.with_outcomes(data)
        else:
            other.solver = OneFactor(SharedLevels(data))
        return other

    def moments(self, fits: MeanModels) -> Moments:
        if self.fitter is None:
            # Elsewhere a start from the full model saves little, and fits run side by side with it.
            start = fits.near if isinstance(self.solver, LargeFactors) else None
            found = fit_components(
                self.solver,
                self.blocks,
                fits,
                n_obs=self.n_obs,
                reml=self.reml,
                start=start,
                lacks_mean=self.lacks_mean,
            )
        else:
            root, converged, messages = self.fitter(fits)
            converged &= np.abs(root).max(axis=(1, 2)) <= self.solver.largest_root
            objective = self.solver.objective(fits, self.reml)
            found = replace(_components(objective, root, converged, None), messages=messages)
        return replace(self.solver.moments(fits.outcomes, found.root), components=found)

    def cell_products(self, outcome: int, step: Array) -> tuple[Array, Array]:
        """Give z'z and z'r by cell, for the residual after a `step` from least squares."""
        data, cells = self.data, Groups(self.data.cell)
        residual = data.residuals[:, outcome] - data.x @ step
        return cells.crossprod(data.z, data.z), cells.sum(data.z * residual[:, None])


def fit_components(
    solver: Solver,
    blocks: Sequence[Block],
    fits: MeanModels,
    *,
    n_obs: int,
    reml: bool,
    start: Array | None = None,
    lacks_mean: bool = False,
) -> Components:
    """Minimise each fit's criterion, from the roots `start` if they are known to be near."""
    objective = solver.objective(fits, reml)
    space = SearchSpace(objective, blocks, n_obs, solver.largest_root, solver.tolerance, lacks_mean)
    return _components(objective, *minimise(space, len(fits), start))


def _components(
    objective: Objective, root: Array, converged: Array, point: Point | None
) -> Components:
    """A fit that failed gets independence."""
    root[~converged] = 0
    if point is None or not converged.all():
        with np.errstate(all="ignore"):
            point = objective(np.arange(len(root)), root, np.zeros((len(root), 1, *root.shape[1:])))
    singular = converged & (np.linalg.svd(root, compute_uv=False)[:, -1] < _SINGULAR)
    return Components(root, point.variance, point.value, converged, singular)
