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
from ..covariance.moments import Margins, Moments
from .scores import Scores

_NOTHING_LEFT = 1e-6
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Crossing:
    """Groups the cells by each of the two factors."""

    factors: tuple[Groups, Groups]

    def margins(self, values: Array) -> list[Array]:
        """Sum (fits, cells, ...) by each factor."""
        return [_sum_by(factor, values) for factor in self.factors]

    def own_fits(self, plain: Moments) -> list[Array]:
        """Fit each subject by least squares, then each item to what is left, and the reverse.

        For both orders, this gives the coefficients (fits, cells, p) that apply in each cell.
        """
        inverses = [np.linalg.pinv(gram, 1e-9, hermitian=True) for gram in self.margins(plain.gram)]
        orders = []
        for order in ((0, 1), (1, 0)):
            coefficients = np.zeros(plain.cross.shape)
            for side in order:
                rest = _sum_by(self.factors[side], _less_fit(plain.gram, plain.cross, coefficients))
                coefficients += (inverses[side] @ rest[..., None])[..., 0][
                    :, self.factors[side].codes
                ]
            orders.append(coefficients)
        return orders

    def pool(
        self, scores: Scores, moments: Moments, tested: Array, own_fits: list[Array]
    ) -> tuple[Scores, Array]:
        """Turn scores by cell into scores by level, and give their variance (fits,).

        The variance is NaN where the fixed effects leave a factor no residuals to show its own.
        """
        k = scores.residual.shape[2]
        residuals, informations, leaks = map(
            self.margins, (scores.residual, scores.information, scores.leak)
        )
        # The share of a factor's variance that fitting the fixed effects takes from its residuals.
        losses = [
            ((info**2).sum(axis=(1, 2, 3)) + (leak**2).sum(axis=(1, 2, 3)))[:, None, None] / k
            for info, leak in zip(informations, leaks, strict=True)
        ]
        estimable = np.maximum(*losses)[:, 0, 0] < 1 - _NOTHING_LEFT
        left = [np.maximum(1 - loss, _NOTHING_LEFT) for loss in losses]
        gram, cross = moments.gram, moments.cross
        if (margins := moments.margins) is not None:
            residuals = self._cleared(margins, moments, tested, informations)
            kept = (1 - np.minimum(margins.leverage, _MOST_LEVERAGE)) ** 2
            left = [np.minimum(left[side], kept[:, side, None, None]) for side in (0, 1)]
            gram, cross = margins.whole[..., :-1], margins.whole[..., -1]
        # Without the own fits, the noise would hold effects that the margins have lost to the
        # fixed effects, and subtracting it would understate the variance.
        cells = np.concatenate([_less_fit(gram, cross, own) @ tested for own in own_fits], axis=1)
        first, second = (transpose(r) @ r / part for r, part in zip(residuals, left, strict=True))
        forth, back, share = _joint_axes(first, second)
        noise = ((cells @ forth) ** 2).sum(axis=1, keepdims=True) / len(own_fits)
        shrinkage = np.maximum(1 - noise, np.maximum(share, 1 - share))
        # The shares are estimates; without this margin, size is near 0.057 with ten items.
        margin = 1 + 2 * share * (1 - share) * (losses[0] + losses[1])
        for side, weight in enumerate((share, 1 - share)):
            scale = np.sqrt(
                margin * shrinkage * np.maximum(1 - weight**2 * losses[side], 0) / left[side]
            )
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
        variance = (shrinkage[:, 0] * (back**2).sum(axis=2)).sum(axis=1)
        return pooled, np.where(estimable, variance, np.nan)

    def _cleared(
        self, margins: Margins, moments: Moments, tested: Array, informations: list[Array]
    ) -> list[Array]:
        """Sum (W b)' r by level, with r cleared of the other factor's effects, and centre the sums.

        Rows times V^-1/2 will not do here. For a predictor that varies between items they inflate
        any subject slope that the working model lacks, and all power is lost.
        """
        step = np.linalg.solve(moments.gram.sum(axis=1), moments.cross.sum(axis=1)[:, :, None])
        residuals = []
        for factor, cleared, information in zip(
            self.factors, margins.cleared, informations, strict=True
        ):
            by_level = _sum_by(factor, cleared)
            own = _less_fit(by_level[..., :-1], by_level[..., -1], transpose(step)) @ tested
            residuals.append(_less_fit(information, own, own.sum(axis=1, keepdims=True)))
        return residuals


def _less_fit(gram: Array, cross: Array, coefficients: Array) -> Array:
    return cross - np.einsum("...ab,...b->...a", gram, coefficients)


def _sum_by(factor: Groups, values: Array) -> Array:
    return np.swapaxes(factor.sum(np.swapaxes(values, 0, 1)), 0, 1)


def _joint_axes(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Find the axes on which first + second is I and first is diagonal; give that diagonal too."""
    size = np.trace(first + second, axis1=1, axis2=2)[:, None, None]
    ridge = np.maximum(1e-14 * size, 1e-300) * np.eye(first.shape[1])
    root = np.linalg.cholesky(first + second + 2 * ridge)
    inverse = np.linalg.inv(root)
    share, turn = np.linalg.eigh(inverse @ (first + ridge) @ transpose(inverse))
    return transpose(inverse) @ turn, transpose(root @ turn), np.clip(share, 0, 1)[:, None]
