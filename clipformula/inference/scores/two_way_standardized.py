"""The standardized score of two crossed factors: the levels of both become one set of clusters.

The score's variance is a subject part plus an item part. The cells' residual contributions,
summed by subject and by item, carry those parts. Both sums also hold the cells' own noise, so
they are shrunk until it counts once. The observed score is shared between the factors in
proportion to their variances, which is what it owes to each under the null. The pooled
contributions add up to the score, so every one-way method applies to them unchanged.
"""

from dataclasses import replace

import numpy as np

from ...covariance.crossed.moments import LevelSums, squares
from ...tools.arrays import Array, apply_per_cluster, transpose
from ..contributions import Scores
from .common_axes import NOTHING_LEFT, CommonAxes
from .score import Scored

_MOST_LEVERAGE = 0.9


def pool_standardized(scores: Scores, sums: LevelSums, leverage: Array) -> Scored:
    """Give `scores` the levels of both factors as their clusters. Lists have an entry for each."""
    k, losses = scores.width, sums.losses
    informations = [overlap[..., -k:] for overlap in sums.overlaps]
    leaks = [overlap[..., :-k] for overlap in sums.overlaps]
    residuals = [
        _centred(pull[..., -k:], i) for pull, i in zip(sums.pulls, informations, strict=True)
    ]
    kept = (1 - np.minimum(leverage, _MOST_LEVERAGE)[:, :, None, None]) ** 2
    left = [np.clip(1 - losses[side], NOTHING_LEFT, kept[side]) for side in (0, 1)]

    common = CommonAxes.of(*(squares(r) / part for r, part in zip(residuals, left, strict=True)))
    weights = np.array([common.first, 1 - common.first])  # w_f
    noise = common.diagonal(sums.noise)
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
        scores,
        residual=residual,
        nuisance=residual[:, :, :0],
        information=np.concatenate(informations, axis=1),
        leak=np.concatenate(leaks, axis=1),
        shape=np.arange(len(residual)),
    )
    estimable = np.maximum(*losses)[:, 0, 0] < 1 - NOTHING_LEFT
    return Scored.of(scores, sums.overlaps, np.where(estimable, common.trace(variance), np.nan))


def _centred(sums: Array, information: Array) -> Array:
    """Take from each level (fits, levels, K) its share of the total, which clearing leaves."""
    return np.asarray(sums - apply_per_cluster(information, sums.sum(axis=1)[:, :, None])[..., 0])
