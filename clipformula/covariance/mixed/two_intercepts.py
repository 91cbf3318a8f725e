"""Two crossed factors with one random effect each, as in (1 | subject) + (1 | item).

These are the equations of blocked.py, where each block is a number. Z'Z is diagonal but for the
table N of the factors' joint sizes, which all fits share. So a fit needs no matrix larger than
the smaller factor's.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...tools.arrays import Array, Groups, transpose, whitener
from ...tools.caching import cached_property
from .blocked import Equations, Pair, connected_parts, largest_first

_MOST_ENTRIES = 1 << 22


def are_two_intercepts(factors: Sequence[tuple[Array, Array]]) -> bool:
    """Tell whether these equations apply, and pay: nested factors are better split into parts."""
    if [len(columns) for _, columns in factors] != [1, 1]:
        return False
    factors = largest_first(factors)
    first, second = (int(codes.max()) + 1 for codes, _ in factors)
    return first * second**2 <= _MOST_ENTRIES and connected_parts(factors)[0].max() == 0


class InterceptEquations(Equations):
    """Levels of the first factor with the same z'z, one of the `sizes`, are weighted alike."""

    def fill(self, z: Array) -> None:
        super().fill(z)
        self.table = self.a12[0]  # N: (first, second)
        self.sizes, kinds = np.unique(self.a11[0, :, 0, 0], return_inverse=True)
        self.kinds = Groups(kinds)
        # With weights all the levels may differ, and nothing is gained by adding up their kinds.
        self.has_kinds = 2 * self.kinds.count <= len(kinds)
        if self.has_kinds:
            self.table_grams = self.kinds.crossprod(self.table, self.table)

    @property
    def size(self) -> int:
        return 2 * self.widths[1] ** 2 + 4 * sum(self.widths)

    def table_gram(self, weights: Array) -> Array:
        """Give N' diag(weights) N, for weights (fits, sizes)."""
        if self.has_kinds:
            return np.tensordot(weights, self.table_grams, 1)
        return np.asarray(self.table.T * weights[:, None, self.kinds.codes] @ self.table)

    def factorise(self, root: Array) -> InterceptFactorisation:
        return InterceptFactorisation(self, root)


class InterceptFactorisation:
    """With variances s1 and s2: `kept` is g = 1 / (1 + s1 z'z), and `schur` T = Z2' V1^-1 Z2."""

    def __init__(self, equations: InterceptEquations, root: Array) -> None:
        self.equations = equations
        variances = np.square(root).sum(axis=2)
        first, second = (variances[:, place.columns] for place in equations.placements)
        self.kept, self.second = 1 / (1 + first * equations.sizes), second[:, :, None]
        self.schur = equations.table_gram(-first * self.kept)
        self.schur += equations.a22
        self.e1 = (first * self.kept).take(equations.kinds.codes, 1)[:, None]

    def _middle(self) -> Array:
        """Give M = I + s2 T."""
        middle = self.second * self.schur
        np.einsum("faa->fa", middle)[:] += 1
        return middle

    @cached_property
    def _inverted(self) -> tuple[Array, Array]:
        half, log_pivots = whitener(self._middle())
        return transpose(half) @ half, log_pivots.sum(axis=1)

    @property
    def log_determinant(self) -> Array:
        return np.asarray(self._inverted[1] - np.log(self.kept) @ self.equations.kinds.sizes)

    def solve(self, sums: Pair) -> Pair:
        """Form E sums: the predicted random effects, when sums = Z' rows."""
        table, (first, others) = self.equations.table, (transpose(side[:, 0]) for side in sums)
        right = transpose(self.second * (others - _times(self.e1 * first, table)))
        if "_inverted" in vars(self):
            solved = self._inverted[0] @ right
        else:  # one solve is cheaper than the inverse
            solved = np.linalg.solve(self._middle(), right)
        first = self.e1 * (first - _times(transpose(solved), table.T))
        return transpose(first)[:, None], solved[:, None]

    def level_sums(self, scores: Pair, weights: Array) -> tuple[Array, Array, Array]:
        """Give the sums that `derivatives` needs, from the blocks of K = Z'WZ:

        K11 = diag(g z'z) - s2 g N M^-1 N' g,   K12 = g N M^-1,   K22 = T M^-1
        """
        equations, inverse, s2 = self.equations, self._inverted[0], self.second[:, 0, 0]
        first, others = scores[0][:, 0], scores[1][:, 0]
        kinds, alone = equations.kinds, self.kept * equations.sizes
        through = inverse @ equations.table_gram(self.kept**2)  # M^-1 N' g^2 N
        k22 = self.schur @ inverse
        traces = alone @ kinds.sizes - s2 * np.einsum("faa->f", through), np.einsum("faa->f", k22)

        both = _inner(inverse, equations.table_gram(self.kept**2 * alone))
        k11_squared = (
            alone**2 @ kinds.sizes - 2 * s2 * both + s2**2 * _inner(through, transpose(through))
        )
        linked = equations.table.T @ (self.kept[:, kinds.codes, None] * first)
        shrunk, by_column = inverse @ linked, weights[:, None, :]
        c11 = _inner(alone[:, kinds.codes, None] * first, first * by_column)
        c11 -= s2 * _inner(shrunk, linked * by_column)

        count, width = weights.shape
        information, pairs = np.zeros((count, 2, 2)), np.zeros((count, 2, 2, 2, 2))
        products = np.zeros((count, width, 2, width, 2))
        a, b = (int(place.columns[0]) for place in equations.placements)
        for column, trace, of_factor in zip((a, b), traces, (first, others), strict=True):
            information[:, column, column] = trace
            products[:, :, column, :, column] = transpose(of_factor) @ of_factor
        pairs[:, a, a, a, a] = 2 * c11 - k11_squared
        pairs[:, b, b, b, b] = 2 * _inner(k22 @ others, others * by_column) - _inner(k22, k22)
        between = 2 * _inner(shrunk, others * by_column) - _inner(through, inverse)
        pairs[:, a, a, b, b] = pairs[:, b, b, a, a] = between
        return information, products, pairs


def _inner(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("fab,fab->f", left, right))


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply (fits, k, a) by one (a, b), in a single product."""
    return np.asarray(stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)
