"""The standardized score of two crossed factors: the levels of both become one set of clusters.

The score's variance is a subject part plus an item part. The cells' residual contributions,
summed by subject and by item, carry those parts. Both sums also hold the cells' own noise, so
they are shrunk until it counts once. The observed score is shared between the factors in
proportion to their variances, which is what it owes to each under the null. The pooled
contributions add up to the score, so every one-way method applies to them unchanged.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, transpose
from ..covariance.moments import Moments
from .crossing import NOTHING_LEFT, CommonAxes, OwnFits, Pooled, fitting_loss, less_fit, squares
from .scores import Axes, Scores

_MOST_LEVERAGE = 0.9


def pool_standardized(cells: Scores, moments: Moments, axes: Axes, own_fits: OwnFits) -> Pooled:
    """Turn scores by cell into scores by level. Lists have an entry for each factor."""
    margins = own_fits.crossing.margins
    residuals, informations, leaks = map(margins, (cells.residual, cells.information, cells.leak))
    losses = list(map(fitting_loss, informations, leaks))  # L_f
    left = [np.maximum(1 - loss, NOTHING_LEFT) for loss in losses]
    if moments.margins is not None:
        cleared = [own @ axes.tested for own in moments.margins.cleared]
        residuals = list(map(_centred, cleared, informations))
        kept = (1 - np.minimum(moments.margins.leverage, _MOST_LEVERAGE)) ** 2
        left = [np.minimum(left[side], kept[side, :, None, None]) for side in (0, 1)]

    common = CommonAxes.of(*(squares(r) / part for r, part in zip(residuals, left, strict=True)))
    weights = np.array([common.first, 1 - common.first])  # w_f
    noise = common.diagonal(own_fits.noise(moments, axes.tested))
    variance = np.maximum(1 - noise, np.maximum(*weights))  # V / (V_1 + V_2)
    # The shares are estimates; without this margin, size is near 0.057 with ten items.
    margin = 1 + 2 * weights[0] * weights[1] * (losses[0] + losses[1])

    for side, weight in enumerate(weights):
        inflation = np.maximum(1 - weight**2 * losses[side], 0) / left[side]
        residuals[side] = residuals[side] @ common.scaling(np.sqrt(margin * variance * inflation))
        informations[side] = transpose(common.scaling(weight))[:, None] @ informations[side]
        leaks[side] = weight.mean(axis=2)[:, :, None, None] * leaks[side]
    residual = np.concatenate(residuals, axis=1)
    scores = replace(
        cells,
        residual=residual,
        nuisance=residual[:, :, :0],
        information=np.concatenate(informations, axis=1),
        leak=np.concatenate(leaks, axis=1),
        shape=np.arange(len(residual)),
    )
    estimable = np.maximum(*losses)[:, 0, 0] < 1 - NOTHING_LEFT
    return Pooled(scores, np.where(estimable, common.trace(variance), np.nan))


def _centred(sums: Array, information: Array) -> Array:
    """Take from each level (fits, levels, K) its share of the total, which clearing leaves."""
    return less_fit(information, sums, sums.sum(axis=1, keepdims=True))
