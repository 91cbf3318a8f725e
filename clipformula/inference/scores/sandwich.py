"""The sandwich score: each flip is studentized by the cluster sandwich of its own refit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...covariance.crossed.moments import CrossedMoments
from ...covariance.moments import Axes, ClusterMoments
from ...tools import spill
from ...tools.arrays import Array, apply_per_cluster, spans, transpose
from ..contributions import Scores
from ..flips import Flips
from ..intervals import QuadraticLimits
from ..statistic import (
    NO_VARIANCE,
    STATISTIC_ENTRIES,
    Limits,
    Ratio,
    SignedStatistic,
    Statistic,
    sandwich_t,
    studentizer,
)
from .score import Score, Scored
from .two_way_sandwich import pool_sandwich

_RIDGE = 1e-13
_CACHE_ENTRIES = 1 << 16
_MOST_BY_PRODUCTS = 5
_NO_LEAK = 1e-20
_MOST_TURNED = 16  # columns; for more, an eigenproblem per outcome costs more than it saves


class SandwichScore(Score):
    name, refits, keeps_shapes = "sandwich", True, True

    def of_one_factor(self, scores: Scores, moments: ClusterMoments, axes: Axes) -> Scores:
        return _without_idle_columns(replace(scores, nuisance=moments.pulls @ axes.others))

    def of_two_factors(self, scores: Scores, moments: CrossedMoments, axes: Axes) -> Scored:
        scored = pool_sandwich(scores, *moments.held_out_sums(axes))
        return replace(scored, scores=_without_idle_columns(scored.scores))

    def statistic(self, scores: Scores, flips: Flips) -> SignedStatistic:
        return Sandwich(scores, flips)

    def joint_statistic(self, scores: Scores, flips: Flips) -> Statistic:
        return JointSandwich(scores, flips)


def _without_idle_columns(scores: Scores) -> Scores:
    """Turn U so that the leak fills as few columns as it can; each costs two flip products."""
    leak = scores.leak.reshape(len(scores.leak), -1, scores.leak.shape[3] or 1)
    if not leak.size or (len(leak) > 1 and leak.shape[2] > _MOST_TURNED):
        return scores
    sizes, turn = np.linalg.eigh(transpose(leak) @ leak)  # rising
    turn = turn[:, :, (sizes > np.maximum(1e-15 * sizes[:, -1:], _NO_LEAK)).any(axis=0)]
    return replace(
        scores, leak=apply_per_cluster(scores.leak, turn), nuisance=scores.nuisance @ turn
    )


@dataclass(frozen=True)
class _Side:
    """One flipped factor's `clusters`. With Q = [U, b] and r the residual at the null:

    `pull` (rows, clusters, p) is Q_j' r_j, `zeta` (rows, clusters, K) is b_j' r_j, and `overlap`
    (rows or 1, clusters, K, p) is A_j = b_j' Q_j.
    """

    clusters: slice
    pull: Array
    zeta: Array
    overlap: Array

    def partners(self) -> Array:
        """For a <= b, give A_a' A_b Q_j' r_j - zeta_ja A_jb - zeta_jb A_ja.

        The result is (pairs, rows, clusters, p).
        """
        zeta, overlap = np.moveaxis(self.zeta, 2, 0), np.moveaxis(self.overlap, 2, 0)
        a, b = np.triu_indices(len(zeta))
        partners = self.pull @ (transpose(overlap[a]) @ overlap[b])
        partners -= zeta[a, ..., None] * overlap[b]
        partners -= zeta[b, ..., None] * overlap[a]
        return partners

    def errors(self) -> Array:
        """For K = 1, give the weight of each s_i in each e_j: (rows, i, j)."""
        return np.asarray(
            self.zeta * np.eye(self.zeta.shape[1]) - self.pull @ transpose(self.overlap[:, :, 0])
        )

    def on(self, axes: Array) -> _Side:
        """Measure the tested columns along other `axes` (rows, K, K)."""
        overlap = transpose(apply_per_cluster(transpose(self.overlap), axes))
        return _Side(self.clusters, self.pull, self.zeta @ axes, overlap)


def _sides(scores: Scores, rows: Array, distance: Array) -> Iterator[_Side]:
    """Put the null at `distance` (rows, K) from the estimate."""
    overlap = np.concatenate(
        [scores.shaped(scores.leak, rows), scores.shaped(scores.information, rows)], axis=3
    )
    at_estimate = np.concatenate(
        [spill.take(sums, rows) for sums in (scores.nuisance, scores.residual)], axis=2
    )
    for index, side in enumerate(scores.sides):
        own_distance = (scores.shares[rows, index] * distance[:, None, :]).sum(axis=2)
        moved = (overlap[:, side] * own_distance[:, None, :, None]).sum(axis=2)
        pull = at_estimate[:, side] + moved
        yield _Side(side, pull, pull[:, :, -scores.width :], overlap[:, side])


def concentration(scores: Scores, rows: Array) -> Array:
    """Give c = sum |b_j' b_j|^2 / K as (rows or 1, 1); it is 1 / N for N equal clusters.

    Of two flipped factors the larger c is taken. Weighing them by their estimated shares would
    favour the very outcomes whose variance came out too small.
    """
    information = scores.shaped(scores.information, rows)
    by_cluster = np.square(information).sum(axis=(2, 3))
    squares = np.max([by_cluster[:, side].sum(axis=1) for side in scores.sides], axis=0)
    # The trace is K, and leaves out the columns that an outcome cannot estimate.
    k = np.einsum("mjkk->m", information[:, scores.sides[0]])
    return np.asarray(squares / k)[:, None]


class Sandwich(SignedStatistic):
    """T(s) for one column."""

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        return self.values_at(self.scores.distance[rows], rows, flips)

    def at_estimates(self, rows: Array) -> Array:
        return self.values_at(np.zeros((len(rows), 1)), rows)

    def concentration(self, rows: Array) -> Array:
        return concentration(self.scores, rows)

    def limits(self, rows: Array, two_sided: bool, rank: int) -> Limits:
        return QuadraticLimits(self, partial(self.refit, rows=rows), rows, two_sided, rank)

    def values_at(self, distance: Array, rows: Array, flips: slice = slice(None)) -> Array:
        """Give T(s) (rows, flips) with the null at `distance` (rows, 1) from the estimate."""
        total, variance, size = self.refit(distance, rows, flips)
        c = concentration(self.scores, rows)
        return self.corrected(sandwich_t(total, variance, c, NO_VARIANCE * size), c, rows, flips)

    def ratio(self, rows: Array) -> Ratio | None:
        zeta = self.scores.contributions(rows)[..., 0]
        sides = list(_sides(self.scores, rows, self.scores.distance[rows]))
        size, c = np.square(zeta).sum(axis=1), concentration(self.scores, rows)[:, 0]
        # With few clusters for the columns, the e_j themselves take fewer sums than D expanded.
        direct = zeta.shape[1] < 2 * len(sides) * sides[0].pull.shape[2]
        left, right, ranges = [], [], []
        for side in sides:
            start, stop, _ = side.clusters.indices(zeta.shape[1])
            padding = ((0, 0), (0, 0), (start, zeta.shape[1] - stop))
            left.append(np.pad(np.moveaxis(side.errors() if direct else side.pull, 2, 0), padding))
            right.append(
                left[-1][:0] if direct else np.pad(np.moveaxis(side.partners()[0], 2, 0), padding)
            )
            ranges += [(start, stop)] * len(left[-1])
        return Ratio(
            zeta,
            np.concatenate(left),
            np.concatenate(right),
            np.array(ranges),
            np.ones(len(self.flips)),
            sign=1.0,
            base=0.0 if direct else size,
            c=c,
            least=NO_VARIANCE * size,
        )

    def refit(
        self, distance: Array, rows: Array, flips: slice = slice(None)
    ) -> tuple[Array, Array, Array]:
        """Give each flip's S(s) and D(s), both (rows, flips), and sum zeta_j^2 (rows, 1)."""
        sides = list(_sides(self.scores, rows, distance))
        refit = _refit_by_products if self.flips.count(flips) > 1 else _refit_by_clusters
        total, variance = refit(sides, self.flips, flips)
        size = sum(np.square(side.pull[:, :, -1]).sum(axis=1, keepdims=True) for side in sides)
        return total[0], variance[0, 0], np.asarray(size)


class JointSandwich(Statistic):
    """Q(s) = S(s)' (D(s) + c S(s) S(s)')^+ S(s), which is w / (1 + c w), for several columns."""

    def concentration(self, rows: Array) -> Array:
        return concentration(self.scores, rows)

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        chosen, k = range(len(self.flips))[flips], self.scores.width
        values = np.empty((len(rows), len(chosen)))
        per_flip = k * k if k <= _MOST_BY_PRODUCTS else self.scores.residual[0].size
        for some in spans(len(rows), STATISTIC_ENTRIES // (per_flip * len(chosen))):
            for part in spans(len(chosen), STATISTIC_ENTRIES // per_flip):
                some_flips = chosen[part]
                values[some, part] = self._block(
                    rows[some], slice(some_flips.start, some_flips.stop)
                )
        return values

    def _block(self, rows: Array, flips: slice) -> Array:
        k = self.scores.width
        # Q is the same on any axes of the K columns, and these are well conditioned.
        axes = studentizer(self.scores.contributions(rows))
        sides = [side.on(axes) for side in _sides(self.scores, rows, self.scores.distance[rows])]
        refit = _refit_by_products if k <= _MOST_BY_PRODUCTS else _refit_by_clusters
        total, variance = refit(sides, self.flips, flips)
        variance += concentration(self.scores, rows) * total * total[:, None]
        return quadratic_form(variance, total)


def _refit_by_products(sides: list[_Side], flips: Flips, chosen: slice) -> tuple[Array, Array]:
    """Give S(s) (K, rows, flips) and D(s) (K, K, rows, flips), with D multiplied out:

    D_ab(s) = sum zeta_ja zeta_jb + g(s)' sum s_j partner_jab
    """
    n_rows, _, k = sides[0].zeta.shape
    total = np.zeros((k, n_rows, flips.count(chosen)))
    variance = np.zeros((k, *total.shape))
    first, second = np.triu_indices(k)
    for side in sides:
        zeta = np.moveaxis(side.zeta, 2, 0)
        # (p, 1 + pairs, rows, clusters)
        by_column = np.moveaxis(np.concatenate([side.pull[None], side.partners()]), 3, 0)
        at_once = max(_CACHE_ENTRIES // (len(first) * total.shape[2]), 16)
        for part in spans(n_rows, at_once):
            for columns in spans(len(by_column), at_once // (part.stop - part.start)):
                for g, *partners in flips.sums(by_column[columns, :, part], chosen, side.clusters):
                    for a, b, h in zip(first, second, partners, strict=True):
                        variance[a, b, part] += np.multiply(g, h, out=h)
            # One column's S is the last g, which spares a pass over the flips.
            total[:, part] += g if k == 1 else flips.sums(zeta[:, part], chosen, side.clusters)
        variance += np.einsum("amj,bmj->abm", zeta, zeta)[..., None]
    variance[second, first] = variance[first, second]
    return total, variance


def _refit_by_clusters(sides: list[_Side], flips: Flips, chosen: slice) -> tuple[Array, Array]:
    """The same from e_j = s_j zeta_j - A_j g(s) itself, which is cheaper for many columns
    or one flip.
    """
    n_rows, _, k = sides[0].zeta.shape
    total = np.zeros((n_rows, flips.count(chosen), k))
    variance = np.zeros((*total.shape, k))
    for side in sides:
        signs = flips.signs[side.clusters, chosen].T.astype(float)  # (flips, clusters)
        overlap = side.overlap.transpose(0, 3, 2, 1)  # (rows, p, K, clusters)
        fitted = signs @ side.pull @ overlap.reshape(*overlap.shape[:2], -1)
        errors = transpose(side.zeta)[:, None] * signs[:, None]  # (rows, flips, K, clusters)
        errors -= fitted.reshape(errors.shape)
        variance += errors @ transpose(errors)
        total += signs @ side.zeta
    return np.moveaxis(total, 2, 0), np.moveaxis(variance, (2, 3), (0, 1))


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """Give v' M^-1 v for M (K, K, ...) and v (K, ...), scaled so that M is near I.

    Both are overwritten. Directions in which M and v vanish add nothing.
    """
    k = len(vector)
    if k > _MOST_BY_PRODUCTS:
        matrix, vector = np.moveaxis(matrix, (0, 1), (-2, -1)), np.moveaxis(vector, 0, -1)
        solved = np.linalg.solve(matrix + _RIDGE * np.eye(k), vector[..., None])[..., 0]
        return np.asarray((solved * vector).sum(axis=-1))
    value = np.zeros(vector.shape[1:])
    for row in range(k):  # Gaussian elimination, on all the flips at once
        pivot = np.maximum(matrix[row, row], 0) + _RIDGE
        value += np.square(vector[row]) / pivot
        below = matrix[row + 1 :, row] / pivot
        vector[row + 1 :] -= below * vector[row]
        matrix[row + 1 :, row + 1 :] -= below[:, None] * matrix[row, row + 1 :]
    return value
