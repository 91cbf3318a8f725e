"""Choose the solver for a random part, and fit its variance components."""

import numpy as np

from ...tools.arrays import Array
from ..reduction import Reduced
from ..working import Components, MeanModels, Setup
from .blocked import dense_work
from .crossed_intercepts import CrossedIntercepts
from .large_factors import LargeFactors
from .newton import SearchSpace, minimise
from .profile import Solver, column_factors
from .several_factors import SeveralFactors
from .two_intercepts import are_two_intercepts

_SINGULAR = 1e-4
_MOST_DENSE_WORK = 2e8


def is_one_factor(data: Reduced, setup: Setup) -> bool:
    """Tell whether the random effects are on one factor, whose levels lie within the clusters."""
    on_cells = len(setup.levels) == 1 and setup.blocks[0].n_levels == len(data.cell_sizes)
    return on_cells and len(data.units.n_levels) == 1


def several_factors(data: Reduced, setup: Setup) -> SeveralFactors:
    owners = column_factors(setup.blocks)
    factors = [
        (levels[data.cell], np.flatnonzero(owners == i)) for i, levels in enumerate(setup.levels)
    ]
    if are_two_intercepts(factors):
        return CrossedIntercepts(data, factors)
    return (LargeFactors if dense_work(factors) > _MOST_DENSE_WORK else SeveralFactors)(
        data, factors
    )


def fit_components(
    solver: Solver, setup: Setup, fits: MeanModels, n_obs: int, start: Array | None = None
) -> Components:
    """Minimise each fit's criterion, from the roots `start` if they are known to be near.

    A fit that fails gets independence.
    """
    objective, point, messages = solver.objective(fits, setup.reml), None, dict[int, list[str]]()
    if setup.fitter is None:
        left_out = np.where(setup.lacks_mean, np.inf, np.square(fits.shift).sum(axis=1) / n_obs)
        space = SearchSpace(solver, objective, setup.blocks, n_obs, left_out)
        root, converged, point = minimise(space, len(fits), start)
    else:
        root, converged, messages = setup.fitter(fits)
        converged &= np.abs(root).max(axis=(1, 2)) <= solver.largest_root
    root[~converged] = 0
    if point is None or not converged.all():
        with np.errstate(all="ignore"):
            point = objective(np.arange(len(root)), root, np.zeros((len(root), 1, *root.shape[1:])))
    singular = converged & (np.linalg.svd(root, compute_uv=False)[:, -1] < _SINGULAR)
    return Components(root, point.variance, point.value, converged, singular, messages)
