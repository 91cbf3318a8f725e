"""Let lme4 estimate the variance components of each null model."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from ..covariance.working import MeanModels
from ..tools.arrays import Array
from .session import fields, r_session


class Lme4Fitter:
    """Holds only arrays, so that results pickle and load without R.

    `basis` (rows, p) is orthonormal on the weighted rows, and `y` is (rows, outcomes). Each of
    `terms` has its columns, its group codes, and the scaling that the native solver applies.
    """

    def __init__(
        self,
        basis: Array,
        y: Array,
        *,
        weights: Array | None,
        terms: Sequence[tuple[Array, Array, Array]],
        reml: bool,
    ) -> None:
        self.weights = np.ones(len(y)) if weights is None else weights
        self.x = basis / np.sqrt(self.weights)[:, None]
        self.residuals = y - self.x @ (self.x.T @ (self.weights[:, None] * y))
        self.terms, self.reml = terms, reml

    def __call__(self, fits: MeanModels) -> tuple[Array, Array, dict[int, list[str]]]:
        q = sum(scaling.shape[1] for _, _, scaling in self.terms)
        roots, succeeded = np.zeros((len(fits), q, q)), np.zeros(len(fits), dtype=bool)
        messages = {}
        for index in range(len(fits)):
            y = self.residuals[:, fits.outcomes[index]] + self.x @ fits.shift[index]
            x = self.x @ fits.free[index, :, : fits.n_free[index]] * np.sqrt(len(y))
            covariances, said = self._fit(y, x)
            if said:
                messages[index] = [" ".join(message.split()) for message in said]
            if covariances and all(np.isfinite(each).all() for each in covariances):
                pairs = zip(covariances, self.terms, strict=True)
                roots[index] = block_diag(
                    *(_root(covariance, term[2]) for covariance, term in pairs)
                )
                succeeded[index] = True
        return roots, succeeded, messages

    def _fit(self, y: Array, x: Array) -> tuple[list[Array], list[str]]:
        with r_session() as (r, functions):

            def numbers(values: Array) -> object:
                return r.FloatSexpVector(values.ravel(order="F").astype(float))

            result = functions["fit"](
                numbers(y),
                numbers(x),
                numbers(self.weights),
                r.ListSexpVector(
                    [numbers(z[:, scaling.any(axis=1)]) for z, _, scaling in self.terms]
                ),
                r.ListSexpVector([numbers(codes) for _, codes, _ in self.terms]),
                r.BoolSexpVector([self.reml]),
            )
            found = fields(result)
            return [np.array(list(covariance)) for covariance in found["covariances"]], list(
                found["messages"]
            )


def _root(covariance: Array, scaling: Array) -> Array:
    """Carry lme4's relative covariance over to the scaled columns, as a square root."""
    back = np.linalg.inv(scaling[scaling.any(axis=1)])
    values, vectors = np.linalg.eigh(back @ covariance.reshape(back.shape) @ back.T)
    return vectors * np.sqrt(np.maximum(values, 0))
