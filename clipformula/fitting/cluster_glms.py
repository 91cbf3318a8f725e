"""Fit one small GLM per cluster, all at once, with Firth's correction where none exists."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ..arrays import Array, Groups, transpose

FAMILIES = ("gaussian", "binomial", "poisson")
_ITERATIONS = 60
_FIRTH_ITERATIONS = 2000
_LONGEST_STEP = 4.0


def fit_clusters(
    family: str, x: Array, y: Array, *, weights: Array, offset: Array, clusters: Groups
) -> tuple[Array, Array]:
    """Fit y (rows, outcomes) on x (rows, p) within each cluster; a weight of 0 drops a row.

    Returns the coefficients (outcomes, clusters, p), NaN where a cluster cannot be fitted, and a
    mark (outcomes, clusters) on the bias-reduced fits.
    """
    n_outcomes, p = y.shape[1], x.shape[1]
    coefficients = np.full((n_outcomes, clusters.count, p), np.nan)
    reduced = np.zeros((n_outcomes, clusters.count), dtype=bool)
    for members, rows in clusters.stacks:
        size = rows.shape[1]
        if size < p:
            continue
        own_y, own_w = (np.moveaxis(a[rows], 2, 0).reshape(-1, size) for a in (y, weights))
        own_x, own_offset = (
            np.tile(x[rows], (n_outcomes, 1, 1)),
            np.tile(offset[rows], (n_outcomes, 1)),
        )
        # Orthonormal columns make the rank plain, and the iteration well conditioned.
        basis, sizes, turn = np.linalg.svd(own_x * (own_w > 0)[:, :, None], full_matrices=False)
        good = np.flatnonzero(sizes[:, -1] > 1e-8 * sizes[:, 0])
        problem = (basis[good], own_y[good], own_w[good], own_offset[good])
        fitted = _iterate(family, False, *problem)
        diverged = np.flatnonzero(np.isnan(fitted[:, 0]))
        fitted[diverged] = _iterate(family, True, *(part[diverged] for part in problem))
        solution, marked = np.full((len(own_y), p), np.nan), np.zeros(len(own_y), dtype=bool)
        solution[good] = ((fitted / sizes[good])[:, None] @ turn[good])[:, 0]
        marked[good[diverged]] = ~np.isnan(fitted[diverged, 0])
        coefficients[:, members] = solution.reshape(n_outcomes, -1, p)
        reduced[:, members] = marked.reshape(n_outcomes, -1)
    return coefficients, reduced


def _iterate(family: str, firth: bool, x: Array, y: Array, weights: Array, offset: Array) -> Array:
    """Run Fisher scoring on a stack of problems. Under separation the plain one never settles."""
    if family == "gaussian":
        return _solve(x, weights, weights * (y - offset))[0]
    start = logit((weights * y + 0.5) / (weights + 1)) if family == "binomial" else np.log(y + 0.5)
    coefficients = _solve(x, weights, weights * (start - offset))[0]
    active = np.arange(len(x))
    settled = np.zeros(len(x), dtype=bool)
    for _ in range(_FIRTH_ITERATIONS if firth else _ITERATIONS):
        if not len(active):
            break
        own_x, own_y, prior = x[active], y[active], weights[active]
        eta = np.clip((own_x @ coefficients[active, :, None])[..., 0] + offset[active], -300, 300)
        if family == "binomial":
            mean, rest = expit(eta), expit(-eta)
            variance, residual, pull = mean * rest, own_y * rest - (1 - own_y) * mean, 0.5 - mean
        else:
            variance = np.exp(eta)
            residual, pull = own_y - variance, np.full(eta.shape, 0.5)
        step, inverse = _solve(own_x, prior * variance, prior * residual)
        if firth:
            leverage = prior * variance * ((own_x @ inverse) * own_x).sum(axis=2)
            # Counting the leverage as extra trials damps steps that would otherwise oscillate.
            step = _solve(own_x, (prior + leverage) * variance, prior * residual + leverage * pull)[
                0
            ]
        change = np.abs(own_x @ step[:, :, None]).max(axis=(1, 2))
        coefficients[active] += step / np.maximum(change / _LONGEST_STEP, 1)[:, None]
        settled[active] = change < 1e-9
        active = active[change >= 1e-9]
    return np.where(settled[:, None], coefficients, np.nan)


def _solve(x: Array, weights: Array, values: Array) -> tuple[Array, Array]:
    """Give (x'Wx)^-1 x' values and that inverse; NaN once the weights have all but vanished."""
    sizes, axes = np.linalg.eigh(transpose(x) @ (x * weights[:, :, None]))
    sizes = np.where(sizes[:, :1] > 1e-13 * sizes[:, -1:], sizes, np.nan)
    inverse = axes / sizes[:, None, :] @ transpose(axes)
    return (inverse @ (transpose(x) @ values[:, :, None]))[..., 0], inverse
