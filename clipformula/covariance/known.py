"""A known covariance: rows times its symmetric inverse root are independent."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from ..errors import ClipError
from ..tools.arrays import Array, Groups, transpose
from .inverse_root import inverse_root_rule

_LARGEST_DENSE_BLOCK = 3000


class InverseRoot:
    """Multiplies by V^-1/2, block by block. `describe` names a block, from its rows, in errors."""

    def __init__(self, matrix: sparse.csr_array, describe: Callable[[Array], str]) -> None:
        self.describe = describe
        labels = connected_components(matrix != 0, directed=False)[1]
        self.dense: list[tuple[Array, Array]] = []
        self.large: list[tuple[Array, Callable[[Array], Array]]] = []
        for _, rows in Groups(labels).stacks:
            size = rows.shape[1]
            part = matrix[rows.ravel()][:, rows.ravel()].tocoo()
            if size > _LARGEST_DENSE_BLOCK and part.nnz < 0.05 * size * rows.size:
                self.large += [
                    (members, self._sparse_root(matrix[members][:, members], members))
                    for members in rows
                ]
            else:
                blocks = np.zeros((len(rows), size, size))
                np.add.at(blocks, (part.row // size, part.row % size, part.col % size), part.data)
                self.dense.append((rows, self._dense_roots(blocks, rows)))

    def __call__(self, values: Array) -> Array:
        result = np.empty(values.shape)
        for rows, roots in self.dense:
            result[rows] = roots @ values[rows]
        for rows, root in self.large:
            result[rows] = root(values[rows])
        return result

    def _require(self, holds: ArrayLike, rows: Array, quality: str) -> None:
        if not np.all(holds):
            block = np.atleast_2d(rows)[np.argmin(holds)]
            raise ClipError(
                f"{self.describe(block)} is not {quality}. V= must be a symmetric positive "
                "definite covariance (not its inverse or a factor of it)."
            )

    def _dense_roots(self, blocks: Array, rows: Array) -> Array:
        self._require(np.isfinite(blocks).all(axis=(1, 2)), rows, "finite")
        asymmetry = np.abs(blocks - transpose(blocks)).max(axis=(1, 2))
        self._require(asymmetry <= 1e-8 * np.abs(blocks).max(axis=(1, 2)), rows, "symmetric")
        values, vectors = np.linalg.eigh(blocks)
        self._require(values[:, 0] > 1e-13 * np.abs(values[:, -1]), rows, "positive definite")
        return vectors / np.sqrt(values)[:, None, :] @ transpose(vectors)

    def _sparse_root(self, block: sparse.csr_array, rows: Array) -> Callable[[Array], Array]:
        self._require(bool(np.isfinite(block.data).all()), rows, "finite")
        largest = abs(block).sum(axis=1).max()
        self._require(abs(block - block.T).max() <= 1e-8 * largest, rows, "symmetric")

        def factorise(shift: float) -> sparse.linalg.SuperLU:
            shifted = sparse.csc_array(block + shift * sparse.eye_array(len(rows)))
            return splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

        # Without pivoting, the pivots have the signs of the eigenvalues.
        try:
            factor = factorise(0.0)
            definite = (
                np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > 0
            )
        except RuntimeError:
            definite = False
        self._require(definite, rows, "positive definite")
        inverse = LinearOperator(block.shape, factor.solve, dtype=float)
        start = np.random.default_rng(0).normal(size=len(rows))
        smallest = 0.5 / eigsh(inverse, k=1, v0=start, tol=1e-2, return_eigenvectors=False)[0]
        shifts, weights = inverse_root_rule(np.array([largest / smallest]))
        return lambda values: (
            np.sqrt(smallest)
            * sum(
                weight * factorise(smallest * shift).solve(values)
                for shift, weight in zip(shifts[:, 0], weights[:, 0], strict=True)
            )
        )
