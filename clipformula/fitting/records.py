"""What fitting leaves behind: each hypothesis's scores, and the working models' own fits."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..covariance.working import Components
from ..glm.separation import MeanFit
from ..hypotheses.hypothesis import Hypothesis
from ..inference.contributions import Scores
from ..inference.scores.score import Score
from ..tools.arrays import Array, take_fits
from .batch import Batch

FULL_MODEL = "the full model"


class Untested(IntEnum):
    """Why a test that could be stated has no scores."""

    NOTHING_VARIES = 1
    TOO_MANY_COLUMNS = 2
    SEPARATED = 3
    UNSETTLED = 4
    IMPOSSIBLE = 5


@dataclass(frozen=True)
class ScoredHypothesis:
    """One hypothesis in every outcome. Arrays are (outcomes,), and NaN or 0 where it is not tested.

    `df` counts the columns that each can test. `carriers` and `loss` are as in Scored.
    """

    hypothesis: Hypothesis
    score: Score
    scores: Scores | None
    df: Array
    untested: Array
    estimate: Array
    std_error: Array
    carriers: Array
    loss: Array

    @property
    def name(self) -> str:
        return self.hypothesis.name

    @property
    def nulls(self) -> Array:
        return self.hypothesis.nulls


@dataclass(frozen=True)
class FullFits:
    """The full models of some `columns` of a batch; `coefficients` is (outcomes, kept columns)."""

    batch: Batch
    columns: Array
    coefficients: Array
    components: Components | None
    mean_fit: MeanFit | None

    @property
    def outcomes(self) -> Array:
        return self.batch.outcomes[self.columns]

    def values(self, x: Array, row: int) -> Array:
        """Give x (any, kept columns) times one fit's coefficients, or the limit of that."""
        values = x @ self.coefficients[row]
        if self.mean_fit is None:
            return np.asarray(values)
        one = take_fits(self.mean_fit, slice(row, row + 1))
        return np.asarray(one.in_the_limit(values[None], x @ self.batch.coordinates.to_kept)[0])


class Change(NamedTuple):
    """The difference between two estimates. Few clusters may carry it, so it has its own `df`."""

    size: float
    error: float
    df: float

    @classmethod
    def of(cls, size: float, influence: Array) -> Change:
        error = float(np.linalg.norm(influence))
        return cls(size, error, 1 / np.sum((influence / error) ** 4) if error > 0 else 1)


@dataclass
class WorkingFits:
    """`failed` lists, by outcome, the fits that fell back on independence, and `messages` what
    lme4 said of each. `levels` has the clusters' summed residuals, for a sample of the outcomes.
    `without_bars` has, by hypothesis and outcome, how the bars change an estimate; `model_errors`
    has the model's own standard error, and each flipped factor's share of the robust variance.
    """

    full: list[FullFits] = field(default_factory=list)
    failed: dict[int, list[str]] = field(default_factory=dict)
    messages: dict[int, list[tuple[str, str]]] = field(default_factory=dict)
    levels: dict[int, Array] = field(default_factory=dict)
    without_bars: dict[tuple[str, int], Change] = field(default_factory=dict)

    model_errors: dict[tuple[str, int], tuple[float, Array]] = field(default_factory=dict)

    def record(self, label: str, outcomes: Array, components: Components) -> None:
        for outcome in outcomes[~components.converged].tolist():
            self.failed.setdefault(outcome, []).append(label)
        for fit, said in components.messages.items():
            self.messages.setdefault(int(outcomes[fit]), []).extend((label, m) for m in said)

    def extend(self, other: WorkingFits) -> None:
        """Add the fits of other outcomes."""
        self.full += other.full
        self.levels |= other.levels
        self.without_bars |= other.without_bars
        self.model_errors |= other.model_errors
        self.failed |= other.failed
        self.messages |= other.messages

    def find(self, outcome: int) -> tuple[FullFits, int] | None:
        """Give the block that holds an outcome's full model, and its row there."""
        for fits in self.full:
            for row in np.flatnonzero(fits.outcomes == outcome):
                return fits, int(row)
        return None
