"""Every sum over rows that the two-way sandwich needs, for two random intercepts.

covariance/crossed/ does the same in numpy, for any random effects. Here fits lie along the last
axis, so each short loop serves them all; a view or a call would cost more than such a loop does.
Cell c has the rows from starts[c], and the two `levels[c]`; `z` is (rows, 2).
"""

import numpy as np

from ..tools.arrays import Array
from .compiling import compiled


@compiled
def hold_out(
    z: Array,
    starts: Array,
    levels: Array,
    sizes: Array,
    variances: Array,
    effects: Array,
    residual: Array,
    predicted: Array,
) -> None:
    """Predict each cell's two effects (cells, 2, fits) from the rows outside it; they start at 0.

    By level, `sizes` is z'z, and `effects` the prediction from all rows of `residual`.
    """
    for cell in range(len(levels)):
        for side in range(2):
            level, other, inside, shared = levels[cell, side], levels[cell, 1 - side], 0.0, 0.0
            for row in range(starts[cell], starts[cell + 1]):
                z_own = z[row, side]
                inside, shared = inside + z_own * z_own, shared + z[row, 0] * z[row, 1]
                for i in range(residual.shape[1]):
                    predicted[cell, side, i] += z_own * residual[row, i]
            outside = sizes[level] - inside
            for i in range(residual.shape[1]):
                effect, variance = effects[level, i], variances[level, i]
                pull = predicted[cell, side, i] - inside * effect - shared * effects[other, i]
                predicted[cell, side, i] = effect - variance * pull / (1 + variance * outside)


@compiled
def sum_rows(
    x: Array,
    z: Array,
    starts: Array,
    levels: Array,
    effects: Array,
    predicted: Array,
    residual: Array,
    tested: Array,
    left: Array,
    grams: Array,
    pulls: Array,
    information: Array,
    overlaps: Array,
    squares: Array,
) -> None:
    """Add to the last five arrays, with lower triangles packed.

    By level, `grams` is G_l and `pulls` the held-out (W x)' r. By cell, `information` is b' G_c b;
    over the cells, `overlaps` sums (G_c b) (G_c b)', and `squares` the squared (W b)' r of the
    held-out residual and of both orders of the own fits.

    `effects` (levels, 2 p, fits) is what V^-1/2 and then W take from x, `tested` is (p, fits), and
    `left` (2, rows, fits) is what the own fits leave.
    """
    p, count = tested.shape
    whitened, weighted, overlap = np.empty((p, count)), np.empty((p, count)), np.zeros((p, count))
    gram, by_cell = np.zeros(grams.shape[1:]), np.zeros((3, count))
    along, held_out = np.empty((2, count)), np.empty((2, count))
    for cell in range(len(levels)):
        begin, end, first, second = starts[cell], starts[cell + 1], levels[cell, 0], levels[cell, 1]

        for row in range(begin, end):
            z_first, z_second = z[row, 0], z[row, 1]
            for i in range(count):
                along[0, i] = along[1, i] = 0.0
                held_out[0, i] = residual[row, i] - z_second * predicted[cell, 1, i]
            for i in range(count):
                held_out[1, i] = residual[row, i] - z_first * predicted[cell, 0, i]
            for a in range(p):
                value, b = x[row, a], p + a
                for i in range(count):
                    taken = z_first * effects[first, a, i] + z_second * effects[second, a, i]
                    whitened[a, i] = value - taken
                    along[0, i] += tested[a, i] * (value - taken)
                for i in range(count):
                    taken = z_first * effects[first, b, i] + z_second * effects[second, b, i]
                    weighted[a, i] = value - taken
                    along[1, i] += tested[a, i] * (value - taken)
            for a in range(p):
                for i in range(count):
                    overlap[a, i] += along[0, i] * whitened[a, i]
                for b in range(a + 1):
                    entry = a * (a + 1) // 2 + b
                    for i in range(count):
                        gram[entry, i] += whitened[a, i] * whitened[b, i]
                for side in range(2):
                    level = levels[cell, side]
                    for i in range(count):
                        pulls[level, a, i] += weighted[a, i] * held_out[side, i]
            for i in range(count):
                by_cell[0, i] += along[1, i] * (held_out[0, i] - z_first * predicted[cell, 0, i])
            for order in range(2):
                for i in range(count):
                    by_cell[1 + order, i] += along[1, i] * left[order, row, i]

        # Pass the cell's sums on, and clear them.
        for entry in range(len(gram)):
            for i in range(count):
                grams[first, entry, i] += gram[entry, i]
                grams[second, entry, i] += gram[entry, i]
                gram[entry, i] = 0.0
        for a in range(p):
            for b in range(a + 1):
                entry = a * (a + 1) // 2 + b
                for i in range(count):
                    overlaps[entry, i] += overlap[a, i] * overlap[b, i]
        for a in range(p):
            for i in range(count):
                information[cell, i] += tested[a, i] * overlap[a, i]
                overlap[a, i] = 0.0
        for kind in range(3):
            for i in range(count):
                squares[kind, i] += by_cell[kind, i] * by_cell[kind, i]
                by_cell[kind, i] = 0.0
