"""Fit one small GLM per cluster, all at once, with Firth's correction where none exists."""

import numpy as np

from ..tools.arrays import Array, Groups
from .families import ResponseFamily
from .irls import MeanStatus, Problems, iterate

CLUSTER_FAMILIES = ("gaussian", "binomial", "poisson")
_TIGHT = 1e-6  # Firth's steps shrink slowly, and equal clusters must come out equal


def fit_clusters(
    family: ResponseFamily, x: Array, y: Array, *, weights: Array, offset: Array, clusters: Groups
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
        own_x = np.tile(x[rows], (n_outcomes, 1, 1))
        own_offset = np.tile(offset[rows], (n_outcomes, 1))
        # Orthonormal columns make the rank plain, and the iteration well conditioned.
        basis, sizes, turn = np.linalg.svd(own_x * (own_w > 0)[:, :, None], full_matrices=False)
        good = np.flatnonzero(sizes[:, -1] > 1e-8 * sizes[:, 0])
        if not len(good):
            continue
        fitted, is_reduced = _fit(family, basis[good], own_y[good], own_w[good], own_offset[good])
        solution, marked = np.full((len(own_y), p), np.nan), np.zeros(len(own_y), dtype=bool)
        solution[good] = ((fitted / sizes[good])[:, None] @ turn[good])[:, 0]
        marked[good] = is_reduced
        coefficients[:, members] = solution.reshape(n_outcomes, -1, p)
        reduced[:, members] = marked.reshape(n_outcomes, -1)
    return coefficients, reduced


def _fit(
    family: ResponseFamily, x: Array, y: Array, prior: Array, offset: Array
) -> tuple[Array, Array]:
    """Fit a stack of clusters: (fits, p), NaN where none is found, and a mark on Firth's."""
    count, _, p = x.shape
    free = np.broadcast_to(np.eye(p), (count, p, p))
    problems = Problems(
        family, x, offset, y, prior, np.zeros((count, p)), free, np.zeros((count, 1))
    )
    inside = (
        (prior * y + 0.5) / (prior + 1) if family.of_proportions else y + 0.5 * family.of_counts
    )
    with np.errstate(all="ignore"):
        start = problems.weighted_step(prior, family.eta(inside) - offset)[0]
        if family.is_linear:
            return start, np.zeros(count, dtype=bool)
        found = iterate(problems, start, dispersions=np.ones(count))
        failed = np.flatnonzero(is_reduced := found.status != MeanStatus.FOUND)
        if len(failed):
            again = iterate(
                problems.take(failed),
                start[failed],
                dispersions=np.full(len(failed), _TIGHT),
                firth=True,
            )
            is_reduced[failed] = again.status == MeanStatus.FOUND
            found.beta[failed] = np.where(is_reduced[failed, None], again.beta, np.nan)
    return found.beta, is_reduced
