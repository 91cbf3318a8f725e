"""The rows of a design in which two crossed factors are flipped."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...tools.arrays import Array, Groups, transpose
from ...tools.caching import cached_property
from ..moments import Moments
from ..units import Units
from .moments import RowMoments


@dataclass(frozen=True)
class CrossedUnits(Units):
    """The units are cells, or pairs of levels, and `factors` groups them by each factor."""

    factors: tuple[Groups, Groups]

    def by_factor(self, by_unit: Array) -> list[Array]:
        return [factor.sum_per_fit(by_unit) for factor in self.factors]

    @cached_property
    def levels(self) -> list[Groups]:
        """Groups the rows by each factor."""
        return [Groups(factor.codes[self.rows.codes], factor.count) for factor in self.factors]

    @cached_property
    def columns(self) -> Array:
        """x as (1, p, rows)."""
        return np.ascontiguousarray(self.x.T)[None]

    def moments(
        self, residuals: Array, memo: dict[str, Any], weights: Array | None = None
    ) -> Moments:
        if weights is None:
            return RowMoments(self, residuals.T, self.columns, self.columns, memo)
        by_row = weights[:, None, self.rows.codes]
        return RowMoments(
            self, residuals.T, self.columns * by_row, self.columns * np.sqrt(by_row), memo
        )

    def moments_of_working_rows(self, residuals: Array, weights: Array) -> Moments:
        weighted, whitened = (
            self.columns * scale[:, None] for scale in (weights, np.sqrt(weights))
        )
        return RowMoments(self, residuals, weighted, whitened, {}, weights)

    def left_by_own_fits(self, residual: Array, weights: Array | None) -> Array:
        """Fit (fits, rows) within each factor's levels in turn, in both orders: (2, fits, rows)."""
        inverses = self._plain_inverses if weights is None else self._inverses(weights)
        sides = list(zip(self._own_designs, inverses, strict=True))
        left = np.array([residual.T, residual.T], order="C")
        for rest, order in zip(left, (sides, sides[::-1]), strict=True):
            for x, inverse in order:
                sums = (x.T @ (rest if weights is None else rest * weights.T)).reshape(
                    *inverse.shape[1:3], -1
                )
                fitted = (
                    inverse[0] @ sums
                    if weights is None
                    else np.einsum("flab,lbf->laf", inverse, sums)
                )
                rest -= x @ fitted.reshape(-1, len(residual))
        return transpose(left)

    @cached_property
    def _own_designs(self) -> list[sparse.csr_array]:
        return [levels.spread(self.x) for levels in self.levels]

    @cached_property
    def _plain_inverses(self) -> list[Array]:
        return self._inverses(np.ones((1, len(self.x))))

    def _inverses(self, weights: Array) -> list[Array]:
        """Invert each level's x'Wx, which is singular where a predictor is constant within it."""
        grams = (levels.crossprod(self.x * weights[:, :, None], self.x) for levels in self.levels)
        return [np.linalg.pinv(gram, 1e-9, hermitian=True) for gram in grams]

    def nesting(
        self, information: Array, margins: list[Array] | None = None
    ) -> tuple[Array, Array]:
        """Measure, from each cell's share (fits, cells) of the information, how nested they are.

        The first result (2, fits) is how far each factor lies within the other: 0 if its levels
        all spread alike, and 1 if each has a single cell. The second (fits,) is how far the cells'
        shares are from the products of their margins, on the same scale. Those `margins` may be
        given.
        """
        margins = margins or self.by_factor(information)
        first, second = (margin.T[f.codes] for margin, f in zip(margins, self.factors, strict=True))
        cells, *sides = (np.einsum("fc,fc->f", each, each) for each in (information, *margins))
        # Squared distances from the products, over all cells, the empty ones included.
        shared = sides[0] * sides[1] - 2 * np.einsum("cf,cf,fc->f", first, second, information)
        if_nested = np.maximum(np.array(sides) + shared, 1e-12 * cells)
        nested = np.clip((cells + shared) / if_nested, 0, 1)
        return nested, np.clip(np.maximum(1 + shared / cells, nested.max(axis=0)), 0, 1)
