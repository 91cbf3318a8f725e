"""Step-down max-T through the compiled kernel, for large families of one hypothesis."""

from functools import partial

import numpy as np

from ..kernels.loading import LANES, kernel
from ..tools.arrays import Array, aligned_zeros, spans
from ..tools.progress import Advance
from ..tools.threads import in_threads, n_threads
from .family import TestFamily
from .statistic import Ratio, tie_floor

_SECONDS_PER_SUM = 5e-9  # numpy's, for one test and flip
_SUMS_PER_CALL = 1 << 27
_RATIO_ENTRIES = 1 << 21
_MOST_FLIPS = 4096  # in one call, which holds three buffers of them
_FEWEST_FLIPS = 256
_FEWEST_TESTS = 8
_MOST_TESTS = 4096


def compiled_counts(
    family: TestFamily, order: Array, advance: Advance, n_families: int
) -> tuple[Array, Array, Array] | None:
    """Give raw and step-down counts, and each flip's maximum; None if numpy should do it.

    The job that this is part of has `n_families` like it.
    """
    statistic, n_flips = family.parts[family.part[0]], len(family.flips)
    if len(family) < _FEWEST_TESTS or n_flips < _FEWEST_FLIPS or np.ptp(family.part):
        return None
    if (sample := statistic.ratio(family.rows[:1])) is None:
        return None
    n_sums = 1 + len(sample.left) + len(sample.right)
    work = n_sums * n_flips * -(-sample.numerator.size // 40)
    if (module := kernel("flips", _SECONDS_PER_SUM * work * len(family), n_families)) is None:
        return None

    threads = n_threads()
    n_parts = threads * -(-n_flips // (threads * _MOST_FLIPS))
    size = max(-(-n_flips // n_parts), _FEWEST_FLIPS)
    parts = [(part, module.pack(family.flips.signs[:, part])) for part in spans(n_flips, size)]
    floors, running = tie_floor(family.observed()), np.full(n_flips, -np.inf)
    floors = floors if sample.squared else floors * np.abs(floors)
    counts = np.zeros((2, len(family)))
    two_sided = family.alternative == "two-sided" or sample.squared
    ranges = np.repeat(sample.clusters, 2 if len(sample.right) else 1, axis=0)
    ranges = np.vstack([ranges, [0, sample.numerator.size]])
    passes = (ranges + np.array([0, module.CLUSTERS - 1])) // module.CLUSTERS
    shared = sample.shared if n_sums == 1 else np.empty(0)

    bend = np.empty(0) if sample.bend is None else sample.bend
    bend = -bend if family.alternative == "less" else bend  # as the numerator is turned
    entries = 3 * min(size, n_flips) * LANES
    rooms = [(aligned_zeros((entries,)), aligned_zeros((5, 256, LANES))) for _ in parts[:threads]]

    def count(vectors: Array, constants: Array, index: int) -> Array:
        (part, codes), (buffers, table) = parts[index], rooms[index % threads]
        found = aligned_zeros((len(vectors), 2, LANES), np.int64)
        room = buffers[: 3 * codes.shape[1] * LANES].reshape(3, -1, LANES), table
        form = passes, sample.sign, len(sample.right) > 0
        module.step_down(
            vectors,
            *form,
            constants,
            shared[part],
            bend[part],
            codes,
            two_sided,
            running[part],
            *room,
            found,
        )
        return np.hstack(list(found))

    at_once = min(
        _SUMS_PER_CALL // work, _RATIO_ENTRIES // (n_sums * sample.numerator.size), _MOST_TESTS
    )
    for block in spans(len(order), LANES * max(at_once // LANES, 1)):
        tests = order[block]
        ratio = statistic.ratio(family.rows[tests])
        assert ratio is not None
        vectors = _in_lanes(ratio, family.alternative, passes[-1, 1] * module.CLUSTERS)
        padded = np.minimum(np.arange(len(vectors) * LANES), len(tests) - 1).reshape(-1, LANES)
        constants = aligned_zeros((len(vectors), 5, LANES))
        by_test = ratio.base, ratio.c, ratio.least, floors[tests], ratio.direction
        for row, values in enumerate(by_test):
            constants[:, row] = np.broadcast_to(values, len(tests))[padded]
        step = partial(count, vectors, constants)
        for some in spans(len(parts), threads):
            found = in_threads(step, range(some.start, some.stop))
            counts[:, tests] += np.sum(found, axis=0)[:, : len(tests)]
        advance(len(tests) / len(family))
    maxima = running if sample.squared else np.sign(running) * np.sqrt(np.abs(running))
    return counts[0], counts[1], maxima


def _in_lanes(ratio: Ratio, alternative: str, n_clusters: int) -> Array:
    """Lay out the vectors as (blocks, sums, clusters, lanes).

    The last block is filled with copies of its last test, which change no maximum.
    """
    count, n_real = ratio.numerator.shape
    step = 2 if len(ratio.right) else 1
    vectors = np.zeros((step * len(ratio.left) + 1, count + -count % LANES, n_clusters))
    vectors[:-1:step, :count, :n_real] = ratio.left
    if len(ratio.right):
        vectors[1::2, :count, :n_real] = ratio.right
    vectors[-1, :count, :n_real] = -ratio.numerator if alternative == "less" else ratio.numerator
    vectors[:, count:] = vectors[:, count - 1 : count]
    return vectors.reshape(len(vectors), -1, LANES, n_clusters).transpose(1, 0, 3, 2).copy()
