"""One hypothesis's scores for a block of outcomes, as the chosen score needs them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..covariance.moments import Moments
from ..hypotheses.restriction import Restriction
from ..inference.crossing import OwnFits, fitting_loss
from ..inference.scores import Scores, find_axes, score, with_nuisance, without_idle_columns
from ..inference.two_way_sandwich import pool_sandwich
from ..inference.two_way_standardized import pool_standardized
from .batch import Batch, Units


@dataclass(frozen=True)
class BlockScores:
    """`variance` is the two-way variance of the score, and 0 if one factor is flipped.

    `carriers` is the effective number of clusters behind a column, and `loss` the share of its
    variance that fitting the model takes. All three are (outcomes or 1,).
    """

    scores: Scores
    variance: Array
    carriers: Array
    loss: Array


def score_block(
    moments: Moments,
    restriction: Restriction,
    outcomes: Array,
    *,
    units: Units,
    score_name: str,
    own_fits: OwnFits | None = None,
) -> BlockScores:
    """`restriction` holds these outcomes alone. Two flipped factors need `own_fits`, or the
    plain moments to make them from.
    """
    if units.crossing is not None and moments.plain is not None:
        own_fits = OwnFits(units.crossing, moments.plain)
    axes = find_axes(moments, restriction.rows, restriction.basis)
    scores = score(moments, axes, rows=restriction.rows, shift=restriction.shift, outcomes=outcomes)

    informations, leaks = units.by_factor(scores.information), units.by_factor(scores.leak)
    shares = [np.einsum("fjkk->fj", own) / scores.width for own in informations]
    carriers = np.min([1 / np.square(share).sum(axis=1) for share in shares], axis=0)
    loss = np.max(list(map(fitting_loss, informations, leaks)), axis=0)[:, 0, 0]

    variance = np.zeros(1)
    if own_fits is not None:
        pool = pool_sandwich if score_name == "sandwich" else pool_standardized
        pooled = pool(scores, moments, axes, own_fits)
        scores, variance = pooled.scores, pooled.variance
    elif score_name == "sandwich":
        scores = with_nuisance(scores, moments, axes)

    if score_name == "sandwich":
        scores = without_idle_columns(
            scores, shared=moments.rows is None and len(moments.gram) == 1
        )
    elif score_name == "effective":
        scores = replace(scores, leak=scores.leak[..., :0])
    return BlockScores(scores, variance, carriers, loss)


def cluster_signs(batch: Batch, restriction: Restriction) -> Array:
    """Give the sign (clusters,) with which each cluster's own effect enters one column's score.

    Two groups have opposite signs. The effect is that of the first model column which is spread
    evenly over the clusters, and along which the tested column lies within each: the intercept
    for a between-cluster predictor, or the column itself for a within-cluster one.
    """
    units = batch.units
    tested = units.x @ restriction.rows[0]
    columns = units.x @ np.linalg.inv(batch.coordinates.to_kept)  # the model's own
    overlap, size = (
        np.hstack(units.by_factor(units.rows.sum(values)[None]))[0]  # (clusters, columns)
        for values in (tested[:, None] * columns, columns**2)
    )
    along = (overlap**2 / np.maximum(size, 1e-12 * size.max(axis=0))).sum(axis=0)
    evenness = size.sum(axis=0) ** 2 / np.square(size).sum(axis=0)
    merit = along * evenness
    return np.where(overlap[:, np.argmax(merit >= 0.8 * merit.max())] < 0, -1.0, 1.0)
