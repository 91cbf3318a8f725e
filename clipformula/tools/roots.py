"""Find the roots of many functions at once."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

_ITERATIONS = 80

# margin(points, rows) gives the height of each of the functions `rows` at its own point.
Heights = Callable[[Array, Array], Array]


def last_positive(
    margin: Heights,
    ends: Array,
    heights: Array,
    *,
    first_try: Array | None = None,
    tolerance: float,
) -> Array:
    """Find where each function turns negative between `ends` (2, functions), by Illinois steps.

    `heights` are the functions' values there. The result is the first end where both are negative,
    and inf where the last is not. The side of `first_try` that is searched is set by its own
    height, so that the result agrees with it even if a function changes sign several times.
    """
    ends, heights = ends.copy(), heights.copy()
    unbounded = heights[1] >= 0
    active, last_moved = np.flatnonzero(~unbounded & (heights[0] >= 0)), np.full(ends.shape[1], -1)
    for iteration in range(_ITERATIONS):
        if not len(active):
            break
        (left, right), (above, below) = ends[:, active], heights[:, active]
        trial = left + (right - left) * above / (above - below)
        if iteration == 0 and first_try is not None:
            inside = (left < first_try[active]) & (first_try[active] < right)
            trial = np.where(inside, first_try[active], trial)
        height = margin(trial, active)
        moved, found = (height < 0).astype(int), np.abs(height) < tolerance / 10
        ends[moved, active], heights[moved, active] = trial, height
        heights[1 - moved, active] /= np.where(last_moved[active] == moved, 2, 1)
        last_moved[active] = moved
        ends[0, active[found]] = trial[found]
        active = active[~found & (np.ptp(ends[:, active], axis=0) > tolerance)]
    return np.where(unbounded, np.inf, ends[0])
