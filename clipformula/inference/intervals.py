"""Confidence intervals: the null values that the test does not reject.

The null value is measured by t, its distance below the GLS estimate in units of b, so that the
observed score is t. Each score finds how far t can go, down and up, before it is rejected.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..tools import spill
from ..tools.arrays import Array
from ..tools.progress import Advance
from ..tools.roots import last_positive
from .statistic import (
    NO_VARIANCE,
    TIE,
    SignedStatistic,
    allowed_rejections,
    sandwich_t,
    tie_floor,
)

# Gives, for some outcomes, each flip's largest statistic among the family's other tests.
BestOther = Callable[[Array], Array]
_FARTHEST = 1e3  # standard errors; a value that is not rejected there makes the limit infinite


def invert(
    statistic: SignedStatistic,
    alpha: float,
    alternative: str,
    best_other: BestOther | None,
    advance: Advance,
) -> tuple[Array, Array]:
    """Give each outcome's interval as offsets from the null value that was tested."""
    scores, flips, count = statistic.scores, statistic.flips, len(statistic.scores.outcomes)
    rank = len(flips) - 1 - allowed_rejections(alpha, len(flips))
    reach = np.full((2, count), np.inf)
    for rows in statistic.blocks():
        limits = statistic.limits(rows, alternative == "two-sided", rank)
        rivals = best_other and best_other(scores.outcomes[rows])
        for side, sign in enumerate((1, -1)):
            if alternative != ("less", "greater")[side]:
                reach[side, rows] = limits.reach(sign, rivals)
        advance(len(rows) / count)
    distance = scores.distance[:, 0]
    return (distance - reach[0]) * scores.unit, (distance + reach[1]) * scores.unit


class Rivals:
    """Each flip's two largest statistics over a family, whose tests are a term and an outcome."""

    def __init__(self, n_flips: int) -> None:
        self.first, self.second = np.full(n_flips, -np.inf), np.full(n_flips, -np.inf)
        self.leader = np.full((2, n_flips), -1)

    def add(self, term: int, outcomes: Array, values: Array) -> None:
        for outcome, flipped in zip(outcomes, values, strict=True):
            self.leader[:, flipped > self.first] = [[term], [outcome]]
            self.second = np.maximum(self.second, np.minimum(self.first, flipped))
            self.first = np.maximum(self.first, flipped)

    def best_other(self, term: int, outcomes: Array) -> Array:
        leads = (self.leader[0] == term) & (self.leader[1] == outcomes[:, None])
        return np.where(leads, self.second, self.first)


@dataclass(frozen=True)
class LinearLimits:
    """Flip s gives (a + t b) / sqrt(v) with |b| <= sqrt(v), so it reaches the observed t on one
    interval around 0. A limit is the order statistic `rank` of those intervals' ends.

    The contributions (rows, clusters) are `residual` + t `information`; `a` and `b` (rows, flips)
    are their sums over sqrt(v).
    """

    residual: Array
    information: Array
    a: Array
    b: Array
    two_sided: bool
    rank: int

    def reach(self, sign: int, rivals: Array | None) -> Array:
        ends = _crossing(sign * self.a, self.b)
        if self.two_sided:
            ends = np.maximum(ends, _crossing(-sign * self.a, -self.b))
        if rivals is not None:
            ends = np.maximum(ends, _reach_of(rivals, sign * self.residual, self.information))
        return np.partition(ends, self.rank, axis=1)[:, self.rank]


def _crossing(a: Array, b: Array) -> Array:
    """Give the largest t with a + t b >= t. A flip with b = 1 has a = 0, and ties everywhere."""
    return np.where(b < 1 - TIE, a / np.maximum(1 - b, TIE), np.inf)


def _reach_of(level: Array, residual: Array, information: Array) -> Array:
    """Give the largest t whose observed statistic, t / |residual + t information|, is `level`."""
    constant = np.square(residual).sum(axis=1, keepdims=True)
    linear = (residual * information).sum(axis=1, keepdims=True)
    square = np.square(information).sum(axis=1, keepdims=True)
    room = 1 - level**2 * square
    bounded = room > TIE
    room = np.where(bounded, room, 1)
    root = np.sqrt((level * linear) ** 2 + room * constant)
    return np.where(bounded, level * (level * linear + root) / room, np.copysign(np.inf, level))


class QuadraticLimits:
    """Under each flip S is linear in t and D quadratic, so three refits give T at every t.

    A limit is where the observed T meets the order statistic `rank` of the flipped ones. Here t
    is counted in standard errors, `step`.
    """

    def __init__(
        self,
        statistic: SignedStatistic,
        refit: Callable[[Array], tuple[Array, ...]],
        rows: Array,
        two_sided: bool,
        rank: int,
    ) -> None:
        scores = statistic.scores
        self.statistic, self.rows, self.two_sided, self.rank = statistic, rows, two_sided, rank
        self.c = np.broadcast_to(np.asarray(statistic.concentration(rows)), (len(rows), 1))
        spread = np.linalg.norm(spill.take(scores.residual, rows), axis=1)  # (rows, 1)
        self.step = np.maximum(spread, 1e-12 * np.abs(scores.distance[rows]))
        self.tested = (scores.distance[rows] / self.step)[:, 0]
        below, middle, above = (refit(t * self.step) for t in (-1, 0, 1))
        self.total = middle[0], (above[0] - below[0]) / 2
        self.variance = middle[1], (above[1] - below[1]) / 2, (above[1] + below[1]) / 2 - middle[1]

    def reach(self, sign: int, rivals: Array | None) -> Array:
        c = self.c[:, 0]

        def margin(observed: Array, rows: Array) -> Array:
            """Positive where the null whose observed T is `observed` is not rejected."""
            t = observed / np.sqrt(1 - c[rows] * observed**2)
            values = self._flipped(sign * t[:, None], rows)
            values = np.abs(values, out=values) if self.two_sided else sign * values
            best_other = None if rivals is None else rivals[rows]
            return np.minimum(acceptance_margin(values, best_other, self.rank), 10)

        def to_observed(t: Array | float) -> Array:
            return np.asarray(t / np.sqrt(1 + c * t**2))

        ends = np.array(
            [to_observed(0.0 if self.two_sided else -_FARTHEST), to_observed(_FARTHEST)]
        )
        heights = np.array([margin(end, np.arange(len(c))) for end in ends])
        tested = to_observed(sign * self.tested)
        observed = last_positive(margin, ends, heights, first_try=tested, tolerance=1e-10)
        finite = np.where(np.isfinite(observed), observed, 0)
        t = np.where(np.isfinite(observed), finite / np.sqrt(1 - c * finite**2), observed)
        return np.asarray(t * self.step[:, 0])

    def _flipped(self, t: Array, rows: Array) -> Array:
        (a, b), (d0, d1, d2) = ([p[rows] for p in terms] for terms in (self.total, self.variance))
        size = np.square(self.step[rows]) * (1 + self.c[rows] * t**2)
        values = sandwich_t(a + t * b, d0 + t * (d1 + t * d2), self.c[rows], NO_VARIANCE * size)
        return self.statistic.corrected(values, self.c[rows], self.rows[rows], slice(None))


def acceptance_margin(values: Array, rivals: Array | None, rank: int, ties: float = 1e-13) -> Array:
    """Give the order statistic `rank` of (rows, flips) less the observed value, overwriting them.

    It is negative exactly where the test rejects. `rivals` holds other outcomes' maxima.
    """
    floor = tie_floor(values[:, 0])
    # Flips that always tie but for rounding, as the identity does, would make the margin flat at 0.
    values[np.abs(values - values[:, :1]) < ties] = np.inf
    if rivals is not None:
        np.maximum(values, rivals, out=values)
    values.partition(rank, axis=1)
    return np.asarray(values[:, rank] - floor)
