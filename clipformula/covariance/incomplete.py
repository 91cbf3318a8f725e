"""Outcomes that each miss a few rows of one design.

A missing row only takes its own products from its cell's, so all the outcomes keep the design's
coordinates, and differ in their moments alone.
"""

from dataclasses import replace

import numpy as np

from ..tools.arrays import Array, Groups
from .mixed.levels import WeightedLevels
from .mixed.one_factor import OneFactor
from .mixed.random_effects import by_block, describe_fit
from .mixed.solvers import fit_components
from .moments import ClusterMoments, Grams
from .reduction import Reduced
from .working import MeanModels, Setup, WorkingCovariance, WorkingFit, without_random_effects


class Incomplete(WorkingCovariance):
    """`products` (outcomes, columns, columns, cells) are those of [z, x, residual] by cell.

    `data` holds the complete design's rows. Any random effects are on the factor whose levels are
    the cells.
    """

    def __init__(self, data: Reduced, setup: Setup, products: Array, n_obs: Array) -> None:
        super().__init__(data, setup)
        self.products, self.n_obs, self.depends_on_null = products, n_obs, bool(setup.blocks)
        self.description = describe_fit(setup) if setup.blocks else "independence"
        self.cost = 4 * products[0].size + 3 * data.z.shape[1] ** 4

    def fit(self, models: MeanModels) -> WorkingFit:
        levels, reml = self._levels(models.outcomes), self.setup.reml
        models = replace(models, outcomes=np.arange(len(models)))
        if self.setup.blocks:
            solver = OneFactor(levels)
            found = fit_components(solver, self.setup, models, self.data.n_obs)
            return WorkingFit(solver.moments(models.outcomes, found.root, {}), found)
        df = levels.n_obs - reml * self.data.x.shape[1]
        found = without_random_effects(levels.rest[:, -1, -1].sum(axis=1), df)
        gram, cross = levels.rest_moments(models.outcomes)
        moments = ClusterMoments(cross, (Grams(gram),))
        # x is orthonormal on the complete rows, not on these.
        criterion = found.criterion + reml * np.linalg.slogdet(moments.total)[1]
        return WorkingFit(moments, replace(found, criterion=criterion))

    def own_designs(self, most: int) -> ClusterMoments:
        """Give x'x by cluster on their own rows, for at most so many outcomes."""
        q, some = self.data.z.shape[1], self.products[:: -(-len(self.products) // most)]
        clusters = Groups(self.data.cell_units, self.data.units.rows.count)
        grams = clusters.sum_per_fit(np.moveaxis(some[:, q:-1, q:-1], 3, 1))
        return ClusterMoments(grams[..., 0] * 0, (Grams(grams),))

    def effects(self, outcome: int, root: Array, step: Array) -> list[Array]:
        solver = OneFactor(self._levels(np.array([outcome])))
        return by_block(solver.effects(0, root, step), self.setup.blocks)

    def _levels(self, outcomes: Array) -> WeightedLevels:
        return WeightedLevels(self.products[outcomes], self.data, self.n_obs[outcomes])
