"""A random-effects working covariance, fitted afresh under each null."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..moments import Components, MeanModels, Moments
from ..reduction import Reduced
from .newton import minimise
from .one_factor import OneFactor
from .profile import Block, Solver, column_factors
from .several_factors import SeveralFactors

_SINGULAR = 1e-4

# Gives each fit's root (fits, q, q), whether it succeeded, and the fitter's messages by fit.
OutsideFitter = Callable[[MeanModels], tuple[Array, Array, dict[int, list[str]]]]


class RandomEffects:
    """`cell_levels` gives, for each factor, the level of every cell.

    `flipped` does the same for the flipped factors if there are two, and is empty otherwise.
    """

    depends_on_null = True

    def __init__(
        self,
        data: Reduced,
        blocks: Sequence[Block],
        *,
        cell_levels: Sequence[Array],
        flipped: Sequence[Array],
        reml: bool,
        fitter: OutsideFitter | None = None,
    ) -> None:
        self.blocks, self.reml, self.fitter, self.n_obs = blocks, reml, fitter, data.n_obs
        self.solver: Solver
        if len(cell_levels) == 1 and blocks[0].n_levels == len(data.cell_sizes):
            self.solver = OneFactor(data)
        else:
            owners = column_factors(blocks)
            factors = [
                (levels[data.cell], np.flatnonzero(owners == i))
                for i, levels in enumerate(cell_levels)
            ]
            self.solver = SeveralFactors(data, factors, [levels[data.cell] for levels in flipped])
        self.cost = self.solver.cost + 3 * data.z.shape[1] ** 4

    def moments(self, fits: MeanModels) -> Moments:
        """Fit, and give the moments; a fit that fails gets independence."""
        objective = self.solver.objective(fits, self.reml)
        messages: dict[int, list[str]] = {}
        point = None
        if self.fitter is None:
            root, converged, point = minimise(
                objective, self.blocks, len(fits), self.n_obs, self.solver.largest_root
            )
        else:
            root, converged, messages = self.fitter(fits)
            converged &= np.abs(root).max(axis=(1, 2)) <= self.solver.largest_root
        root[~converged] = 0
        if point is None or not converged.all():
            with np.errstate(all="ignore"):
                point = objective(
                    np.arange(len(fits)), root, np.zeros((len(fits), 1, *root.shape[1:]))
                )
        singular = converged & (np.linalg.svd(root, compute_uv=False)[:, -1] < _SINGULAR)
        components = Components(root, point.variance, point.value, converged, singular, messages)
        return replace(self.solver.moments(fits.outcomes, root), components=components)
