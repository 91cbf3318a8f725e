"""Make a batch of outcomes that follow a generalised linear model."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Groups, renumber
from ..covariance.generalized.marginal import GeneralizedRows, Marginal
from ..covariance.generalized.weighted import WeightedRandomEffects
from ..covariance.reduction import Reduced
from .batch import Batch
from .design_rows import DesignRows
from .working import random_structure


def generalized_batch(rows: DesignRows, outcomes: Array, y: Array) -> Batch:
    """`y` is (rows, outcomes). It is kept, since every new null needs new fits."""
    family, n = rows.options.family, len(y)
    prior = np.ones(n) if rows.weights is None else rows.weights
    offset = np.zeros(n) if rows.offset is None else rows.offset
    q, unweighted = rows.basis.q, 1 / np.sqrt(prior)[:, None]
    units = rows.units(q, rows.cells)
    mean = family.starting_mean(y.T, prior)
    start = ((family.eta(mean) - offset) * np.sqrt(prior)) @ q
    data = GeneralizedRows(family, q * unweighted, offset, prior, _compact(y.T), start, units.rows)
    diagonal = random = None
    if rows.options.kind == "diagonal":
        diagonal = Groups(renumber(rows.codes[next(iter(rows.flipped))]))
    if rows.blocks:
        template = Reduced(
            x=data.x,
            z=rows.z * unweighted,
            residuals=np.empty((n, 0)),
            leftover=np.empty((0, 0)),
            cell=rows.cells,
            rank=np.zeros(n, dtype=int),
            cell_sizes=np.bincount(rows.cells),
            cell_units=rows.cell_units,
            units=units.rows,
        )
        random = WeightedRandomEffects(template, random_structure(rows), rows.options.reml)
    return Batch(
        model=rows.model,
        outcomes=outcomes,
        size=np.sqrt((prior * np.square(y.T - mean) / family.variance(mean)).sum(axis=1)),
        coordinates=rows.coordinates(rows.basis.inverse @ start.T),
        units=units,
        working=Marginal(data, two_way=len(rows.flipped) == 2, diagonal=diagonal, random=random),
        plain=None,
        random=rows.random,
        criterion_shift=0.0,
    )


def _compact(y: Array) -> Array:
    """Copy into the smallest type that holds every value exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.uint8, np.float32):
            if np.array_equal(smaller := y.astype(kind, order="C"), y):
                return smaller
    return y.copy()
