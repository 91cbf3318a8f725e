"""Random effects for a working response: V = phi diag(1 / weights) + Z Sigma Z'.

Every fit has weights of its own, so the rows cannot be reduced once for all of them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, Groups
from ..mixed.levels import WeightedLevels
from ..mixed.one_factor import OneFactor
from ..mixed.profile import Solver
from ..mixed.random_effects import Structure, fit_components
from ..moments import ONE_AT_A_TIME, Components, MeanModels, Moments
from ..reduction import Reduced


class WeightedRandomEffects:
    """`template` holds the unweighted rows, unrotated, and no outcomes."""

    def __init__(self, template: Reduced, structure: Structure, reml: bool) -> None:
        self.template, self.structure, self.reml, self.z = template, structure, reml, template.z
        self.cells = Groups(template.cell)
        self.one_factor = structure.is_one_factor(self.cells.count)
        width = template.z.shape[1] + template.x.shape[1] + 1
        self.cost = len(self.z) * 2 + self.cells.count * 4 * width**2 + 3 * self.z.shape[1] ** 4
        self.cost = self.cost if self.one_factor else ONE_AT_A_TIME

    def fit(
        self, weights: Array, residual: Array, fits: MeanModels, start: Array | None
    ) -> tuple[Components, Array, Array]:
        """Give the variance components, and with them x'Wx (fits, p, p) and x'W residual."""
        # Weights and residuals near 1 keep the search's scales, whatever the outcome's units.
        size, spread = weights.mean(axis=1), np.abs(residual).mean(axis=1)
        root_size = np.sqrt(size)[:, None, None]
        solver = self._solver(weights / size[:, None], residual / spread[:, None])
        found = fit_components(
            solver,
            self.structure.blocks,
            fits,
            n_obs=len(self.z),
            reml=self.reml,
            start=None if start is None else start * root_size,
        )
        products = solver.totals(fits.outcomes, found.root) * size[:, None, None]
        variance = found.variance * size * spread**2
        found = replace(found, root=found.root / root_size, variance=variance)
        return found, products[:, :, :-1], products[:, :, -1] * spread[:, None]

    def moments(self, weights: Array, residual: Array, root: Array) -> Moments:
        return self._solver(weights, residual).moments(np.arange(len(root)), root)

    def _solver(self, weights: Array, residual: Array) -> Solver:
        data = self.template
        if self.one_factor:
            return OneFactor(
                WeightedLevels(self._products(weights, residual), data, np.array([data.n_obs]))
            )
        (scale,), (own,) = np.sqrt(weights)[:, :, None], residual[:, :, None]
        leftover = np.zeros((self.cells.count, 1))
        rows = replace(
            data, x=data.x * scale, z=data.z * scale, residuals=own * scale, leftover=leftover
        )
        return self.structure.several_factors(rows)

    def _products(self, weights: Array, residual: Array) -> Array:
        """Give the weighted products of [z, x, residual]: (fits, columns, columns, levels)."""
        columns = np.hstack([self.z, self.template.x])
        width, weighted = columns.shape[1], weights * residual
        products = np.empty((len(weights), width + 1, width + 1, self.cells.count))
        for members, rows in self.cells.stacks:
            own = columns[rows]  # (levels, rows, columns)
            by_level, times_residual = (np.swapaxes(v[:, rows], 0, 1) for v in (weights, weighted))
            for column in range(width):
                products[:, column, :width, members] = by_level @ (own * own[..., column, None])
            products[:, width, :width, members] = times_residual @ own
            products[:, width, width, members] = (weighted * residual)[:, rows].sum(axis=2)
        products[:, :width, width] = products[:, width, :width]
        return products
