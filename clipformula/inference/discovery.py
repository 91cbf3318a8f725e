"""A lower confidence bound on the number of true effects, valid for all sets at once.

This is permutation-based All-Resolutions Inference with the Simes family: Andreella, Hemerik,
Finos, Weeda and Goeman (2023), Statistics in Medicine 42, 2311-2340. Its critical values are
slope * rank, with the slope calibrated on the flips. So any fixed decreasing function of the
statistic can stand for the p-value, and the normal tail area does, without a second pass.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr

from ..tools.arrays import Array
from ..tools.progress import Advance
from .family import TestFamily
from .statistic import allowed_rejections, orient

_RUN = 32


def normal_scores(family: TestFamily, oriented: Array) -> Array:
    """Put statistics on a scale whose normal tail area is roughly their p-value."""
    statistic = family.parts[family.part[0]]
    if statistic.is_signed:
        return oriented
    spread = 2 / (9 * statistic.scores.width)  # Wilson and Hilferty's cube root of a chi-square
    return np.asarray((np.cbrt(oriented / statistic.scores.width) - 1 + spread) / np.sqrt(spread))


def simes_slopes(family: TestFamily, block: Array) -> Array:
    """Give min p_(k) / k for each flip of `block` (flips, tests), which is overwritten.

    Tail areas are costly, so they are taken only in the runs of ranks that can hold the minimum.
    """
    ranked = normal_scores(family, orient(block, family.alternative))
    ranked.sort(axis=1)
    ranked, starts = ranked[:, ::-1], np.arange(0, block.shape[1], _RUN)
    first = ndtr(-ranked[:, starts])
    slopes = (first / (starts + 1)).min(axis=1)
    flips, runs = np.nonzero(first / (starts + _RUN) < slopes[:, None])
    ranks = np.minimum(starts[runs, None] + np.arange(_RUN), block.shape[1] - 1)
    np.minimum.at(slopes, flips, (ndtr(-ranked[flips[:, None], ranks]) / (ranks + 1)).min(axis=1))
    return np.asarray(slopes)


def critical_slope(slopes: Array, alpha: float) -> float:
    """Give the largest slope that the sorted p-values cross in at most alpha of the flips."""
    return float(np.sort(slopes)[allowed_rejections(alpha, len(slopes))])


def calibrate(family: TestFamily, alpha: float, advance: Advance) -> float:
    return critical_slope(family.reduce_flips(partial(simes_slopes, family), advance), alpha)


def true_discoveries(observed: Array, slope: float) -> int:
    """Bound the true effects among the tests with these normal scores."""
    ranks = np.arange(1, len(observed) + 1)
    below = np.searchsorted(np.sort(ndtr(-observed)), slope * ranks * (1 - 1e-7))
    return int(np.max(below - ranks + 1, initial=0))
