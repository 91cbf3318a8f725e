"""From the moments to a hypothesis's scores. A subclass says how they are finished and flipped."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...covariance.crossed.moments import CrossedMoments, fitting_loss
from ...covariance.moments import Axes, ClusterMoments, Moments
from ...tools.arrays import Array, apply_per_cluster, row_times, transpose
from ..contributions import Scores
from ..flips import Flips
from ..statistic import SignedStatistic, Statistic

SCORES: dict[str, type[Score]] = {}  # by the name that score= takes


@dataclass(frozen=True)
class Scored:
    """`variance` is the score's two-way variance: NaN if it cannot be told, and 0 for one factor.

    `carriers` is the effective number of clusters behind a column, and `loss` the share of its
    variance that fitting the model takes. All three are (outcomes or 1,).
    """

    scores: Scores
    variance: Array
    carriers: Array
    loss: Array

    @classmethod
    def of(cls, scores: Scores, overlaps: list[Array], variance: Array) -> Scored:
        """Describe the flipped factor that is worst off, from each one's `overlaps`."""
        k = scores.width
        shares = [np.einsum("fjkk->fj", overlap[..., -k:]) / k for overlap in overlaps]
        carriers = np.min([1 / np.square(share).sum(axis=1) for share in shares], axis=0)
        return cls(
            scores, variance, carriers, np.max(list(map(fitting_loss, overlaps)), axis=0)[:, 0, 0]
        )


@dataclass(frozen=True)
class Score(ABC):
    """A subclass with a `name` is a choice of score=. `reason` says why "auto" chose it, if it did.

    A score that `refits` each flip copes with clusters that differ in their predictors. With
    `keeps_shapes`, outcomes that share W share their information and leak under two factors too.
    """

    name: ClassVar[str]
    refits: ClassVar[bool] = False
    keeps_shapes: ClassVar[bool] = False
    reason: str = ""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            SCORES[cls.name] = cls

    @abstractmethod
    def of_one_factor(self, scores: Scores, moments: ClusterMoments, axes: Axes) -> Scores:
        """Finish the plain `scores` of the clusters."""

    @abstractmethod
    def of_two_factors(self, scores: Scores, moments: CrossedMoments, axes: Axes) -> Scored:
        """Give `scores`, which have no clusters yet, the levels of both factors."""

    @abstractmethod
    def statistic(self, scores: Scores, flips: Flips) -> SignedStatistic:
        """Give T(s), for one column."""

    @abstractmethod
    def joint_statistic(self, scores: Scores, flips: Flips) -> Statistic:
        """Give Q(s), for several."""

    def score(
        self, moments: Moments, rows: Array, basis: Array, shift: Array, outcomes: Array
    ) -> Scored:
        """Score a hypothesis, given as in a Restriction, in the `outcomes` of the moments."""
        axes, k, count = moments.axes(rows, basis), rows.shape[1], len(outcomes)
        step_to_gls = row_times(moments.score, axes.both)  # (outcomes, p)
        fixed = np.linalg.qr(transpose(rows))[0]  # spans the rows, and is well conditioned
        to_units_of_b = transpose(np.linalg.inv(transpose(fixed) @ axes.tested))
        none = np.empty((count, 0, k))
        scores = Scores(
            outcomes=outcomes,
            distance=step_to_gls[:, -k:] + row_times(shift, fixed @ to_units_of_b),
            unit=np.broadcast_to(np.abs(rows[:, :1] @ axes.tested[:, :, -1:])[:, 0, 0], count),
            shape=np.arange(count) % len(axes.both),
            shares=np.broadcast_to(np.eye(k), (count, 1, k, k)),
            residual=none,
            nuisance=none,
            information=none,
            leak=none,
        )
        if isinstance(moments, CrossedMoments):
            return self.of_two_factors(scores, moments, axes)
        assert isinstance(moments, ClusterMoments)
        overlap = apply_per_cluster(transpose(moments.times(axes.tested)), axes.both)  # b_j' Q_j
        score_at_start = apply_per_cluster(moments.cross[:, :, None], axes.tested)[:, :, 0]
        explained = apply_per_cluster(overlap, step_to_gls[:, :, None])[..., 0]
        residual = score_at_start - explained  # b_j' r_j: (outcomes, clusters, K)
        scores = replace(
            scores,
            residual=residual,
            nuisance=residual[:, :, :0],
            information=overlap[..., -k:],
            leak=overlap[..., :-k],
        )
        return Scored.of(self.of_one_factor(scores, moments, axes), [overlap], np.zeros(1))


def standard_errors(
    moments: Moments, row: Array, n_clusters: int, scored: Callable[[], Scored]
) -> Array:
    """Give the robust errors of `row` (p,) times the coefficients; two factors' are `scored`."""
    if isinstance(moments, CrossedMoments):
        return np.asarray(np.sqrt(scored().variance) * scored().scores.unit)
    squares = np.square(moments.influence @ row).sum(axis=1)
    return np.asarray(np.sqrt(squares * n_clusters / (n_clusters - 1)))
