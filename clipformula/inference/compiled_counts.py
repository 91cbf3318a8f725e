"""Step-down max-T through the compiled kernel, for large families of one hypothesis."""

from __future__ import annotations

import operator
from functools import partial

import numpy as np

from ..arrays import Array, spans
from ..kernels.loading import in_threads, kernel, n_threads
from ..progress import Advance
from .family import Family
from .statistic import tie_floor

_SECONDS_PER_SUM = 4e-9  # numpy's, for one test and flip
_SUMS_PER_CALL = 1 << 27
_RATIO_ENTRIES = 1 << 21
_MOST_FLIPS = 4096  # in one call, which holds three buffers of them
_FEWEST_FLIPS = 256
_FEWEST_TESTS = 8


def compiled_counts(
    family: Family, order: Array, advance: Advance
) -> tuple[Array, Array, Array] | None:
    """Give raw and step-down counts, and each flip's maximum; None if numpy should do it."""
    statistic, n_flips = family.parts[family.part[0]], len(family.flips)
    if len(family) < _FEWEST_TESTS or n_flips < _FEWEST_FLIPS or np.ptp(family.part):
        return None
    if (sample := statistic.ratio(family.rows[:1])) is None:
        return None
    n_sums = 1 + len(sample.left) + len(sample.right)
    work = n_sums * n_flips * -(-sample.numerator.size // 40)
    if (module := kernel("flips", _SECONDS_PER_SUM * work * len(family))) is None:
        return None

    threads = n_threads()
    n_parts = threads * -(-n_flips // (threads * _MOST_FLIPS))
    parts = list(spans(n_flips, max(-(-n_flips // n_parts), _FEWEST_FLIPS)))
    codes = [module.pack(family.flips.signs[:, part]) for part in parts]
    floors, running = tie_floor(family.observed()), np.full(n_flips, -np.inf)
    floors = floors if sample.squared else floors * np.abs(floors)
    counts = np.zeros((2, len(family)))
    at_once = min(_SUMS_PER_CALL // work, _RATIO_ENTRIES // (n_sums * sample.numerator.size))
    for block in spans(len(order), module.LANES * max(at_once // module.LANES, 1)):
        tests = order[block]
        ratio = statistic.ratio(family.rows[tests])
        assert ratio is not None
        sign = -1 if family.alternative == "less" else 1
        arrays = [
            np.ascontiguousarray(a) for a in (sign * ratio.numerator, ratio.left, ratio.right)
        ]
        passes = (ratio.clusters + np.array([0, module.CLUSTERS - 1])) // module.CLUSTERS
        constants = np.array(np.broadcast_arrays(ratio.base, ratio.c, ratio.least, floors[tests]))
        two_sided = family.alternative == "two-sided" or ratio.squared
        step = partial(module.step_down, *arrays, passes, constants)
        calls = [
            partial(step, ratio.shared[part], own, two_sided, running[part])
            for part, own in zip(parts, codes, strict=True)
        ]
        for some in spans(len(calls), threads):
            counts[:, tests] += sum(in_threads(operator.call, calls[some]))
        advance(len(tests) / len(family))
    maxima = running if sample.squared else np.sign(running) * np.sqrt(np.abs(running))
    return counts[0], counts[1], maxima
