"""Working independence: W = I on the reduced rows, which carry any prior weights."""

from __future__ import annotations

import numpy as np

from .moments import Components, MeanModels, Moments, profiled_criterion
from .reduction import Reduced


class Independence:
    depends_on_null = False

    def __init__(self, data: Reduced, reml: bool) -> None:
        self.data = data
        self.reml = reml
        self.gram = data.units.crossprod(data.x, data.x)[None]
        self.cost = len(data.x) + data.units.count * data.x.shape[1]

    def moments(self, fits: MeanModels) -> Moments:
        """Give the moments, which no null changes, and the full model's residual variance."""
        data, count = self.data, len(fits)
        residuals = data.residuals[:, fits.outcomes]
        cross = np.moveaxis(data.units.crossprod(data.x, residuals), 2, 0)
        squares = (residuals**2).sum(axis=0) + data.leftover[:, fits.outcomes].sum(axis=0)
        df = data.n_obs - self.reml * data.x.shape[1]
        components = Components(
            root=np.zeros((count, 0, 0)),
            variance=squares / df,
            criterion=profiled_criterion(0.0, squares, df),
            converged=np.ones(count, dtype=bool),
            singular=np.zeros(count, dtype=bool),
        )
        return Moments(self.gram, cross, components)
