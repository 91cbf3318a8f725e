"""Axes on which the variances of two flipped factors can be treated one by one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...tools.arrays import Array, transpose

NOTHING_LEFT = 1e-6


@dataclass(frozen=True)
class CommonAxes:
    """Axes on which V_1 + V_2 is I and V_1 is diagonal, so that each can be treated as if K = 1.

    `forth` and `back` are (fits, K, K), and `first` (fits, 1, K) is that diagonal.
    """

    forth: Array
    back: Array
    first: Array

    @classmethod
    def of(cls, first: Array, second: Array) -> Self:
        size = np.trace(first + second, axis1=1, axis2=2)[:, None, None]
        ridge = np.maximum(1e-14 * size, 1e-300) * np.eye(first.shape[1])
        root = np.linalg.cholesky(first + second + 2 * ridge)
        inverse = np.linalg.inv(root)
        share, turn = np.linalg.eigh(inverse @ (first + ridge) @ transpose(inverse))
        return cls(transpose(inverse) @ turn, transpose(root @ turn), np.clip(share, 0, 1)[:, None])

    def diagonal(self, variance: Array) -> Array:
        """Give a variance (fits, K, K) along each axis: (fits, 1, K)."""
        return (self.forth * (variance @ self.forth)).sum(axis=1, keepdims=True)

    def scaling(self, factors: Array) -> Array:
        """Give the matrix that multiplies row vectors by `factors` (fits, 1, K) along the axes."""
        return self.forth * factors @ self.back

    def trace(self, diagonal: Array) -> Array:
        """Give the trace (fits,), in the columns' own units, of a variance along the axes."""
        return np.asarray((diagonal[:, 0] * np.square(self.back).sum(axis=2)).sum(axis=1))
