"""Random effects on crossed factors with thousands of levels, one fit at a time.

As in blocked.py the factor with most columns is eliminated level by level, but what links it to
the others stays sparse, and so may the others' own system. Pairs have a single part.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...tools.arrays import Array, transpose
from ..reduction import Reduced
from ..working import ONE_AT_A_TIME
from .blocked import Equations, Pair, shrinker
from .cholesky import DenseCholesky, Pattern, SparseCholesky
from .several_factors import SeveralFactors, pair_inner

# The derivatives divide by the root, so it is kept this far from singular.
_SMALLEST_SCALE = 1e-6


class SparseEquations(Equations):
    splits_into_parts = False

    def __init__(self, z: Array, factors: Sequence[tuple[Array, Array]]) -> None:
        super().__init__(z, factors)
        first, others = (self._side(side, np.ones_like(z)) for side in (0, 1))
        linked = sparse.csr_array(first.T @ others)
        self.pattern = Pattern.of(sparse.csr_array(linked.T @ linked))

    def fill(self, z: Array) -> None:
        super().fill(z)
        self.first_gram, self.a21 = _block_diagonal(self.a11[0]), sparse.csr_array(self.a12.T)
        # The first factor's levels are often of few kinds, each with its own z'z.
        self.grams, kinds = np.unique(self.a11[0], return_inverse=True, axis=0)
        self.kinds = kinds.ravel()

    @property
    def size(self) -> int:
        return self.widths[1] ** 2

    @property
    def peak_entries(self) -> int:
        return 3 * self.size

    def _link(self, side: int) -> sparse.csr_array:
        return sparse.csr_array(self.z[side].T @ self.z[1])

    def multiply(self, effects: Pair) -> Pair:
        first, others = (side[0, 0] for side in effects)
        return (
            (self.first_gram @ first + self.a12 @ others)[None, None],
            (self.a21 @ first + self.a22 @ others)[None, None],
        )

    def factorise(self, root: Array) -> SparseFactorisation:
        (single,) = root
        return SparseFactorisation(self, single)


def _block_diagonal(blocks: Array) -> sparse.csr_array:
    count, q, _ = blocks.shape
    columns = np.repeat(np.arange(count * q).reshape(count, q), q, axis=0).ravel()
    return sparse.csr_array(
        (blocks.ravel(), columns, q * np.arange(count * q + 1)), (count * q,) * 2
    )


def _invertible(root: Array) -> Array:
    axes, scales, _ = np.linalg.svd(root)
    return np.asarray(axes * np.maximum(scales, _SMALLEST_SCALE))


class SparseFactorisation:
    """For V = I + Z S Z' with S = root root': log|V|, and V^-1 = I - Z E Z' through `solve`."""

    def __init__(self, equations: SparseEquations, root: Array) -> None:
        self.equations = equations
        first, *others = equations.placements
        self.e1, log_first = shrinker(first.covariance_root(root), equations.grams)
        self.first_inverse = _block_diagonal(self.e1[equations.kinds])
        self.coupling = self.first_inverse @ equations.a12
        self.roots = [_invertible(place.covariance_root(root)) for place in others]
        tiled = [
            np.tile(square, (p.slots, 1, 1)) for square, p in zip(self.roots, others, strict=True)
        ]
        self.root = sparse.block_diag(list(map(_block_diagonal, tiled)), format="csr")
        schur = equations.a22 - equations.a21 @ self.coupling
        middle = sparse.csr_array(self.root.T) @ schur @ self.root
        middle += sparse.eye_array(middle.shape[0], format="csr")
        pattern, self.log_first = equations.pattern, log_first[equations.kinds].sum()
        self.middle = SparseCholesky(middle, pattern) if pattern else DenseCholesky(middle)

    @property
    def log_determinant(self) -> Array:
        return np.array([self.log_first + np.log(self.middle.pivots).sum()])

    def solve(self, sums: Pair) -> Pair:
        first, others = (side[0, 0] for side in sums)
        right = self.root.T @ (others - self.coupling.T @ first)
        solved = self.root @ self.middle.solve(right)
        return (self.first_inverse @ first - self.coupling @ solved)[None, None], solved[None, None]

    def information(self, q: int) -> Array:
        """Sum the diagonal blocks of Z'WZ over each factor's levels: (q, q)."""
        first, *others = self.equations.placements
        total, inverse = np.zeros((q, q)), self.middle.inverse
        for place, root in zip(others, self.roots, strict=True):
            index = np.arange(place.span.start, place.span.stop).reshape(place.slots, -1)
            # root' Z'WZ root is I less the inverse of the middle.
            scaled = (np.eye(len(root)) - inverse(index[:, :, None], index[:, None, :])).sum(axis=0)
            back = np.linalg.inv(root)
            total[np.ix_(place.columns, place.columns)] = back.T @ scaled @ back
        grams, kinds, width = self.equations.grams, self.equations.kinds, len(first.columns)
        kept = np.eye(width) - grams @ self.e1
        linked = _block_diagonal(kept[kinds]) @ self.equations.a12 @ self.root
        of_first = np.tensordot(np.bincount(kinds), kept @ grams, 1)
        for a, b in itertools.combinations_with_replacement(range(width), 2):
            product = (sparse.csr_array(linked[a::width].T) @ linked[b::width]).tocoo()
            of_first[a, b] -= product.data @ inverse(product.row, product.col)
            of_first[b, a] = of_first[a, b]
        total[np.ix_(first.columns, first.columns)] = of_first
        return total


class LargeFactors(SeveralFactors):
    """The gradient is exact. The curvature is the average information, which needs only solves."""

    make_equations, has_exact_curvature = SparseEquations, False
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
            products[:, at[0], at[1]] = by_level.T @ by_level.transpose(2, 0, 1)
            along = np.tensordot(by_level[..., -1], directions[0][:, at[0], at[1]].T, 1)
            (first, others)[place.side][0, 0, place.span] = along.reshape(-1, along.shape[2])
        moved = first, others
        sums = equations.multiply(moved)
        weighted = pair_inner(moved, sums) - pair_inner(sums, factorised.solve(sums))
        fitted = pair_inner(scores, moved)  # what x and the residual's own scale take from it
        products *= weights[0, :, None, None]
        expected = factorised.information(q) - products[:-1].sum(axis=0)
        return expected[None], products[-1:], df * (weighted - transpose(fitted) @ fitted)
