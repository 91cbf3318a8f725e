"""Flip, count and keep the running maximum in one loop, in double precision.

Signs are only +1 or -1, so the sums of 8 clusters under all 256 of their flips can be tabled. A
flip's sum over 40 clusters is then 5 additions. Tests lie along the last axis, LANES at a time.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .compiling import compiled

LANES = 32
CLUSTERS = 40  # in one pass: 5 bytes of signs


def pack(signs: Array) -> Array:
    """Turn signs (clusters, flips) into bytes (passes, flips, 5), with a set bit for -1."""
    packed = np.packbits(signs < 0, axis=0, bitorder="little")
    packed = np.pad(packed, ((0, -len(packed) % 5), (0, 0)))
    return np.ascontiguousarray(packed.reshape(-1, 5, signs.shape[1]).transpose(0, 2, 1))


@compiled
def _fill_table(table: Array, vectors: Array, first_test: int, first_cluster: int) -> None:
    """Table the signed sums (5, 256, LANES) of some of `vectors` (tests, clusters)."""
    own = np.zeros((CLUSTERS, LANES))
    for lane in range(min(LANES, len(vectors) - first_test)):
        for cluster in range(min(CLUSTERS, vectors.shape[1] - first_cluster)):
            own[cluster, lane] = vectors[first_test + lane, first_cluster + cluster]
    for byte in range(5):
        for lane in range(LANES):
            table[byte, 0, lane] = own[8 * byte : 8 * byte + 8, lane].sum()
        for bit in range(8):
            for code in range(1 << bit):
                before, after = table[byte, code], table[byte, code + (1 << bit)]
                flipped = own[8 * byte + bit]
                for lane in range(len(after)):
                    after[lane] = before[lane] - 2 * flipped[lane]


@compiled
def _signed_sums(
    sums: Array, table: Array, vectors: Array, first_test: int, codes: Array, passes: Array
) -> None:
    """Fill `sums` (flips, LANES), over the passes from passes[0] up to passes[1]."""
    for one in range(passes[0], passes[1]):
        _fill_table(table, vectors, first_test, one * CLUSTERS)
        for flip in range(len(sums)):
            code = codes[one, flip]
            a, b, c, d, e = code[0], code[1], code[2], code[3], code[4]
            if one == passes[0]:
                for i in range(sums.shape[1]):
                    near = table[0, a, i] + table[1, b, i]
                    sums[flip, i] = near + (table[2, c, i] + table[3, d, i] + table[4, e, i])
            else:
                for i in range(sums.shape[1]):
                    near = table[0, a, i] + table[1, b, i] + sums[flip, i]
                    sums[flip, i] = near + (table[2, c, i] + table[3, d, i] + table[4, e, i])


@compiled
def step_down(
    numerator: Array,
    left: Array,
    right: Array,
    passes: Array,
    constants: Array,
    shared: Array,
    codes: Array,
    two_sided: bool,
    running: Array,
) -> Array:
    """Count the flips that reach each test, alone and by the running maximum: (2, tests).

    The arguments are a Ratio's; `constants` (4, tests) holds its base, c and least variance, and
    the value to reach. Statistics are compared as T |T|, and `running` (flips,) is updated.
    """
    n_tests, n_flips = len(numerator), len(running)
    counts, table = np.zeros((2, n_tests + LANES), dtype=np.int64), np.empty((5, 256, LANES))
    buffers = np.empty((3, n_flips, LANES))
    sums, other, variance = buffers[0], buffers[1], buffers[2]
    whole, values = np.array([0, len(codes)]), np.empty(LANES)
    for first in range(0, n_tests, LANES):
        width = min(LANES, n_tests - first)
        own = np.zeros((4, LANES))
        own[:, :width] = constants[:, first : first + width]
        base, c, least, floor = own[0, :width], own[1], own[2], own[3]
        for pair in range(len(left)):
            _signed_sums(sums, table, left[pair], first, codes, passes[pair])
            if len(right):
                _signed_sums(other, table, right[pair], first, codes, passes[pair])
            g, h, total = sums.ravel(), (other if len(right) else sums).ravel(), variance.ravel()
            sign, kept = (1.0 if len(right) else -1.0), pair > 0
            for i in range(len(total)):
                total[i] = (total[i] if kept else 0.0) + sign * g[i] * h[i]
        _signed_sums(sums, table, numerator, first, codes, whole)
        raw, adjusted = np.zeros(LANES, dtype=np.int64), np.zeros(LANES, dtype=np.int64)
        for flip in range(n_flips):
            if len(left):
                for i in range(width):
                    s = sums[flip, i]
                    v = base[i] + variance[flip, i] + c[i] * s * s
                    ratio = (abs(s) if two_sided else s) * abs(s) / v
                    values[i] = ratio if v > least[i] else 0.0
            else:
                scale = shared[flip]
                for i in range(width):
                    s = sums[flip, i]
                    values[i] = (abs(s) if two_sided else s) * abs(s) * scale
            before, records = running[flip], 0
            for i in range(width):
                raw[i] += values[i] >= floor[i]
                adjusted[i] += before >= floor[i]
                records += values[i] > before
            if records:
                best = before
                for i in range(width):
                    best = max(best, values[i])
                    adjusted[i] += (best >= floor[i]) and (before < floor[i])
                running[flip] = best
        counts[0, first : first + LANES], counts[1, first : first + LANES] = raw, adjusted
    return counts[:, :n_tests]
