"""A lower confidence bound on the number of true effects, valid for all sets at once.

This is permutation-based All-Resolutions Inference with the Simes family: Andreella, Hemerik,
Finos, Weeda and Goeman (2023), Statistics in Medicine 42, 2311-2340. Its critical values are
slope * rank, with the slope calibrated on the flips. So any fixed decreasing function of the
statistic can stand for the p-value, and the normal tail area does, without a second pass.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from .family import Family
from .statistic import allowed_rejections, orient


def calibrate(family: Family, alpha: float) -> float:
    """Give the largest slope that the sorted p-values cross in at most alpha of the flips."""
    ranks = np.arange(1, len(family) + 1)
    slopes = [
        (np.sort(ndtr(-orient(block, family.alternative)), axis=1) / ranks).min(axis=1)
        for block in family.by_flips()
    ]
    return float(np.sort(np.concatenate(slopes))[allowed_rejections(alpha, len(family.flips))])


def true_discoveries(observed: Array, slope: float) -> int:
    """Bound the true effects among the tests with these oriented statistics."""
    ranks = np.arange(1, len(observed) + 1)
    below = np.searchsorted(np.sort(ndtr(-observed)), slope * ranks * (1 - 1e-7))
    return int(np.max(below - ranks + 1, initial=0))
