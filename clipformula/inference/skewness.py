"""Measure the skewness of a hypothesis's scores, pooled over outcomes, and what it does to max-T.

One outcome's skewness is too noisy to use. Whether the pooled one is evident is itself tested by
sign flips, which keep the outcomes' correlation and their heavy tails.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ..tools import spill
from ..tools.arrays import Array, spans
from .contributions import Scores
from .flips import Flips, draw_flips
from .statistic import flip_p_value

_MOST_OUTCOMES = 512
_EVIDENT = 0.01
_CLEAR = 0.3  # of the pooled size; an outcome's own skewness then tells its direction


@lru_cache(maxsize=4)
def in_sample(n_outcomes: int) -> Array:
    """Mark the outcomes that are pooled. They are drawn, since layouts have periods."""
    return np.random.default_rng(0).permutation(n_outcomes) < _MOST_OUTCOMES


@dataclass(frozen=True)
class Skewness:
    """A flip's k(s) is its sum of `by_cluster`, times an outcome's `direction` (all outcomes,).

    That is 1 unless the outcomes are skewed in opposite ways, and then 0 if it cannot be told.
    """

    by_cluster: Array
    direction: Array
    is_evident: bool

    def level(self, n_outcomes: int, alternative: str) -> float:
        """Estimate the familywise error at 0.05 without a correction.

        To first order, skewness k multiplies the lower tail beyond x by exp(k x^3 / 3), and
        divides the upper one by that.
        """
        x = -ndtri(0.05 / n_outcomes / (1 + (alternative == "two-sided")))
        lower = np.exp(self.is_evident * self.by_cluster.sum() / 1.5 * x**3 / 3)
        tails = {"less": lower, "greater": 1 / lower} if (self.direction > 0).all() else {}
        return 0.05 * float(tails.get(alternative, (lower + 1 / lower) / 2))


def measure_skewness(
    scores: Scores, n_outcomes: int, levels: dict[int, Array], lopsidedness: Callable[[], Array]
) -> Skewness:
    """`levels` holds the clusters' summed residuals in the sampled outcomes, if they are known.

    `lopsidedness` gives each cluster's part in the skewness of the tested column over the rows. Of
    several columns, the most skewed is described.
    """
    rows = np.flatnonzero(in_sample(n_outcomes)[scores.outcomes])
    rows = rows if len(rows) else np.arange(min(len(scores.outcomes), _MOST_OUTCOMES))
    e = _unit(spill.take(scores.residual, rows))  # (outcomes, clusters, K)
    squares, flips = np.square(e), _checking_flips(e.shape[1])
    column = int(np.abs((squares * e).sum(axis=(0, 1))).argmax())
    cubes, direction = squares[..., column] * e[..., column], np.ones(n_outcomes)
    is_evident = _is_evident(cubes.mean(axis=0), flips)
    # Rare events often cancel exactly, and half of those outcomes belong on each side.
    own = cubes.sum(axis=1) + np.resize([1e-6, -1e-6], len(rows))
    opposite = e[own * cubes.sum() < 0, :, 0]
    if scores.width == 1 and len(opposite) and _are_skewed(opposite, scores.slopes(rows), flips):
        cubes, is_evident = cubes * np.sign(cubes.sum(axis=1, keepdims=True)), True
        for part in spans(len(scores.outcomes), _MOST_OUTCOMES):
            own = (_unit(scores.residual[part]) ** 3).sum(axis=(1, 2))
            is_clear = np.abs(own) > _CLEAR * cubes.sum(axis=1).mean()
            direction[scores.outcomes[part]] = np.sign(own) * is_clear
    by_cluster = cubes.mean(axis=0)
    by_cluster *= 1 + 3.5 * abs(by_cluster.sum())  # a sample's own skewness falls short
    # Huge values that fell in the large cell hide from the cubes, but still raise their cluster.
    if (direction > 0).all() and (outcomes := scores.outcomes[rows].tolist())[0] in levels:
        level = _unit(np.array([levels[outcome] for outcome in outcomes]))
        coskewness = (squares.mean(axis=2) * level).mean(axis=0)
        if _is_evident(coskewness, flips):
            by_row, is_evident = 0.3 * coskewness.sum() * lopsidedness(), True
            by_cluster = max(by_cluster, by_row, key=lambda parts: abs(parts.sum()))
    return Skewness(by_cluster, direction, is_evident)


def _unit(values: Array) -> Array:
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300))


@lru_cache(maxsize=1)
def _checking_flips(n_clusters: int) -> Flips:
    return draw_flips(n_clusters, 400, seed=0)


def _is_evident(by_cluster: Array, flips: Flips) -> bool:
    return flip_p_value(np.abs(flips.sums(by_cluster))) <= _EVIDENT


def _are_skewed(e: Array, information: Array, flips: Flips) -> bool:
    """Tell whether (outcomes, clusters) are more skewed, either way, than their flips, and than
    normal outcomes with this `information`.
    """
    # About the mean, one outlier would make any heavy tail look skewed; about the median, any
    # outcome with few values would.
    z = _unit(e - np.clip(e, *np.quantile(e, [0.2, 0.8], 1, keepdims=True)).mean(1, keepdims=True))
    total, cubes = flips.sums(np.stack([z, z * z * z]))
    mean = total / z.shape[1]
    second = np.maximum(1 - mean * total, 1e-6)
    size = np.mean(np.square(cubes - mean * (1 + 2 * second)) / (second * second * second), axis=0)
    beyond_normal = size[0] > max(1.1 * np.median(size), 7 * (information.mean(axis=0) ** 3).sum())
    return bool(beyond_normal) and flip_p_value(size) <= _EVIDENT
