"""Each cluster's contribution to the score, from the moments. The one implementation of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import spill
from ..arrays import Array, apply_per_cluster, row_times, transpose, whitener
from ..covariance.moments import Moments

BY_OUTCOME = ("outcomes", "residual", "nuisance", "distance", "shares", "unit", "shape")
BY_SHAPE = ("information", "leak")
_NO_LEAK = 1e-20
_MOST_TURNED = 16  # columns; for more, an eigenproblem per outcome costs more than it saves


@dataclass(frozen=True)
class Scores:
    """One hypothesis about K columns, for several outcomes.

    With b the tested columns and U the others, both orthonormal in the W metric, and r the
    residual at the full model's estimate:

    - `residual` (outcomes, clusters, K) is b_j' r_j;
    - `nuisance` (outcomes, clusters, others) is U_j' r_j; only the sandwich keeps its columns;
    - `distance` (outcomes, K) leads from the null to that estimate, in units of b;
    - `information` (shapes, clusters, K, K) is b_j' b_j;
    - `leak` (shapes, clusters, K, others) is b_j' U_j;
    - `shape` (outcomes,) indexes those two, which outcomes with the same W share;
    - `unit` (outcomes,) converts `distance` to the coefficient's units when K = 1.

    The sandwich of two flipped factors keeps their levels apart, as two `sides` of the clusters,
    and `shares` (outcomes, sides, K, K) splits the distance between them. Otherwise there is one
    side, with all of it.
    """

    outcomes: Array
    residual: Array
    nuisance: Array
    distance: Array
    unit: Array
    shape: Array
    information: Array
    leak: Array
    shares: Array
    sides: tuple[slice, ...] = (slice(None),)

    @property
    def width(self) -> int:
        """K, the number of tested columns."""
        return int(self.residual.shape[2])

    def shaped(self, by_shape: Array, rows: Array | slice) -> Array:
        """Pick `information` or `leak` for some outcomes: (rows or 1, clusters, K, .)."""
        return by_shape if len(by_shape) == 1 else spill.take(by_shape, self.shape[rows])

    def contributions(self, rows: Array | slice = slice(None)) -> Array:
        """Give the paper's zeta_j, at the null: (rows, clusters, K)."""
        information, zeta = self.shaped(self.information, rows), spill.take(self.residual, rows)
        for index, side in enumerate(self.sides):
            own_distance = (self.shares[rows, index] * self.distance[rows, None, :]).sum(axis=2)
            for column in range(self.width):
                step = own_distance[:, column, None, None]
                zeta[:, side] += information[:, side, :, column] * step
        return zeta

    def slopes(self, rows: Array) -> Array:
        """For K = 1, give each zeta_j's change per unit of distance: (rows, clusters)."""
        information = spill.take(self.information, self.shape[rows])[:, :, 0, 0]
        for index, side in enumerate(self.sides):
            information[:, side] *= self.shares[rows, index, 0]
        return information

    def take(self, rows: Array | slice) -> Scores:
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_OUTCOME})


def gls_step(moments: Moments) -> Array:
    """Give G^-1 h, the step from least squares to the full model's estimate: (fits, p)."""
    return _solve(moments.total, moments.cross.sum(axis=1))


def _solve(total: Array, vectors: Array) -> Array:
    if len(total) == 1:
        return np.linalg.solve(total[0], vectors.T).T
    return np.linalg.solve(total, vectors[:, :, None])[..., 0]


def influence(moments: Moments, step: Array) -> Array:
    """Give G^-1 (h_j - G_j step), each cluster's pull on the estimate: (fits, clusters, p)."""
    at_estimate = moments.cross - moments.times(step[:, :, None])[..., 0]
    return at_estimate @ np.linalg.inv(moments.total)


def sandwich_variance(pulls: Array, n_clusters: int) -> Array:
    """Give N / (N - 1) times the sum of the clusters' squared pulls (fits, clusters)."""
    return np.asarray(np.square(pulls).sum(axis=1) * n_clusters / (n_clusters - 1))


@dataclass(frozen=True)
class Axes:
    """Coefficients that give a hypothesis's columns [U, b], orthonormal in the W metric.

    `others` is (fits or 1, p, others) and `tested` (fits or 1, p, K).
    """

    others: Array
    tested: Array

    @property
    def both(self) -> Array:
        return np.concatenate([self.others, self.tested], axis=2)


def find_axes(moments: Moments, rows: Array, basis: Array) -> Axes:
    """Orthonormalise `basis`, whose free directions come first, for `rows` (fits or 1, K, p)."""
    k = rows.shape[1]
    whitened = basis @ transpose(whitener(transpose(basis) @ moments.total @ basis)[0])
    if k == 1:  # so that a positive score means a coefficient above its null
        whitened[:, :, -1] *= np.sign(rows @ whitened[:, :, -1:])[:, 0]
    return Axes(whitened[:, :, :-k], whitened[:, :, -k:])


def score(moments: Moments, axes: Axes, *, rows: Array, shift: Array, outcomes: Array) -> Scores:
    """Compute the scores for the hypothesis that fixes `rows` (fits or 1, K, p).

    `shift` (fits, p) leads from the null to the least-squares estimate.
    """
    k, count, both = rows.shape[1], len(outcomes), axes.both
    tested_gram = transpose(moments.times(axes.tested))
    overlap = apply_per_cluster(tested_gram, both)  # b_j' [U_j, b_j]: (shapes, clusters, K, p)
    step_to_gls = transpose(both) @ moments.cross.sum(axis=1)[:, :, None]  # (fits, p, 1)
    score_at_start = apply_per_cluster(moments.cross[:, :, None], axes.tested)[
        :, :, 0
    ]  # (fits, clusters, K)
    explained = apply_per_cluster(overlap, step_to_gls)[..., 0]
    fixed = np.linalg.qr(transpose(rows))[0]  # spans the rows, and is well conditioned
    from_null = row_times(shift, fixed)[:, :, None]
    step_from_null = np.linalg.inv(transpose(fixed) @ axes.tested) @ from_null
    return Scores(
        outcomes=outcomes,
        residual=score_at_start - explained,
        nuisance=np.empty((*explained.shape[:2], 0)),
        distance=(step_to_gls[:, -k:] + step_from_null)[..., 0],
        unit=np.broadcast_to(np.abs(rows[:, :1] @ axes.tested[:, :, -1:])[:, 0, 0], count),
        shape=np.arange(count) % len(both),
        information=overlap[..., -k:],
        leak=overlap[..., :-k],
        shares=np.broadcast_to(np.eye(k), (count, 1, k, k)),
    )


def with_nuisance(scores: Scores, moments: Moments, axes: Axes) -> Scores:
    """Add U_j' r_j, which the sandwich needs to refit each flip."""
    both = axes.both  # G^-1 is both both'
    explained = moments.times(both @ (transpose(both) @ moments.cross.sum(axis=1)[..., None]))
    return replace(scores, nuisance=(moments.cross - explained[..., 0]) @ axes.others)


def without_idle_columns(scores: Scores, shared: bool) -> Scores:
    """Turn U so that the leak fills as few columns as it can; each costs two flip products."""
    leak = scores.leak.reshape(len(scores.leak), -1, scores.leak.shape[3] or 1)
    if not leak.size or (not shared and leak.shape[2] > _MOST_TURNED):
        return scores
    sizes, turn = np.linalg.eigh(transpose(leak) @ leak)  # rising
    turn = turn[:, :, (sizes > np.maximum(1e-15 * sizes[:, -1:], _NO_LEAK)).any(axis=0)]
    return replace(
        scores, leak=apply_per_cluster(scores.leak, turn), nuisance=scores.nuisance @ turn
    )
