"""The effective score, which is the standardized one without its v(s)."""

from dataclasses import replace

from ...covariance.crossed.moments import CrossedMoments
from ...covariance.moments import Axes, ClusterMoments
from ..contributions import Scores
from .score import Scored
from .standardized import StandardizedScore


class EffectiveScore(StandardizedScore):
    name = "effective"

    def of_one_factor(self, scores: Scores, moments: ClusterMoments, axes: Axes) -> Scores:
        return replace(scores, leak=scores.leak[..., :0])

    def of_two_factors(self, scores: Scores, moments: CrossedMoments, axes: Axes) -> Scored:
        scored = super().of_two_factors(scores, moments, axes)
        return replace(scored, scores=replace(scored.scores, leak=scored.scores.leak[..., :0]))
