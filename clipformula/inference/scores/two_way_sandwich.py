"""The sandwich score of two crossed factors: two one-way experiments, whose scores add up.

Each factor's sums by level are scaled to carry its share of the two-way variance, and get that
share of the observed score. A flip refits each factor by itself. As the crossing tends to a
nesting the inner factor's share tends to 0, and the outer one's sums to its one-way scores.
"""

from dataclasses import replace

import numpy as np

from ...covariance.crossed.moments import CellSums, LevelSums, squares
from ...tools.arrays import transpose
from ..contributions import Scores
from .common_axes import NOTHING_LEFT, CommonAxes
from .score import Scored


def pool_sandwich(scores: Scores, sums: LevelSums, cells: CellSums) -> Scored:
    """Give `scores` the levels of both factors as their clusters."""
    k, pulls, losses = scores.width, sums.pulls, sums.losses
    variances = [
        squares(pull[..., -k:]) / np.maximum(1 - loss, NOTHING_LEFT)
        for pull, loss in zip(pulls, losses, strict=True)
    ]
    common = CommonAxes.of(*variances)
    shares = np.array([common.first, 1 - common.first])  # V_f / (V_1 + V_2): (2, fits, 1, K)

    nested, uneven = cells.nested[..., None, None], cells.uneven[:, None, None]
    in_cells = cells.squares / np.maximum(1 - cells.loss, NOTHING_LEFT)
    counted_twice = (1 - uneven) * sums.noise + uneven * in_cells
    floors = (1 - nested) * shares + nested * shares[::-1]
    variance = np.maximum(1 - common.diagonal(counted_twice), floors.max(axis=0))

    # The shares are estimates. The factor with fewer degrees of freedom is underrated just when T
    # is large, so the shares lean its way; with the margin, that holds the level in the far tail.
    weights = (1 - nested + 1e-12) * shares * np.sqrt(np.broadcast_arrays(*losses))
    weights /= weights.sum(axis=0)  # w_f
    margin = 1 + 3 * weights[0] * weights[1] * (losses[0] + losses[1])
    scales = np.sqrt(margin * variance * weights / np.maximum(shares, 1e-300))
    residuals = [pulls[f][..., -k:] @ common.scaling(scales[f]) for f in (0, 1)]
    nuisances = [pulls[f][..., :-k] * scales[f].mean(axis=2, keepdims=True) for f in (0, 1)]
    overlaps, n_first = np.concatenate(sums.overlaps, axis=1), pulls[0].shape[1]
    scores = replace(
        scores,
        residual=np.concatenate(residuals, axis=1),
        nuisance=np.concatenate(nuisances, axis=1),
        information=overlaps[..., -k:],
        leak=overlaps[..., :-k],
        shares=np.stack([transpose(common.scaling(weight)) for weight in weights], axis=1),
        sides=(slice(n_first), slice(n_first, None)),
    )
    estimable = np.maximum(*losses)[:, 0, 0] < 1 - NOTHING_LEFT
    return Scored.of(scores, sums.overlaps, np.where(estimable, common.trace(variance), np.nan))
