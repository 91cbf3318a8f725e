"""Working independence: W = I on the reduced rows, which carry any prior weights."""

import numpy as np

from .reduction import Reduced
from .working import MeanModels, Setup, WorkingCovariance, WorkingFit, without_random_effects
from .working_response import WorkingResponse


class Independence(WorkingCovariance):
    name = description = "independence"
    under_family = WorkingResponse
    depends_on_null, shares_weights = False, True

    def __init__(self, data: Reduced, setup: Setup) -> None:
        super().__init__(data, setup)
        self.cost = len(data.x) + data.units.rows.count * data.x.shape[1]

    def fit(self, models: MeanModels) -> WorkingFit:
        """Give the moments, which no null changes, and the full model's residual variance."""
        data = self.data
        residuals = data.residuals[:, models.outcomes]
        squares = np.einsum("nf,nf->f", residuals, residuals) + data.leftover[
            :, models.outcomes
        ].sum(axis=0)
        df = data.n_obs - self.setup.reml * data.x.shape[1]
        return WorkingFit(
            data.units.moments(residuals, models.memo), without_random_effects(squares, df)
        )
