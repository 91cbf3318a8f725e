"""Confidence limits for generalised models, whose scores are not linear in the null value.

Each candidate value gets a null fit and a test of its own. A limit is the first value, going out
from the estimate, that is rejected.
"""

from functools import partial

import numpy as np

from ...fitting.records import ScoredHypothesis
from ...inference.intervals import BestOther, acceptance_margin
from ...inference.statistic import TIE, allowed_rejections, orient
from ...tools.arrays import Array
from ...tools.progress import Advance
from ...tools.roots import Heights, last_positive
from ..tester import Tester

_STEPS_OUT = (2.2, 4, 8, 16, 32)  # standard errors
_TOLERANCE = 1e-5


def refitted_limits(
    tester: Tester,
    scored: ScoredHypothesis,
    outcomes: Array,
    alpha: float,
    best_other: BestOther | None,
    advance: Advance,
) -> Array:
    """Give the limits (2, `outcomes`). A null that cannot be fitted counts as not rejected."""
    alternative, estimate, null = tester.options.alternative, scored.estimate, scored.nulls
    centre, at_null = np.where(np.isfinite(estimate), estimate, null), np.zeros(len(null))
    if (scores := scored.scores) is not None:
        at_null[scores.outcomes] = (
            np.linalg.norm(scores.contributions()[..., 0], axis=1) * scores.unit
        )
    step = np.where(scored.std_error > 1e-6 * at_null, scored.std_error, at_null)
    rank = len(tester.flips) - 1 - allowed_rejections(alpha, len(tester.flips))

    def margin(sign: int, distance: Array, some: Array) -> Array:
        heights = np.ones(len(null))
        if statistic := tester.retest(scored, some, centre[some] + sign * distance * step[some]):
            for rows in statistic.blocks():
                tested = statistic.scores.outcomes[rows]
                values = orient(statistic.values(rows), alternative)
                heights[tested] = np.minimum(
                    acceptance_margin(values, best_other and best_other(tested), rank, TIE), 10
                )
        return 100 * heights[some]  # the search stops at a small height, and margins can be flat

    limits, at_centre = np.empty((2, len(outcomes))), np.zeros(len(null))
    at_centre[outcomes] = margin(1, at_centre[outcomes], outcomes)
    for side, sign in enumerate((-1, 1)):
        distance = np.full(len(null), np.inf)
        if alternative != ("less", "greater")[side]:
            some = outcomes[sign * estimate[outcomes] != np.inf]
            distance[some] = _search(
                partial(margin, sign),
                some,
                at_centre[some],
                sign * (null - centre)[some] / step[some],
            )
        limits[side] = centre[outcomes] + sign * distance[outcomes] * step[outcomes]
        advance(0.5)
    return limits


def _search(margin: Heights, rows: Array, at_centre: Array, tested: Array) -> Array:
    """Bracket each limit, outwards if the centre is accepted and inwards if not; then find it.

    The result is NaN where every value is rejected, as can happen under separation.
    """
    ends, heights = np.zeros((2, len(rows))), np.tile(at_centre, (2, 1))
    for distance in _STEPS_OUT:
        for end, wanted, trial in ((1, heights[1] >= 0, distance), (0, heights[0] < 0, -distance)):
            if wanted.any():
                for values in (ends, heights):
                    values[1 - end, wanted] = values[end, wanted]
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
