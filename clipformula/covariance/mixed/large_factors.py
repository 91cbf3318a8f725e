"""Random effects on crossed factors with thousands of levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...tools.arrays import Array, transpose
from ..reduction import Reduced
from ..working import ONE_AT_A_TIME
from .blocked import Pair
from .several_factors import SeveralFactors, pair_inner
from .sparse_equations import SparseEquations, SparseFactorisation


class LargeFactors(SeveralFactors):
    """The gradient is exact. The curvature is the average information, which needs only solves."""

    make_equations = SparseEquations
    tolerance = 1e-7  # the criterion of so many rows is itself rounded at about 1e-9

    def __init__(self, data: Reduced, factors: Sequence[tuple[Array, Array]]) -> None:
        super().__init__(data, factors)
        self.cost = ONE_AT_A_TIME

    def _slopes(
        self, factorised: SparseFactorisation, scores: Pair, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        equations, q, df = factorised.equations, directions.shape[-1], weights[0, -1]
        products = np.zeros((weights.shape[1], q, q))
        # V_k W r along each direction k, as random effects: (1, 1, effects, k)
        first, others = (np.zeros((*side.shape[:3], directions.shape[1])) for side in scores)
        for place in equations.placements:
            by_level, at = place.view(scores)[0, 0], np.ix_(place.columns, place.columns)
            products[:, at[0], at[1]] = np.einsum("lax,lbx->xab", by_level, by_level)
            along = np.einsum("kab,lb->lak", directions[0][:, at[0], at[1]], by_level[..., -1])
            (first, others)[place.side][0, 0, place.span] = along.reshape(-1, along.shape[2])
        moved = first, others
        sums = equations.multiply(moved)
        weighted = pair_inner(moved, sums) - pair_inner(sums, factorised.solve(sums))
        fitted = pair_inner(scores, moved)  # what x and the residual's own scale take from it
        products *= weights[0, :, None, None]
        expected = factorised.information(q) - products[:-1].sum(axis=0)
        return expected[None], products[-1:], df * (weighted - transpose(fitted) @ fitted)
