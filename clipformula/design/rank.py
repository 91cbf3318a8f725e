"""Orthonormalise a design from left to right, and find the columns that add nothing."""

from dataclasses import dataclass

import numpy as np

from ..tools.arrays import Array

_R_TOLERANCE = 1e-7
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Basis:
    """matrix[:, kept] = q @ r, with q (rows, rank) orthonormal; `inverse` is that of r.

    `aliases` (columns, columns - rank) spans the coefficient vectors that the matrix maps to 0.
    """

    q: Array
    r: Array
    inverse: Array
    kept: Array
    aliases: Array


def orthonormalise(matrix: Array, centred: Array | None = None) -> Basis:
    """Drop aliased columns as R's lm does, the later ones first.

    `centred` is the same design from centred variables. Judging a column by its size there
    keeps a predictor with a large offset, which R would drop.
    """
    n_rows, n_columns = matrix.shape
    sizes = np.linalg.norm(matrix, axis=0)
    spread = sizes if centred is None else np.minimum(sizes, np.linalg.norm(centred, axis=0))
    negligible = np.maximum(_R_TOLERANCE * spread, _ROUNDING * sizes)
    q = np.empty((min(n_rows, n_columns), n_rows))
    r = np.zeros((len(q), n_columns))
    kept: list[int] = []
    for index in range(n_columns):
        rank = len(kept)
        residual = matrix[:, index].copy()
        for _ in range(2):  # the second pass removes what rounding left after the first
            overlap = q[:rank] @ residual
            residual -= overlap @ q[:rank]
            r[:rank, index] += overlap
        size = np.linalg.norm(residual)
        if size > negligible[index] and rank < len(q):
            q[rank], r[rank, index] = residual / size, size
            kept.append(index)
    rank = len(kept)
    dropped = np.setdiff1d(np.arange(n_columns), kept)
    aliases = np.zeros((n_columns, len(dropped)))
    aliases[dropped, np.arange(len(dropped))] = 1
    inverse = np.linalg.inv(r[:rank, kept])
    if len(dropped) and rank:
        weights = inverse @ r[:rank, dropped]
        own_size = 1 / np.linalg.norm(inverse, axis=1)
        matters = np.abs(weights) * own_size[:, None] > negligible[dropped]
        aliases[kept] = np.where(matters, -weights, 0)
    return Basis(q[:rank].T, r[:rank, kept], inverse, np.array(kept, dtype=int), aliases)
