"""One hypothesis's scores for a block of outcomes, as the chosen score needs them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..covariance.moments import Moments
from ..hypotheses.restriction import Restriction
from ..inference.crossed_sums import sum_cells, sum_rows
from ..inference.crossing import OwnFits, Pooled, fitting_loss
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
    if units.crossing is not None and (plain := moments.plain) is not None:
        own_fits = OwnFits(units.crossing, lambda: plain)
    if score_name != "sandwich" or restriction.width > 1:
        moments = moments.by_unit()
    axes = find_axes(moments, restriction.rows, restriction.basis)
    scores = score(moments, axes, rows=restriction.rows, shift=restriction.shift, outcomes=outcomes)

    if own_fits is not None and score_name == "sandwich":
        if moments.pending is None:
            sums = sum_cells(scores, moments, axes, own_fits)
        else:
            sums = sum_rows(moments.pending, axes, own_fits)
        carriers, loss = _spread(sums.informations, sums.leaks)
        pooled = pool_sandwich(scores, sums, own_fits.crossing.sides)
    else:
        carriers, loss = _spread(units.by_factor(scores.information), units.by_factor(scores.leak))
        pooled = Pooled(scores, np.zeros(1))
        if own_fits is not None:
            pooled = pool_standardized(scores, moments, axes, own_fits)
        elif score_name == "sandwich":
            pooled = replace(pooled, scores=with_nuisance(scores, moments, axes))

    scores = pooled.scores
    if score_name == "sandwich":
        scores = without_idle_columns(scores, shared=moments.shares_weights)
    elif score_name == "effective":
        scores = replace(scores, leak=scores.leak[..., :0])
    return BlockScores(scores, pooled.variance, carriers, loss)


def _spread(informations: list[Array], leaks: list[Array]) -> tuple[Array, Array]:
    """Give the carriers and the loss of the flipped factor that has the worst."""
    shares = [np.einsum("fjkk->fj", own) / own.shape[2] for own in informations]
    carriers = np.min([1 / np.square(share).sum(axis=1) for share in shares], axis=0)
    return carriers, np.max(list(map(fitting_loss, informations, leaks)), axis=0)[:, 0, 0]


def cluster_signs(batch: Batch, restriction: Restriction) -> Array:
    """Give the sign (clusters,) with which each cluster's own effect enters one column's score.

    Two groups have opposite signs. The effect is that of the first model column which is spread
    evenly over the clusters, and along which the tested column lies within each: the intercept
    for a between-cluster predictor, or the column itself for a within-cluster one.
    """
    to_columns, size = batch.model_columns  # size and overlap are (clusters, columns)
    overlap = np.vstack(batch.units.overlaps(restriction.rows[0].T))[:, 0] @ to_columns
    along = (overlap**2 / np.maximum(size, 1e-12 * size.max(axis=0))).sum(axis=0)
    evenness = size.sum(axis=0) ** 2 / np.square(size).sum(axis=0)
    merit = along * evenness
    return np.where(overlap[:, np.argmax(merit >= 0.8 * merit.max())] < 0, -1.0, 1.0)
