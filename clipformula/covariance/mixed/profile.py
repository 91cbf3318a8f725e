"""Pieces of the profiled (restricted) likelihood that all the mixed-model solvers share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from ...tools.arrays import Array, transpose
from ..moments import Moments
from ..reduction import Reduced
from ..working import Block, MeanModels


def column_factors(blocks: Sequence[Block]) -> Array:
    """Give the factor that each column of z belongs to."""
    return np.concatenate([np.full(block.width, block.factor) for block in blocks])


@dataclass
class Point:
    """The criterion `value` and residual `variance` of each fit at one relative covariance S.

    The gradient in S is `expected - observed`, each (fits, q, q). `curvature` (fits, k, k) holds
    the second derivatives along the k directions that were asked for.
    """

    value: Array
    variance: Array
    expected: Array
    observed: Array
    curvature: Array


class Objective(Protocol):
    def __call__(self, index: Array, root: Array, directions: Array) -> Point:
        """Evaluate the fits `index` at S = root root'; `directions` is (fits, k, q, q)."""


class Solver(Protocol):
    """`largest_root` bounds the ratio of random to residual SD that it can handle.

    The search stops when a step promises less than `tolerance`.
    """

    cost: int
    largest_root: float
    tolerance: float
    has_exact_curvature: bool

    def objective(self, fits: MeanModels, reml: bool) -> Objective: ...

    def moments(self, outcomes: Array, root: Array, memo: dict[str, Any]) -> Moments: ...

    def with_outcomes(self, data: Reduced) -> Self: ...

    def effects(self, outcome: int, root: Array, step: Array) -> Array:
        """Give S Z' W r as (the most levels, q), for r after a `step` from least squares."""

    def totals(self, outcomes: Array, root: Array) -> Array:
        """Give x'W [x, residual] over all rows: (fits, p, p + 1)."""


def column_weights(df: Array, width: int, reml: bool) -> Array:
    """Weigh the W-orthonormal columns [x, residual] as the criterion's derivatives do."""
    weights = np.full((len(df), width), float(reml))
    weights[:, -1] = df
    return weights


def pair_sums(left: Array, right: Array) -> Array:
    """Sum left[a, c] right[b, d] over n: two (fits, a, c, n) give (fits, a, b, c, d)."""
    count, a, c, n = left.shape
    sums = left.reshape(count, a * c, n) @ transpose(right.reshape(count, a * c, n))
    return sums.reshape(count, a, c, a, c).transpose(0, 1, 3, 2, 4)


def derivatives(
    information: Array, products: Array, pairs: Array, weights: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Assemble the derivatives of a Point from sums over the levels.

    With K = Z'WZ and C = Z'W [x, residual]: `information` (fits, q, q) sums K's diagonal blocks,
    `products` (fits, p + 1, q, p + 1, q) sums the products of C's entries within a level, and
    `pairs` (fits, q, q, q, q) is `pair_sums` of K and 2 C diag(weights) C' - K over all blocks.
    """
    count, q = information.shape[:2]
    weighted = np.einsum("fxaxb,fx->fxab", products, weights)
    along = directions.reshape(count, -1, q * q)
    shifts = along @ products.transpose(0, 2, 4, 1, 3).reshape(count, q * q, -1)
    both = np.maximum(weights[:, :, None], weights[:, None, :]).reshape(count, 1, -1)
    curvature = along @ pairs.reshape(count, q * q, -1) @ transpose(along)
    curvature = (curvature + transpose(curvature)) / 2 - (shifts * both) @ transpose(shifts)
    return information - weighted[:, :-1].sum(axis=1), weighted[:, -1], curvature
