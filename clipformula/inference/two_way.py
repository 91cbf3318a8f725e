"""Flip two crossed factors, by treating the levels of both as one set of clusters.

The score's variance is a subject part plus an item part. The cells' residual contributions,
summed by subject and by item, carry those parts. Both sums also hold the cells' own noise, so
they are shrunk until it counts once. The observed score is shared between the factors in
proportion to their variances, which is what it owes to each under the null. The pooled
contributions add up to the score, so every one-way method applies to them unchanged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Groups, transpose
from ..covariance.moments import Moments
from .scores import Scores

_NOTHING_LEFT = 1e-6


@dataclass(frozen=True)
class Crossing:
    """Groups the cells by each of the two factors."""

    factors: tuple[Groups, Groups]

    def margins(self, values: Array) -> list[Array]:
        """Sum (fits, cells, ...) by each factor."""
        return [_sum_by(factor, values) for factor in self.factors]

    def sandwich(self, influence: Array) -> Array:
        """Give the two-way cluster variance, at least either one-way one, from (fits, cells)."""
        counts = [np.count_nonzero(factor.sizes) for factor in self.factors]
        first, second, cells = (
            (values**2).sum(axis=1) * count / max(count - 1, 1)
            for values, count in zip(
                [*self.margins(influence), influence], [*counts, influence.shape[1]], strict=True
            )
        )
        return np.max([first + second - cells, first, second], axis=0)

    def cell_noise(self, moments: Moments, tested: Array) -> Array:
        """Sum zeta zeta' over the cells, once each subject and each item has had its own fit.

        The plain cell sum would hold subject and item effects that the margins have lost to the
        fixed effects, and subtracting it would understate the variance.
        """
        inverses = [
            np.linalg.pinv(gram, 1e-9, hermitian=True) for gram in self.margins(moments.gram)
        ]
        total = np.zeros((len(moments.cross), tested.shape[2], tested.shape[2]))
        for order in ((0, 1), (1, 0)):  # averaged, so that the factors' order does not matter
            cross = moments.cross
            for side in order:
                own = inverses[side] @ _sum_by(self.factors[side], cross)[..., None]
                cross = cross - (moments.gram * transpose(own)[:, self.factors[side].codes]).sum(
                    axis=3
                )
            zeta = cross @ tested
            total += transpose(zeta) @ zeta / 2
        return total

    def pool(self, scores: Scores, noise: Array) -> tuple[Scores, Array]:
        """Turn scores by cell into scores by level. Also mark where both variances are estimable."""
        k = scores.residual.shape[2]
        residuals, informations, leaks = map(
            self.margins, (scores.residual, scores.information, scores.leak)
        )
        # The share of a factor's variance that fitting the fixed effects takes from its residuals.
        losses = [
            ((info**2).sum(axis=(1, 2, 3)) + (leak**2).sum(axis=(1, 2, 3)))[:, None, None] / k
            for info, leak in zip(informations, leaks, strict=True)
        ]
        left = [np.maximum(1 - loss, _NOTHING_LEFT) for loss in losses]
        first, second = (transpose(r) @ r / kept for r, kept in zip(residuals, left, strict=True))
        forth, back, share = _joint_axes(first, second)
        own_noise = np.einsum("fak,fab,fbk->fk", forth, noise, forth)[:, None]
        shrinkage = np.maximum(1 - own_noise, np.maximum(share, 1 - share))
        for side, weight in enumerate((share, 1 - share)):
            scale = np.sqrt(shrinkage * np.maximum(1 - weight**2 * losses[side], 0) / left[side])
            residuals[side] = residuals[side] @ (forth * scale @ back)
            informations[side] = transpose(forth * weight @ back)[:, None] @ informations[side]
            leaks[side] = weight.mean(axis=2)[:, :, None, None] * leaks[side]
        pooled = replace(
            scores,
            residual=np.concatenate(residuals, axis=1),
            information=np.concatenate(informations, axis=1),
            leak=np.concatenate(leaks, axis=1),
            shape=np.arange(len(scores.outcomes)),
        )
        return pooled, np.broadcast_to(
            np.minimum(*left)[:, 0, 0] > _NOTHING_LEFT, len(scores.outcomes)
        )


def _sum_by(factor: Groups, values: Array) -> Array:
    return np.swapaxes(factor.sum(np.swapaxes(values, 0, 1)), 0, 1)


def _joint_axes(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Find the axes on which first + second is I and first is diagonal; give that diagonal too."""
    size = np.trace(first + second, axis1=1, axis2=2)[:, None, None]
    ridge = np.where(size > 0, 1e-14 * size, 1) * np.eye(first.shape[1])
    root = np.linalg.cholesky(first + second + 2 * ridge)
    inverse = np.linalg.inv(root)
    share, turn = np.linalg.eigh(inverse @ (first + ridge) @ transpose(inverse))
    return transpose(inverse) @ turn, transpose(root @ turn), np.clip(share, 0, 1)[:, None]
