"""Outcomes that each miss a few rows of one design.

A missing row only takes its own products from its cell's, so all the outcomes keep the design's
coordinates, and differ in their moments alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .mixed.levels import WeightedLevels
from .mixed.one_factor import OneFactor
from .mixed.profile import Block
from .mixed.random_effects import fit_components
from .moments import MeanModels, Moments, without_random_effects
from .reduction import Reduced


class Incomplete:
    """`products` (outcomes, columns, columns, cells) are those of [z, x, residual] by cell.

    `layout` holds the complete design's rows. Any `blocks` are on the factor whose levels are the
    cells.
    """

    def __init__(
        self, products: Array, n_obs: Array, layout: Reduced, blocks: Sequence[Block], reml: bool
    ) -> None:
        self.products, self.n_obs, self.layout = products, n_obs, layout
        self.blocks, self.reml = blocks, reml
        self.depends_on_null, self.shares_weights = bool(blocks), False
        self.cost = 4 * products[0].size + 3 * layout.z.shape[1] ** 4

    def moments(self, fits: MeanModels) -> Moments:
        n_obs, own = self.n_obs[fits.outcomes], np.arange(len(fits))
        levels = WeightedLevels(self.products[fits.outcomes], self.layout, n_obs)
        if not self.blocks:
            df = n_obs - self.reml * self.layout.x.shape[1]
            found = without_random_effects(levels.rest[:, -1, -1].sum(axis=1), df)
            moments = Moments(*levels.rest_moments(own))
            # x is orthonormal on the complete rows, not on these.
            criterion = found.criterion + self.reml * np.linalg.slogdet(moments.total)[1]
            return replace(moments, components=replace(found, criterion=criterion))
        solver = OneFactor(levels)
        found = fit_components(
            solver,
            self.blocks,
            replace(fits, outcomes=own),
            n_obs=self.layout.n_obs,
            reml=self.reml,
        )
        return replace(solver.moments(own, found.root), components=found)

    def cell_products(self, outcome: int, step: Array) -> tuple[Array, Array]:
        """Give z'z and z'r by cell, for the residual after a `step` from least squares."""
        q = self.layout.z.shape[1]
        own = np.moveaxis(self.products[outcome, :q], 2, 0)
        return own[:, :, :q], own[:, :, -1] - own[:, :, q:-1] @ step
