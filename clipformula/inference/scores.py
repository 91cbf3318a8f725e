"""Each cluster's contribution to the score, from the moments. The one implementation of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, transpose
from ..covariance.moments import Moments
from ..covariance.profile import whitener


@dataclass(frozen=True)
class Scores:
    """One hypothesis about K columns, for several outcomes.

    With b the tested columns and U the others, both orthonormal in the W metric:

    - `residual` (outcomes, clusters, K) is b_j' r_j at the full model's estimate;
    - `distance` (outcomes, K) leads from the null to that estimate, in units of b;
    - `information` (shapes, clusters, K, K) is b_j' b_j;
    - `leak` (shapes, clusters, K, others) is b_j' U_j;
    - `shape` (outcomes,) indexes those two, which outcomes with the same W share;
    - `unit` (outcomes,) converts `distance` to the coefficient's units when K = 1.
    """

    outcomes: Array
    residual: Array
    distance: Array
    unit: Array
    shape: Array
    information: Array
    leak: Array

    def contributions(self, rows: Array | slice = slice(None)) -> Array:
        """Give the paper's zeta_j, at the null: (rows, clusters, K)."""
        information = (
            self.information if len(self.information) == 1 else self.information[self.shape[rows]]
        )
        return self.residual[rows] + (information * self.distance[rows, None, None, :]).sum(axis=3)

    def take(self, rows: Array | slice) -> Scores:
        kept = ("outcomes", "residual", "distance", "unit", "shape")
        return replace(self, **{name: getattr(self, name)[rows] for name in kept})


class ScoreTable:
    """Room for a hypothesis's scores, filled block by block. Unused columns stay 0."""

    def __init__(
        self, n_outcomes: int, n_shapes: int, n_clusters: int, k: int, n_others: int
    ) -> None:
        self.n_outcomes, self.n_shapes = 0, 0
        self.room = Scores(
            outcomes=np.zeros(n_outcomes, dtype=int),
            residual=np.zeros((n_outcomes, n_clusters, k)),
            distance=np.zeros((n_outcomes, k)),
            unit=np.zeros(n_outcomes),
            shape=np.zeros(n_outcomes, dtype=int),
            information=np.zeros((n_shapes, n_clusters, k, k)),
            leak=np.zeros((n_shapes, n_clusters, k, n_others)),
        )

    def add(self, scores: Scores, same_shapes: bool) -> None:
        """Append a block; with `same_shapes`, it shares those of the block before."""
        first_shape = self.n_shapes - same_shapes * len(scores.leak)
        for name, values in vars(replace(scores, shape=scores.shape + first_shape)).items():
            start = first_shape if name in ("information", "leak") else self.n_outcomes
            place = (slice(start, start + len(values)), *map(slice, values.shape[1:]))
            getattr(self.room, name)[place] = values
        self.n_outcomes += len(scores.outcomes)
        self.n_shapes = first_shape + len(scores.leak)

    def filled(self) -> Scores | None:
        return self.room.take(slice(self.n_outcomes)) if self.n_outcomes else None


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply (fits, units, a, b) by (fits, b, c), in one product per fit."""
    product = stack.reshape(len(stack), -1, stack.shape[-1]) @ matrix
    return product.reshape(len(product), *stack.shape[1:-1], matrix.shape[-1])


def full_fit(moments: Moments) -> tuple[Array, Array]:
    """Give the step from least squares to GLS (fits, p), and each unit's influence on it."""
    inverse = np.linalg.inv(moments.gram.sum(axis=1))
    step = inverse @ moments.cross.sum(axis=1)[:, :, None]
    influence = (moments.cross - _times(moments.gram, step)[..., 0]) @ inverse
    return step[..., 0], influence


def score(
    moments: Moments, rows: Array, basis: Array, shift: Array, outcomes: Array
) -> tuple[Scores, Array]:
    """Compute the scores for the hypothesis that fixes `rows` (K, p) times the coefficients.

    `basis` (p, p) is orthonormal, with the free directions first. `shift` (fits, p) leads from
    the null to the least-squares estimate. The coefficients (fits or 1, p, K) that give the
    columns b are returned too.
    """
    k, total = len(rows), moments.gram.sum(axis=1)
    whitened = basis @ transpose(whitener(basis.T @ total @ basis)[0])
    unit = whitened[:, :, -1] @ rows[0]
    if k == 1:
        whitened[:, :, -1] *= np.sign(unit)[:, None]
    tested = whitened[:, :, -k:]
    overlap = _times(transpose(_times(moments.gram, tested)), whitened)
    step = transpose(whitened) @ moments.cross.sum(axis=1)[:, :, None]
    fixed = basis[:, -k:]
    to_least_squares = np.linalg.inv(fixed.T @ tested) @ (shift @ fixed)[:, :, None]
    count = len(outcomes)
    scores = Scores(
        outcomes=outcomes,
        residual=moments.cross @ tested - _times(overlap, step)[..., 0],
        distance=(step[:, -k:] + to_least_squares)[..., 0],
        unit=np.broadcast_to(np.abs(unit), count),
        shape=np.arange(count) % len(total),
        information=overlap[..., -k:].copy(),
        leak=overlap[..., :-k].copy(),
    )
    return scores, tested
