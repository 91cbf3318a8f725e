"""What fitting leaves behind: each hypothesis's scores, and the working models' own fits."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ..arrays import Array
from ..covariance.moments import Components, MeanFit
from ..hypotheses.hypothesis import Hypothesis
from ..inference.scores import Scores
from .batch import Batch
from .score_choice import Choice

FULL_MODEL = "the full model"


class Untested(IntEnum):
    """Why a test that could be stated has no scores."""

    NOTHING_VARIES = 1
    TOO_MANY_COLUMNS = 2
    SEPARATED = 3
    UNSETTLED = 4
    IMPOSSIBLE = 5


class ScoredHypothesis:
    """One hypothesis in every outcome. Arrays are (outcomes,), and NaN or 0 where it is not tested.

    `present` marks the outcomes whose model has it, and `df` counts the columns that each can
    test. `carriers` and `loss` are as in BlockScores, and `signs` (clusters,) as in cluster_signs.
    """

    def __init__(self, hypothesis: Hypothesis, present: Array, choice: Choice) -> None:
        self.hypothesis, self.name, self.nulls = hypothesis, hypothesis.name, hypothesis.nulls
        self.present, self.choice = present, choice
        self.df, self.untested = np.zeros((2, len(present)), dtype=int)
        self.estimate, self.std_error, self.carriers, self.loss = np.full((4, len(present)), np.nan)
        self.scores: Scores | None = None
        self.signs: Array | None = None


@dataclass(frozen=True)
class FullFits:
    """The full models of a batch's outcomes `part`; `coefficients` is (outcomes, kept columns)."""

    batch: Batch
    part: slice
    coefficients: Array
    components: Components | None
    mean_fit: MeanFit | None

    @property
    def outcomes(self) -> Array:
        return self.batch.outcomes[self.part]


@dataclass
class WorkingFits:
    """`failed` lists, by outcome, the fits that fell back on independence, and `messages` what
    lme4 said of each.
    """

    full: list[FullFits] = field(default_factory=list)
    failed: dict[int, list[str]] = field(default_factory=dict)
    messages: dict[int, list[tuple[str, str]]] = field(default_factory=dict)

    def record(self, label: str, outcomes: Array, components: Components) -> None:
        for outcome in outcomes[~components.converged].tolist():
            self.failed.setdefault(outcome, []).append(label)
        for fit, said in components.messages.items():
            self.messages.setdefault(int(outcomes[fit]), []).extend((label, m) for m in said)

    def extend(self, other: WorkingFits) -> None:
        """Add the fits of other outcomes."""
        self.full += other.full
        self.failed |= other.failed
        self.messages |= other.messages

    def find(self, outcome: int) -> tuple[FullFits, int] | None:
        """Give the block that holds an outcome's full model, and its row there."""
        for fits in self.full:
            for row in np.flatnonzero(fits.outcomes == outcome):
                return fits, int(row)
        return None
