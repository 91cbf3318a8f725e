"""Flip, count and keep the running maximum in one loop, in double precision.

Signs are only +1 or -1, so the sums of 8 clusters under all 256 of their flips can be tabled. A
flip's sum over 40 clusters is then 5 additions. Tests lie along the last axis, a few at a time.
"""

import numpy as np

from ..tools.arrays import Array
from .compiling import compiled

CLUSTERS = 40  # in one pass: 5 bytes of signs


def pack(signs: Array) -> Array:
    """Turn signs (clusters, flips) into bytes (passes, flips, 5), with a set bit for -1."""
    packed = np.packbits(signs < 0, axis=0, bitorder="little")
    packed = np.pad(packed, ((0, -len(packed) % 5), (0, 0)))
    return np.ascontiguousarray(packed.reshape(-1, 5, signs.shape[1]).transpose(0, 2, 1))


@compiled
def _fill_table(table: Array, clusters: Array) -> None:
    """Table the signed sums (5, 256, lanes) of `own` (40 clusters, lanes)."""
    # The bounds are read from the arrays, because unrolled loops take seconds to compile.
    bits = len(clusters) // len(table)
    for byte in range(len(table)):
        for i in range(table.shape[2]):
            table[byte, 0, i] = 0.0
            for bit in range(bits):
                table[byte, 0, i] += clusters[bits * byte + bit, i]
        for bit in range(bits):
            for code in range(1 << bit):
                after, cluster = code + (1 << bit), bits * byte + bit
                for i in range(table.shape[2]):
                    table[byte, after, i] = table[byte, code, i] - 2 * clusters[cluster, i]


@compiled
def _signed_sums(sums: Array, table: Array, vectors: Array, codes: Array, passes: Array) -> None:
    """Fill `sums` (flips, lanes), over the passes from passes[0] up to passes[1]."""
    for one in range(passes[0], passes[1]):
        _fill_table(table, vectors[one * CLUSTERS : (one + 1) * CLUSTERS])
        for flip in range(len(sums)):
            a, b, c = codes[one, flip, 0], codes[one, flip, 1], codes[one, flip, 2]
            d, e = codes[one, flip, 3], codes[one, flip, 4]
            if one == passes[0]:
                for i in range(sums.shape[1]):
                    near = table[0, a, i] + table[1, b, i]
                    sums[flip, i] = near + (table[2, c, i] + table[3, d, i] + table[4, e, i])
            else:
                for i in range(sums.shape[1]):
                    near = table[0, a, i] + table[1, b, i] + sums[flip, i]
                    sums[flip, i] = near + (table[2, c, i] + table[3, d, i] + table[4, e, i])


@compiled
def _add_products(total: Array, g: Array, h: Array, sign: float, is_first: bool) -> None:
    for i in range(len(total)):
        total[i] = (0.0 if is_first else total[i]) + sign * g[i] * h[i]


@compiled
def _draw_in(sums: Array, variance: Array, constants: Array, bend: Array, a: Array) -> None:
    """Multiply each t by log(1 + a) / a, by way of its variance. `a` is room for the lanes."""
    base, c, least, direction = constants[0], constants[1], constants[2], constants[4]
    for flip in range(len(sums)):
        are_small = True
        for i in range(len(a)):
            s, d = sums[flip, i], base[i] + variance[flip, i]
            whole = d + c[i] * s * s
            variance[flip, i] = d = max(d, 1e-12 * whole)
            signed = s * bend[flip] / np.sqrt(d)
            a[i] = abs(signed) if (signed * direction[i] >= 0) & (whole > least[i]) else 0.0
            are_small &= a[i] < 1
        if are_small:  # a series, which unlike log1p runs on all the lanes at once
            for i in range(len(a)):
                scale = 1 / (2 + a[i])
                u, series = (a[i] * scale) ** 2, 0.0
                for term in range(25, 0, -2):
                    series = series * u + 1 / term
                a[i] = 2 * scale * series
        else:
            for i in range(len(a)):
                a[i] = np.log1p(a[i]) / a[i] if a[i] > 0 else 1.0
        for i in range(len(a)):
            variance[flip, i] = variance[flip, i] / (a[i] * a[i]) - base[i]


@compiled
def _count(
    sums: Array,
    variance: Array,
    constants: Array,
    shared: Array,
    two_sided: bool,
    running: Array,
    counts: Array,
) -> None:
    """Turn one block's sums into statistics, in place, and count them. The floors rise."""
    base, c, least, floor = constants[0], constants[1], constants[2], constants[3]
    raw, adjusted = counts[0], counts[1]
    lowest, highest, reach_all = floor[0], floor[-1], 0
    for flip in range(len(sums)):
        before, records = running[flip], False
        if len(shared):
            scale = shared[flip]
            for i in range(len(raw)):
                s = sums[flip, i]
                sums[flip, i] = value = (abs(s) if two_sided else s) * abs(s) * scale
                raw[i] += value >= floor[i]
                records |= value > before
        else:
            for i in range(len(raw)):
                s = sums[flip, i]
                v = base[i] + variance[flip, i] + c[i] * s * s
                ratio = (abs(s) if two_sided else s) * abs(s) / v
                sums[flip, i] = value = ratio if v > least[i] else 0.0
                raw[i] += value >= floor[i]
                records |= value > before
        if before >= highest:
            reach_all += 1
        elif before >= lowest:
            for i in range(len(raw)):
                adjusted[i] += before >= floor[i]
        if records:
            best = before
            for i in range(len(raw)):
                best = max(best, sums[flip, i])
                adjusted[i] += (best >= floor[i]) and (before < floor[i])
            running[flip] = best
    for i in range(len(raw)):
        adjusted[i] += reach_all


@compiled
def step_down(
    vectors: Array,
    passes: Array,
    sign: float,
    paired: bool,
    constants: Array,
    shared: Array,
    bend: Array,
    codes: Array,
    two_sided: bool,
    running: Array,
    buffers: Array,
    table: Array,
    counts: Array,
) -> None:
    """Add the flips that reach each test, alone and by the running maximum, to `counts`.

    Tests come in blocks of lanes. `vectors` (blocks, sums, clusters, lanes) holds each g of a
    Ratio, followed by its h if they are `paired`, and last the numerator; `passes` (sums, 2) says
    where each is not 0. `constants` (blocks, 5, lanes) holds the base, c, the least variance,
    the value to reach and the direction.
    Statistics are compared as T |T|, and `running` (flips,) is updated.
    """
    size, last = buffers[0].size, len(passes) - 1
    for block in range(len(vectors)):
        for index in range(len(passes)):
            is_h = paired and index % 2 == 1
            _signed_sums(buffers[int(is_h)], table, vectors[block, index], codes, passes[index])
            if index < last and (is_h or not paired):
                g, h = buffers[0].reshape(size), buffers[int(is_h)].reshape(size)
                _add_products(buffers[2].reshape(size), g, h, sign, index <= int(paired))
        if len(bend):
            _draw_in(buffers[0], buffers[2], constants[block], bend, table[0, 0])
        _count(buffers[0], buffers[2], constants[block], shared, two_sided, running, counts[block])
