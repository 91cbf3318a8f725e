"""Working independence: W = I on the reduced rows, which carry any prior weights."""

from __future__ import annotations

import copy

import numpy as np

from .moments import MeanModels, Moments, without_random_effects
from .reduction import Reduced


class Independence:
    depends_on_null, shares_weights = False, True

    def __init__(self, data: Reduced, reml: bool) -> None:
        self.data = data
        self.reml = reml
        self.gram = data.units.crossprod(data.x, data.x)[None]
        self.cost = len(data.x) + data.units.count * data.x.shape[1]

    def with_outcomes(self, data: Reduced) -> Independence:
        """Serve other outcomes on the same rows, sharing all that the design decides."""
        other = copy.copy(self)
        other.data = data
        return other

    def moments(self, fits: MeanModels) -> Moments:
        """Give the moments, which no null changes, and the full model's residual variance."""
        data = self.data
        residuals = data.residuals[:, fits.outcomes]
        cross = np.moveaxis(data.units.crossprod(data.x, residuals), 2, 0)
        squares = (residuals**2).sum(axis=0) + data.leftover[:, fits.outcomes].sum(axis=0)
        df = data.n_obs - self.reml * data.x.shape[1]
        return Moments(self.gram, cross, without_random_effects(squares, df))
