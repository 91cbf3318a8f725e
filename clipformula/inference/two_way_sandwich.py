"""The sandwich score of two crossed factors: two one-way experiments, whose scores add up.

Each factor's sums by level are scaled to carry its share of the two-way variance, and get that
share of the observed score. A flip refits each factor by itself. As the crossing tends to a
nesting the inner factor's share tends to 0, and the outer one's sums to its one-way scores.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import transpose
from .crossed_sums import CrossedSums
from .crossing import NOTHING_LEFT, CommonAxes, Pooled, fitting_loss, squares
from .scores import Scores


def pool_sandwich(scores: Scores, sums: CrossedSums, sides: tuple[slice, slice]) -> Pooled:
    """Give `scores` the levels of both factors as their clusters."""
    k, informations, leaks, pulls = scores.width, sums.informations, sums.leaks, sums.pulls
    losses = list(map(fitting_loss, informations, leaks))  # L_f
    variances = [
        squares(pull[..., -k:]) / np.maximum(1 - loss, NOTHING_LEFT)
        for pull, loss in zip(pulls, losses, strict=True)
    ]
    common = CommonAxes.of(*variances)
    own = np.array([common.first, 1 - common.first])  # V_f / (V_1 + V_2): (2, fits, 1, K)

    nested, uneven = sums.nested[..., None, None], sums.uneven[:, None, None]
    in_cells = sums.cell_squares / np.maximum(1 - sums.cell_loss, NOTHING_LEFT)
    counted_twice = (1 - uneven) * sums.noise + uneven * in_cells
    floors = (1 - nested) * own + nested * own[::-1]
    variance = np.maximum(1 - common.diagonal(counted_twice), floors.max(axis=0))

    # The shares are estimates. The factor with fewer degrees of freedom is underrated just when T
    # is large, so the shares lean its way; with the margin, that holds the level in the far tail.
    weights = (1 - nested + 1e-12) * own * np.sqrt(np.broadcast_arrays(*losses))
    weights /= weights.sum(axis=0)  # w_f
    margin = 1 + 3 * weights[0] * weights[1] * (losses[0] + losses[1])
    scales = np.sqrt(margin * variance * weights / np.maximum(own, 1e-300))
    residuals = [pulls[f][..., -k:] @ common.scaling(scales[f]) for f in (0, 1)]
    nuisances = [pulls[f][..., :-k] * scales[f].mean(axis=2, keepdims=True) for f in (0, 1)]
    scores = replace(
        scores,
        residual=np.concatenate(residuals, axis=1),
        nuisance=np.concatenate(nuisances, axis=1),
        information=np.concatenate(informations, axis=1),
        leak=np.concatenate(leaks, axis=1),
        shares=np.stack([transpose(common.scaling(weight)) for weight in weights], axis=1),
        sides=sides,
    )
    estimable = np.maximum(*losses)[:, 0, 0] < 1 - NOTHING_LEFT
    return Pooled(scores, np.where(estimable, common.trace(variance), np.nan))
