"""A table of tests, hypotheses by outcomes, with their p-values and the families among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..argument_types import GroupBy
from ..design.adjacency import Neighbours
from ..errors import choose
from ..fitting.records import ScoredHypothesis
from ..inference.adjust import adjust, step_down
from ..inference.contributions import Scores
from ..inference.family import TestFamily
from ..inference.flips import Flips
from ..inference.scores.score import Score
from ..inference.statistic import Squared, Statistic
from ..tools.arrays import Array
from ..tools.progress import Advance, portion


@dataclass(frozen=True)
class TestTable:
    """Arrays are (hypotheses, outcomes). `rows` locates each test in its statistic, or is -1.

    `present` marks the hypotheses that each outcome's model has.

    `method` and `by` say how `p_adjusted` was made, and for TFCE `neighbours`. The `notes` are
    about that adjustment.
    """

    hypotheses: list[ScoredHypothesis]
    statistics: dict[int, Statistic]
    present: Array
    rows: Array
    alternative: str
    observed: Array
    p_value: Array
    p_adjusted: Array
    method: str = "maxT"
    by: GroupBy = "term"
    neighbours: Neighbours | None = None
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.hypotheses]

    @property
    def df(self) -> Array:
        return np.array([each.df for each in self.hypotheses])

    @property
    def scores(self) -> dict[str, Score]:
        """The score of each hypothesis that ran, or of all if none did."""
        ran = [self.hypotheses[index] for index in self.statistics] or self.hypotheses
        return {each.name: each.score for each in ran}

    def family(self, hypotheses: Array, outcomes: Array) -> TestFamily:
        return TestFamily(
            self.statistics, hypotheses, self.rows[hypotheses, outcomes], self.alternative
        )

    def groups(
        self, by: GroupBy, wanted: Array | bool = True
    ) -> Iterator[tuple[int, tuple[Array, Array]]]:
        """Yield each family's term or outcome, and the positions of the tests in it that ran."""
        ran = (self.rows >= 0) & wanted
        if by is None:
            first, second = np.nonzero(ran)
            yield 0, (first, second)
            return
        by_term = choose("by", by, ["term", "outcome"]) == "term"
        for index, line in enumerate(ran if by_term else ran.T):
            others = np.flatnonzero(line)
            same = np.full(len(others), index)
            yield index, (same, others) if by_term else (others, same)

    def adjusted(self, method: str, by: GroupBy, advance: Advance) -> Self:
        p_adjusted, total = np.full(self.rows.shape, np.nan), np.count_nonzero(self.rows >= 0)
        for _, at in self.groups(by):
            if len(at[0]):
                share = portion(advance, len(at[0]) / total)
                p_adjusted[at] = adjust(self.family(*at), self.p_value[at], method, share)
        return replace(self, p_adjusted=p_adjusted, method=method, by=by, neighbours=None)


def flip_scores(
    hypotheses: list[ScoredHypothesis],
    present: Array,
    flips: Flips,
    alternative: str,
    advance: Advance,
) -> TestTable:
    """Give raw p-values and step-down max-T across outcomes, in one pass over the flips."""
    statistics = {
        index: _statistic(each, each.scores, flips)
        for index, each in enumerate(hypotheses)
        if each.scores is not None
    }
    shape = present.shape
    table = TestTable(
        hypotheses=hypotheses,
        statistics=statistics,
        present=present,
        rows=np.full(shape, -1),
        alternative=alternative,
        observed=np.full(shape, np.nan),
        p_value=np.full(shape, np.nan),
        p_adjusted=np.full(shape, np.nan),
    )
    for index, statistic in statistics.items():
        at = np.full(len(statistic.scores.outcomes), index), statistic.scores.outcomes
        table.rows[at], table.observed[at] = np.arange(len(at[1])), statistic.observed
        family, share = table.family(*at), portion(advance, 1 / len(statistics))
        table.p_value[at], table.p_adjusted[at], _ = step_down(
            family, family.observed(), share, n_families=len(statistics)
        )
    return table


def _statistic(scored: ScoredHypothesis, scores: Scores, flips: Flips) -> Statistic:
    if scores.width > 1:
        return scored.score.joint_statistic(scores, flips)
    signed = scored.score.statistic(scores, flips)
    return signed if scored.hypothesis.is_about_a_number else Squared(signed)
