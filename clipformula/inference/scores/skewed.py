"""The sandwich score, with the long tail that skewed outcomes give it drawn in."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...tools.arrays import Array
from ..contributions import Scores
from ..flips import Flips
from ..skewness import Skewness
from ..statistic import Ratio, SignedStatistic
from .sandwich import Sandwich, SandwichScore


@dataclass(frozen=True)
class SkewedScore(SandwichScore):
    """The `skewness` is measured once all outcomes are scored, and held for later questions."""

    name = "skewed"
    skewness: Skewness | None = field(default=None, compare=False)

    def statistic(self, scores: Scores, flips: Flips) -> SignedStatistic:
        if self.skewness is None:  # no null had a fit to measure it in
            return Sandwich(scores, flips)
        return Skewed(scores, flips, self.skewness)


class Skewed(Sandwich):
    def __init__(self, scores: Scores, flips: Flips, skewness: Skewness) -> None:
        super().__init__(scores, flips)
        self.bend = -2 / 3 * flips.sums(skewness.by_cluster)
        self.direction = skewness.direction[scores.outcomes, None]

    def ratio(self, rows: Array) -> Ratio | None:
        ratio = super().ratio(rows)
        return ratio and replace(ratio, bend=self.bend, direction=self.direction[rows, 0])

    def corrected(self, values: Array, c: Array, rows: Array, flips: slice) -> Array:
        """With a = -2 k t / 3, give t log(1 + a) / a where a > 0.

        The short tail is not stretched, since that would break a sparse outcome's ties its way.
        """
        t = values / np.sqrt(np.maximum(1 - c * values * values, 1e-12))
        a = t * self.bend[flips]
        a = np.maximum(np.abs(a) * (a * self.direction[rows] >= 0), 1e-30)
        t *= np.log1p(a) / a
        return np.asarray(t / np.sqrt(1 + c * t * t))
