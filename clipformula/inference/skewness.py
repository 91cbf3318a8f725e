"""Measure the skewness of a hypothesis's scores, pooled over outcomes, and what it does to max-T.

One outcome's skewness is too noisy to use. Over many outcomes two summaries are tested against
sign flips of the contributions, which keep the outcomes' correlation and their heavy tails: the
mean skewness, and its mean square, which also sees outcomes skewed in opposite directions.
"""

import numpy as np

from ..tools import spill
from ..tools.arrays import Array
from .contributions import Scores
from .flips import draw_flips
from .statistic import flip_p_value

_MOST_OUTCOMES = 256
_FLIPS = 400
_EVIDENT = 0.01


def tail_inflation(scores: Scores, signs: Array, critical: float, alternative: str) -> float:
    """Estimate the factor by which skewness multiplies the chance that T passes `critical`.

    It is 1 unless the skewness is evident. To first order, a score of skewness k has its lower
    tail beyond x multiplied by exp(k x^3 / 3), and its upper tail divided by that. `signs`
    (clusters,) says with which sign each cluster's own effect enters the score.
    """
    effects, design = _cluster_effects(scores, signs)
    skewness = design[:, None] * _skewness_by_flip(effects)
    mean, mean_square = skewness.mean(axis=0), np.square(skewness).mean(axis=0)
    reach, inflation = max(critical, 0) ** 3 / 3, 1.0
    if flip_p_value(np.abs(mean)) <= _EVIDENT:
        lower, upper = np.exp(np.array([1, -1]) * mean[0] * reach)
        inflation = {"less": lower, "greater": upper}.get(alternative, (lower + upper) / 2)
    if flip_p_value(mean_square) <= _EVIDENT:
        # What the common direction explains has been judged above, with its sign.
        shared = mean[0] ** 2 * (alternative != "two-sided")
        beyond_chance = max(mean_square[0] - mean_square[1:].mean() - shared, 0)
        inflation = max(inflation, np.cosh(np.sqrt(beyond_chance) * reach))
    return float(inflation)


def _cluster_effects(scores: Scores, signs: Array) -> tuple[Array, Array]:
    """Give the clusters' own effects (outcomes, clusters) on one scale, NaN where they have none.

    The second result (outcomes,) leads from the skewness of their plain mean to that of the score.
    It is 0 for two groups of equal size and variance.
    """
    count = len(scores.outcomes)
    rows = np.linspace(0, count - 1, min(count, _MOST_OUTCOMES)).astype(int)
    information, residual = scores.slopes(rows), spill.take(scores.residual, rows)[..., 0]
    carries = information > 1e-8 * information.max(axis=1, keepdims=True)
    squares = np.square(residual) / np.maximum(np.square(residual).sum(axis=1)[:, None], 1e-300)
    variance = np.where(carries, information, 0)  # each cluster's share of the score's variance
    for group in (signs > 0, signs < 0):
        variance[:, group] *= (squares[:, group].sum() + 1e-9) / (variance[:, group].sum() + 1e-9)
    size = np.sqrt(variance / variance.sum(axis=1, keepdims=True))
    effects = signs * residual / np.where(carries, size, np.nan)
    return effects, np.sqrt(carries.sum(axis=1)) * (signs * size**3).sum(axis=1)


def _skewness_by_flip(effects: Array) -> Array:
    """Give sum e_j^3 / (sum e_j^2)^1.5 of each flip, recentred: (outcomes, flips)."""
    n = (~np.isnan(effects)).sum(axis=1, keepdims=True)
    ranked = np.sort(effects, axis=1)  # NaN last
    median = np.take_along_axis(ranked, np.hstack([(n - 1) // 2, n // 2]), axis=1).mean(axis=1)
    # About the mean, one outlier would shift all the others and make any heavy tail look skewed.
    z = np.nan_to_num(effects - median[:, None])
    z /= np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)
    total, cubes = draw_flips(z.shape[1], _FLIPS, seed=0).sums(np.stack([z, z * z * z]))
    mean = total / n
    second = np.maximum(1 - mean * total, 1e-6)
    return np.asarray((cubes - mean * (1 + 2 * second)) / (second * np.sqrt(second)))
