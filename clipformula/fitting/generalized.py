"""Make a batch of outcomes that follow a generalised linear model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..covariance.working_response import Responses
from ..tools.arrays import Array
from .batch import Batch
from .design_rows import DesignRows


def generalized_batch(rows: DesignRows, outcomes: Array, y: Array) -> Batch:
    """`y` is (rows, outcomes). It is kept, since every new null needs new fits."""
    family, n = rows.options.family, len(y)
    prior = np.ones(n) if rows.weights is None else rows.weights
    offset = np.zeros(n) if rows.offset is None else rows.offset
    q, unweighted = rows.basis.q, 1 / np.sqrt(prior)[:, None]
    mean = family.starting_mean(y.T, prior)
    start = ((family.eta(mean) - offset) * np.sqrt(prior)) @ q
    data = rows.layout(q * unweighted, rows.z * unweighted, rows.cells, np.zeros(n, dtype=int))
    assert rows.working.under_family is not None
    working = rows.working.under_family(
        data, rows.setup, Responses(family, _compact(y.T), offset, prior, start)
    )
    size = np.sqrt((prior * np.square(y.T - mean) / family.variance(mean)).sum(axis=1))
    return rows.batch(
        outcomes, size, rows.basis.inverse @ start.T, replace(data.units, x=q), working
    )


def _compact(y: Array) -> Array:
    """Copy into the smallest type that holds every value exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.uint8, np.float32):
            if np.array_equal(smaller := y.astype(kind, order="C"), y):
                return smaller
    return y.copy()
