"""The standardized score, which is remmm's, and the effective score, which lacks its v(s)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array, spans, transpose
from .statistic import BLOCK_ENTRIES, NO_VARIANCE, Ratio, Statistic, studentizer


class Standardized(Statistic):
    """T(s) = sum s_j zeta_j / sqrt(v(s) sum zeta_j^2), for one column."""

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        return self.rescaled_sums(self.scores.contributions(rows)[..., 0], rows, flips)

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
        leak = self.scores.leak[shapes, :, 0].transpose(2, 0, 1)  # (others, shapes, clusters)
        variance = np.ones((len(shapes), self.flips.count(flips)))
        for others in spans(len(leak), BLOCK_ENTRIES // variance.size):
            lost = self.flips.sums(leak[others], flips)  # (others, shapes, flips)
            variance -= np.einsum("zms,zms->ms", lost, lost)
        if variance.min() <= NO_VARIANCE:
            variance[variance <= NO_VARIANCE] = np.inf
        return np.reciprocal(np.sqrt(variance, out=variance), out=variance)


class JointStandardized(Standardized):
    """Q(s) = t(s)' (sum zeta_j zeta_j')^+ t(s), for several columns."""

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        at_once = BLOCK_ENTRIES // (self.flips.count(flips) * self.scores.width**2)
        return np.concatenate([self._block(rows[p], flips) for p in spans(len(rows), at_once)])

    def ratio(self, rows: Array) -> None:
        return None

    def _block(self, rows: Array, flips: slice) -> Array:
        zeta = self.scores.contributions(rows)
        t = transpose(self.flips.sums(transpose(zeta), flips))  # (rows, flips, K)
        if self.scores.leak.size:
            t = (self.correction(rows, flips) @ t[..., None])[..., 0]
        return np.square(t @ studentizer(zeta)).sum(axis=2)

    def _correction(self, shapes: Array, flips: slice) -> Array:
        """Give (I - A(s) A(s)')^-1/2, with A(s) = sum s_j b_j' U_j: (shapes, flips, K, K)."""
        leak = self.scores.leak[shapes].transpose(3, 0, 2, 1)  # (others, shapes, K, clusters)
        kept = np.tile(np.eye(self.scores.width), (len(shapes), self.flips.count(flips), 1, 1))
        for others in spans(len(leak), BLOCK_ENTRIES // kept[..., 0].size):
            lost = self.flips.sums(leak[others], flips)
            kept -= np.einsum("zmas,zmbs->msab", lost, lost)
        sizes, vectors = np.linalg.eigh(kept)
        scale = np.where(sizes > NO_VARIANCE, 1 / np.sqrt(np.maximum(sizes, 1e-300)), 0)
        return vectors * scale[..., None, :] @ transpose(vectors)
