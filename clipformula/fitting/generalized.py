"""Make a batch of outcomes that follow a generalised linear model."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..covariance.working_response import Responses
from ..tools.arrays import Array, Groups, combine_codes, renumber, value_by_code
from .batch import Batch
from .design_rows import DesignRows


def generalized_batch(rows: DesignRows, outcomes: Array, y: Array) -> Batch:
    """`y` is (rows, outcomes). It is kept, since every new null needs new fits."""
    family, n, make_working = rows.options.family, len(y), rows.working.under_family
    prior = np.ones(n) if rows.weights is None else rows.weights
    offset = np.zeros(n) if rows.offset is None else rows.offset
    x, z = (columns / np.sqrt(prior)[:, None] for columns in (rows.basis.q, rows.z))
    cells, n_rows, scatter = rows.cells, np.ones(n, dtype=int), np.zeros((1, 1))
    if not (family.estimates_theta or make_working.needs_each_row) and (
        alike := _alike(rows, offset)
    ):
        x, z, offset, cells = (value_by_code(each, alike.codes) for each in (x, z, offset, cells))
        weigh, prior = alike.spread(prior[:, None]).T, alike.sum(prior)
        means, n_rows = weigh @ y / prior[:, None], alike.sizes
        y, scatter = means, (weigh @ np.square(y - means[alike.codes])).T
    q = x * np.sqrt(prior)[:, None]
    mean = family.starting_mean(y.T, prior)
    start = ((family.eta(mean) - offset) * np.sqrt(prior)) @ q
    data = rows.layout(x, z, cells, np.zeros(len(x), dtype=int))
    responses = Responses(family, _compact(y.T), offset, prior, start, n_rows, scatter)
    size = np.sqrt(((prior * np.square(y.T - mean) + scatter) / family.variance(mean)).sum(axis=1))
    return rows.batch(
        outcomes,
        size,
        rows.basis.inverse @ start.T,
        replace(data.units, x=q),
        make_working(data, rows.setup, responses),
    )


def _alike(rows: DesignRows, offset: Array) -> Groups | None:
    """Group the rows with the same cell and predictors, if that leaves at most a third."""
    codes = rows.cells
    for column in np.column_stack([offset, rows.raw_x, *rows.raw_z]).T:
        if 3 * (codes := combine_codes(codes, renumber(column))).max() >= len(codes):
            return None
    return Groups(codes)


def _compact(y: Array) -> Array | sparse.csr_array:
    """Copy into the smallest form that holds every value exactly."""
    if np.count_nonzero(y) < y.size / 12:
        return sparse.csr_array(y)
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.uint8, np.float32):
            if np.array_equal(smaller := y.astype(kind, order="C"), y):
                return smaller
    return y.copy()
