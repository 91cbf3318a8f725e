"""The standardized score, which is remmm's."""

import numpy as np

from ...covariance.crossed.moments import CrossedMoments
from ...covariance.moments import Axes, ClusterMoments
from ...tools import spill
from ...tools.arrays import Array, spans, transpose
from ...tools.caching import cached_property
from ..contributions import Scores
from ..flips import Flips
from ..intervals import LinearLimits
from ..statistic import (
    NO_VARIANCE,
    STATISTIC_ENTRIES,
    Limits,
    Ratio,
    SignedStatistic,
    Statistic,
    studentizer,
)
from .score import Score, Scored
from .two_way_standardized import pool_standardized

_SERIES_LIMIT = 0.3


class StandardizedScore(Score):
    name = "standardized"

    def of_one_factor(self, scores: Scores, moments: ClusterMoments, axes: Axes) -> Scores:
        return scores

    def of_two_factors(self, scores: Scores, moments: CrossedMoments, axes: Axes) -> Scored:
        return pool_standardized(scores, *moments.cleared_sums(axes))

    def statistic(self, scores: Scores, flips: Flips) -> SignedStatistic:
        return Standardized(scores, flips)

    def joint_statistic(self, scores: Scores, flips: Flips) -> Statistic:
        return JointStandardized(scores, flips)


class Standardized(SignedStatistic):
    """T(s) = sum s_j zeta_j / sqrt(v(s) sum zeta_j^2), for one column."""

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        return self.rescaled_sums(self.scores.contributions(rows)[..., 0], rows, flips)

    def at_estimates(self, rows: Array) -> Array:
        return self.rescaled_sums(spill.take(self.scores.residual, rows)[..., 0], rows)

    def limits(self, rows: Array, two_sided: bool, rank: int) -> Limits:
        residual, slopes = spill.take(self.scores.residual, rows)[..., 0], self.scores.slopes(rows)
        correction = self.correction(rows) if self.scores.leak.size else 1.0
        a, b = (self.flips.sums(values) * correction for values in (residual, slopes))
        return LinearLimits(residual, slopes, a, b, two_sided, rank)

    def rescaled_sums(self, zeta: Array, rows: Array, flips: slice = slice(None)) -> Array:
        """Give T(s) (rows, flips) for any contributions (rows, clusters)."""
        length = np.maximum(np.linalg.norm(zeta, axis=1, keepdims=True), 1e-300)
        values = self.flips.sums(zeta / length, flips)
        if self.scores.leak.size:
            values *= self.correction(rows, flips)
        return values

    def ratio(self, rows: Array) -> Ratio | None:
        zeta = self.scores.contributions(rows)[..., 0]
        zeta /= np.linalg.norm(zeta, axis=1, keepdims=True)
        leak = self.scores.shaped(self.scores.leak, rows)[:, :, 0].transpose(2, 0, 1)
        shared = np.ones(len(self.flips))
        if len(self.scores.leak) == 1:
            shared, leak = np.square(self._shared_correction[0]), leak[:0]
        return Ratio(zeta, leak, leak[:0], np.tile([0, zeta.shape[1]], (len(leak), 1)), shared)

    def correction(self, rows: Array, flips: slice = slice(None)) -> Array:
        """Give v(s)^-1/2 as (rows or 1, flips), once for outcomes that share their weights."""
        if len(self.scores.leak) == 1:
            return self._shared_correction[:, flips]
        shapes, back = np.unique(self.scores.shape[rows], return_inverse=True)
        if len(shapes) == len(rows):
            return self._correction(self.scores.shape[rows], flips)
        return self._correction(shapes, flips)[back]

    @cached_property
    def _shared_correction(self) -> Array:
        return self._correction(np.zeros(1, dtype=int), slice(None))

    def _correction(self, shapes: Array, flips: slice) -> Array:
        """v(s) = 1 - |sum s_j b_j' U_j|^2; the correction is 0 where v(s) is."""
        leak = spill.take(self.scores.leak, shapes)[:, :, 0]
        leak = leak.transpose(2, 0, 1)  # (others, shapes, clusters)
        variance = np.ones((len(shapes), self.flips.count(flips)))
        for others in spans(len(leak), STATISTIC_ENTRIES // variance.size):
            lost = self.flips.sums(leak[others], flips)  # (others, shapes, flips)
            variance -= np.einsum("zms,zms->ms", lost, lost)
        if variance.min() <= NO_VARIANCE:
            variance[variance <= NO_VARIANCE] = np.inf
        return np.reciprocal(np.sqrt(variance, out=variance), out=variance)


class JointStandardized(Statistic):
    """Q(s) = t(s)' (sum zeta_j zeta_j')^+ t(s), for several columns."""

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        at_once = STATISTIC_ENTRIES // (self.flips.count(flips) * self.scores.width**2)
        return np.concatenate([self._block(rows[p], flips) for p in spans(len(rows), at_once)])

    def _block(self, rows: Array, flips: slice) -> Array:
        zeta = self.scores.contributions(rows)
        t = self.flips.sums(np.moveaxis(zeta, 2, 0), flips)  # (K, rows, flips)
        if len(self.scores.leak) == 1 and self.scores.leak.size:
            t = np.einsum("abs,bms->ams", self._shared_root[:, :, flips], t)
        elif self.scores.leak.size:
            t = _inverse_root_times(self._lost(self.scores.shape[rows], flips), t)
        studentized = transpose(studentizer(zeta)) @ np.swapaxes(t, 0, 1)
        return np.asarray(np.einsum("mks,mks->ms", studentized, studentized))

    def _lost(self, shapes: Array, flips: slice) -> Array:
        """Give A(s) A(s)', with A(s) = sum s_j b_j' U_j: (K, K, shapes, flips)."""
        leak = spill.take(self.scores.leak, shapes)
        leak = leak.transpose(3, 2, 0, 1)  # (others, K, shapes, clusters)
        lost = np.zeros((self.scores.width, *leak.shape[1:3], self.flips.count(flips)))
        for others in spans(len(leak), STATISTIC_ENTRIES // lost[0].size):
            sums = self.flips.sums(leak[others], flips)
            lost += np.einsum("zams,zbms->abms", sums, sums)
        return lost

    @cached_property
    def _shared_root(self) -> Array:
        lost = self._lost(np.zeros(1, dtype=int), slice(None))[:, :, 0]
        return np.ascontiguousarray(np.moveaxis(_inverse_root(np.moveaxis(lost, 2, 0)), 0, 2))


def _inverse_root(lost: Array) -> Array:
    """Give the symmetric (I - lost)^-1/2 of (..., K, K), and 0 where nothing is left."""
    sizes, vectors = np.linalg.eigh(np.eye(lost.shape[-1]) - lost)
    scale = np.where(sizes > NO_VARIANCE, 1 / np.sqrt(np.maximum(sizes, 1e-300)), 0)
    return np.asarray(vectors * scale[..., None, :] @ transpose(vectors))


def _inverse_root_times(lost: Array, t: Array) -> Array:
    """Apply (I - lost)^-1/2, (K, K, ...), to t (K, ...): by its series where lost is small."""
    size = np.einsum("aa...->...", lost)  # bounds the largest eigenvalue
    large = size > _SERIES_LIMIT
    exact = _inverse_root(np.moveaxis(lost[:, :, large], 2, 0)) @ t[:, large].T[..., None]
    largest = np.max(size, where=~large, initial=1e-15)
    total, term = t.copy(), t
    for power in range(1, int(np.log(1e-12) / np.log(largest)) + 1):
        term = np.einsum("ab...,b...->a...", lost, term)
        term *= 1 - 0.5 / power
        total += term
    total[:, large] = exact[..., 0].T
    return total
