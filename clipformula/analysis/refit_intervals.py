"""Confidence limits for generalised models, whose scores are not linear in the null value.

Each candidate value gets a null fit and a test of its own. A limit is the first value, going out
from the estimate, that is rejected.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..arrays import Array, spans
from ..fitting.records import ScoredHypothesis
from ..inference.intervals import Rivals, acceptance_margin
from ..inference.statistic import allowed_rejections, orient
from ..progress import Advance
from ..roots import Margin, last_positive
from .tester import Tester

_STEPS_OUT = (2.2, 4, 8, 16, 32)  # standard errors
_TOLERANCE = 1e-5


def refitted_limits(
    tester: Tester, scored: ScoredHypothesis, alpha: float, simultaneous: bool, advance: Advance
) -> Array:
    """Give the limits (2, outcomes). A null that cannot be fitted counts as not rejected."""
    assert scored.scores is not None
    outcomes, alternative = scored.scores.outcomes, tester.options.alternative
    estimate, null = scored.estimate[outcomes], scored.nulls[outcomes]
    centre = np.where(np.isfinite(estimate), estimate, null)
    at_null = np.linalg.norm(scored.scores.contributions()[..., 0], axis=1) * scored.scores.unit
    usable = scored.std_error[outcomes] > 1e-6 * at_null
    step = np.where(usable, scored.std_error[outcomes], at_null)

    def flipped(values: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of `rows`, and their oriented statistics with these null values."""
        for statistic in tester.retest(scored, outcomes[rows], values):
            own = statistic.scores.outcomes
            for part in spans(len(own), tester.flips.block_rows):
                signed = statistic.values(np.arange(part.start, part.stop))
                yield rows[_places(outcomes[rows], own[part])], orient(signed, alternative)

    rivals = None
    if simultaneous and len(outcomes) > 1:
        finite = np.flatnonzero(np.isfinite(estimate))
        rivals = Rivals(flipped(centre[finite], finite), len(tester.flips))
    rank = len(tester.flips) - 1 - allowed_rejections(alpha, len(tester.flips))

    def margin(sign: int, distance: Array, rows: Array) -> Array:
        heights = np.ones(len(outcomes))
        for own, values in flipped(centre[rows] + sign * distance * step[rows], rows):
            best_other = None if rivals is None else rivals.best_other(own)
            heights[own] = np.minimum(acceptance_margin(values, best_other, rank), 10)
        return heights[rows]

    limits = np.full((2, len(scored.nulls)), np.nan)
    for side, sign in enumerate((-1, 1)):
        distance = np.full(len(outcomes), np.inf)
        if alternative != ("less", "greater")[side]:
            rows = np.flatnonzero(sign * estimate != np.inf)
            distance[rows] = _search(
                partial(margin, sign), rows, (sign * (null - centre) / step)[rows]
            )
        limits[side, outcomes] = centre + sign * distance * step
        advance(0.5)
    return limits


def _places(values: Array, wanted: Array) -> Array:
    order = np.argsort(values)
    return order[np.searchsorted(values, wanted, sorter=order)]


def _search(margin: Margin, rows: Array, tested: Array) -> Array:
    """Bracket each limit, outwards if the centre is accepted and inwards if not; then find it.

    The result is NaN where every value is rejected, as can happen under separation.
    """
    ends, heights = np.zeros((2, len(rows))), np.tile(margin(np.zeros(len(rows)), rows), (2, 1))
    for distance in _STEPS_OUT:
        for end, wanted, trial in ((1, heights[1] >= 0, distance), (0, heights[0] < 0, -distance)):
            if wanted.any():
                ends[1 - end, wanted], heights[1 - end, wanted] = (
                    ends[end, wanted],
                    heights[end, wanted],
                )
                ends[end, wanted] = trial
                heights[end, wanted] = margin(ends[end, wanted], rows[wanted])
    found = last_positive(
        lambda at, some: margin(at, rows[some]),
        ends,
        heights,
        first_try=tested,
        tolerance=_TOLERANCE,
    )
    return np.where(heights[0] < 0, np.nan, found)
