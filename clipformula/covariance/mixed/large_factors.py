"""Random effects on crossed factors with thousands of levels, one fit at a time.

As in blocked.py the factor with most columns is eliminated level by level, but what links it to
the others stays sparse. Only the others' own system is dense. Pairs have a single part.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse.linalg import splu

from ...tools.arrays import Array, transpose
from ...tools.caching import cached_property
from ..reduction import Reduced
from ..working import ONE_AT_A_TIME
from .blocked import Equations, Pair, shrinker
from .several_factors import SeveralFactors, pair_inner

# The derivatives divide by the root, so it is kept this far from singular.
_SMALLEST_SCALE = 1e-6
_SPARSE = 0.03


class SparseEquations(Equations):
    splits_into_parts = False

    @property
    def size(self) -> int:
        return self.widths[1] ** 2

    @property
    def peak_entries(self) -> int:
        return 3 * self.size

    def _link(self, side: int) -> sparse.csr_array:
        return sparse.csr_array(self.z[side].T @ self.z[1])

    def multiply(self, effects: Pair) -> Pair:
        return self.gather(transpose(self.spread(effects)))

    def factorise(self, root: Array) -> SparseFactorisation:
        (single,) = root
        return SparseFactorisation(self, single)


def _block_diagonal(blocks: Array) -> sparse.csr_array:
    index = np.arange(len(blocks) + 1)
    return sparse.csr_array(sparse.bsr_array((np.ascontiguousarray(blocks), index[:-1], index)))


def _invertible(root: Array) -> Array:
    axes, scales, _ = np.linalg.svd(root)
    return np.asarray(axes * np.maximum(scales, _SMALLEST_SCALE))


class SparseFactorisation:
    """For V = I + Z S Z' with S = root root': log|V|, and V^-1 = I - Z E Z' through `solve`."""

    def __init__(self, equations: SparseEquations, root: Array) -> None:
        self.equations = equations
        first, *others = equations.placements
        self.e1, log_first = shrinker(first.covariance_root(root), equations.a11[0])
        self.first_inverse = _block_diagonal(self.e1)
        self.coupling = self.first_inverse @ equations.a12
        self.roots = [_invertible(place.covariance_root(root)) for place in others]
        tiled = [
            np.tile(square, (p.slots, 1, 1)) for square, p in zip(self.roots, others, strict=True)
        ]
        self.root = sparse.block_diag(list(map(_block_diagonal, tiled)), format="csr")
        scaled = equations.a12 @ self.root
        middle = self.root.T @ equations.a22 @ self.root + sparse.eye_array(scaled.shape[1])
        self.middle = middle - sparse.csr_array(scaled.T) @ (self.first_inverse @ scaled)
        self.log_first = log_first.sum()

    @cached_property
    def _dense(self) -> tuple[Array, bool]:
        return cho_factor(
            self.middle.toarray(order="F"), True, overwrite_a=True, check_finite=False
        )

    @cached_property
    def _solve_middle(self) -> Callable[[Array], Array]:
        """Nearly nested factors leave the middle sparse, and a minimum-degree order keeps it so."""
        if self.middle.nnz < _SPARSE * self.equations.size and "_dense" not in vars(self):
            options = {"SymmetricMode": True}
            return splu(sparse.csc_array(self.middle), "MMD_AT_PLUS_A", 0.0, options=options).solve
        return partial(cho_solve, self._dense, check_finite=False)

    @property
    def log_determinant(self) -> Array:
        return np.array([self.log_first + 2 * np.log(self._dense[0].diagonal()).sum()])

    def solve(self, sums: Pair) -> Pair:
        first, others = (side[0, 0] for side in sums)
        right = self.root.T @ (others - self.coupling.T @ first)
        solved = self.root @ self._solve_middle(right)
        return (self.first_inverse @ first - self.coupling @ solved)[None, None], solved[None, None]

    def information(self, q: int) -> Array:
        """Sum the diagonal blocks of Z'WZ over each factor's levels: (q, q)."""
        first, *others = self.equations.placements
        lower = lapack.dpotri(self._dense[0], lower=True)[0]

        def inverse(rows: Array, columns: Array) -> Array:
            return np.asarray(lower[np.maximum(rows, columns), np.minimum(rows, columns)])

        total = np.zeros((q, q))
        for place, root in zip(others, self.roots, strict=True):
            index = np.arange(place.span.start, place.span.stop).reshape(place.slots, -1)
            # root' Z'WZ root is I less the inverse of the middle.
            scaled = (np.eye(len(root)) - inverse(index[:, :, None], index[:, None, :])).sum(axis=0)
            back = np.linalg.inv(root)
            total[np.ix_(place.columns, place.columns)] = back.T @ scaled @ back
        a11, width = self.equations.a11[0], len(first.columns)
        linked = _block_diagonal(np.eye(width) - a11 @ self.e1) @ self.equations.a12 @ self.root
        of_first = (a11 - a11 @ self.e1 @ a11).sum(axis=0)
        for a, b in itertools.product(range(width), repeat=2):
            product = (sparse.csr_array(linked[a::width].T) @ linked[b::width]).tocoo()
            of_first[a, b] -= product.data @ inverse(product.row, product.col)
        total[np.ix_(first.columns, first.columns)] = of_first
        return total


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
