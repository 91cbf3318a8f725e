"""Estimate, by simulation, how far the first stage's own bias moves flip2sss's estimates.

A cluster's GLM estimate is biased by an amount that depends on its cell sizes and its rate of
events. The bias does not average out over clusters, so it can pass for an effect.
"""

from functools import partial

import numpy as np

from ..glm.by_cluster import fit_clusters
from ..glm.families import ResponseFamily
from ..tools.arrays import Array, Groups

_ROWS_SIMULATED = 200_000
_REPLICATES = (12, 48)


def null_bias(
    family: ResponseFamily,
    within: Array,
    second: Array,
    y: Array,
    *,
    weights: Array,
    offset: Array,
    clusters: Groups,
) -> Array:
    """Give the mean estimate (coefficients,) when clusters differ in their level and nothing else.

    `within` (rows, w) holds the first stage's columns, and `second` (clusters, w, coefficients)
    the second's. `y` and `weights` (rows,) are one outcome's.
    """
    constant = np.linalg.lstsq(within, np.ones(len(y)), rcond=None)[0]
    if not np.allclose(within @ constant, 1):
        return np.zeros(second.shape[2])
    fit = partial(fit_clusters, family, offset=offset, clusters=clusters)
    levels = fit(np.ones((len(y), 1)), y[:, None], weights=weights[:, None])[0][0, :, 0]
    rng = np.random.default_rng(0)
    count = int(np.clip(_ROWS_SIMULATED // len(y), *_REPLICATES))
    drawn = rng.choice(levels[np.isfinite(levels)], (count, clusters.count))
    mean = family.mean(drawn.T[clusters.codes] + offset[:, None])  # (rows, replicates)
    trials = np.maximum(np.round(weights), 1)[:, None].astype(int)
    events = rng.binomial(trials, mean) if family.of_proportions else rng.poisson(trials * mean)
    estimates = fit(within, events / trials, weights=np.repeat(weights[:, None], count, axis=1))[0]
    errors = estimates - drawn[:, :, None] * constant  # (replicates, clusters, w)
    fitted = np.isfinite(errors[..., 0])
    usable = fitted.any(axis=0)
    bias = np.nansum(errors, axis=0)[usable] / fitted.sum(axis=0)[usable, None]
    design = second[usable].reshape(-1, second.shape[2])
    return np.asarray(np.linalg.lstsq(design, bias.ravel(), rcond=None)[0])
