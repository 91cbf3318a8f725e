"""What flipping two factors needs where W links their levels.

Rows times V^-1/2 will not do here. For a predictor that varies between items they inflate any
subject slope that the working model lacks, and all power is lost. So the score keeps the weights
W x, and each factor's residuals are cleared of the other's predicted effects instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Groups, combine_codes, value_by_code


@dataclass(frozen=True)
class CrossingEffects:
    """Random effects that cross a flipped factor, whose level on each row is in `flipped`.

    `z` (rows, q) holds their columns, which are `columns` of all the random effects' own.
    """

    levels: Groups
    z: Array
    columns: Array
    flipped: Array

    def covariance(self, root: Array) -> Array:
        """Give their relative covariance S as (fits, 1, q, q)."""
        own = root[:, self.columns]
        return (own @ np.swapaxes(own, 1, 2))[:, None]

    def predict(self, weighted: Array, root: Array) -> Array:
        """Give each level's predicted effects, S Z' W columns: (fits, levels, q, columns)."""
        return self.covariance(root) @ self.levels.crossprod(self.z, weighted)

    def fitted(self, weighted: Array, root: Array) -> Array:
        """Give each row's predicted value, from all rows: (fits, rows, columns)."""
        return self._on_rows(self.predict(weighted, root), self.levels)

    def fitted_from_others(self, weighted: Array, root: Array) -> Array:
        """The same, from the rows outside each row's own flipped level, by the deletion formula."""
        pairs, owner = self._pairs
        s, z = self.covariance(root), self.z
        others = self.levels.crossprod(z, z)[owner] - pairs.crossprod(z, z)  # (pairs, q, q)
        own_part = _shrink(s @ others, s @ pairs.crossprod(z, weighted))
        return self._on_rows(self.predict(weighted, root)[:, owner] - own_part, pairs)

    def n_parameters(self, root: Array) -> Array:
        """Give the effective number of parameters in the predictions: (fits,)."""
        signal = self.covariance(root) @ self.levels.crossprod(self.z, self.z)
        return np.einsum("flqq->f", _shrink(signal, signal))

    @cached_property
    def _pairs(self) -> tuple[Groups, Array]:
        """Group the rows by own and flipped level together; give each pair's own level too."""
        codes = combine_codes(self.levels.codes, self.flipped)
        return Groups(codes), value_by_code(self.levels.codes, codes)

    def _on_rows(self, effects: Array, groups: Groups) -> Array:
        return np.einsum("nq,fnqk->fnk", self.z, effects[:, groups.codes])


def _shrink(signal: Array, values: Array) -> Array:
    """Give (I + signal)^-1 values."""
    if signal.shape[-1] == 1:
        return values / (1 + signal)
    return np.linalg.solve(np.eye(signal.shape[-1]) + signal, values)


@dataclass(frozen=True)
class Margins:
    """Products (W x)' [x, residual] by cell, each (fits, cells, p, p + 1), computed on demand.

    `crossing` lists, for each flipped factor, the effects that cross it. `columns` and `weighted`
    (fits, rows, p + 1) are [x, residual] and W times that.
    """

    cells: Groups
    crossing: Sequence[Sequence[CrossingEffects]]
    columns: Array
    weighted: Array
    root: Array

    def take(self, fits: slice) -> Margins:
        return replace(
            self, columns=self.columns[fits], weighted=self.weighted[fits], root=self.root[fits]
        )

    def _products(self, columns: Array) -> Array:
        return self.cells.crossprod(self.weighted[..., :-1], columns)

    @cached_property
    def whole(self) -> Array:
        """The products with the columns as they are."""
        return self._products(self.columns)

    @cached_property
    def cleared(self) -> list[Array]:
        """For each flipped factor, the products less the effects that cross it."""
        return [
            self._products(self.columns - sum(e.fitted(self.weighted, self.root) for e in effects))
            for effects in self.crossing
        ]

    @cached_property
    def held_out(self) -> list[Array]:
        """The same, with no level helping to predict what is taken from it."""
        return [
            self._products(
                self.columns - sum(e.fitted_from_others(self.weighted, self.root) for e in effects)
            )
            for effects in self.crossing
        ]

    @cached_property
    def leverage(self) -> Array:
        """The mean share of a cell's own value in what `cleared` takes from it: (2, fits)."""
        counts = np.zeros((2, len(self.root)))
        for side, effects in enumerate(self.crossing):
            counts[side] = sum(e.n_parameters(self.root) for e in effects)
        return counts / self.cells.count
