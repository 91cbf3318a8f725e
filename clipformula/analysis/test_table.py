"""A table of tests, hypotheses by outcomes, with their p-values and the families among them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..argument_types import GroupBy
from ..arrays import Array
from ..design.adjacency import Neighbours
from ..errors import choose
from ..fitting.records import ScoredHypothesis
from ..fitting.score_choice import Choice
from ..inference.adjust import adjust, step_down
from ..inference.family import Family
from ..inference.scores import Scores
from ..inference.statistic import Statistic
from ..progress import Advance, portion


@dataclass(frozen=True)
class TestTable:
    """Arrays are (hypotheses, outcomes). `rows` locates each test in its statistic, or is -1.

    `critical` (hypotheses,) is what the largest statistic passes in 5% of the flips. `method` and
    `by` say how `p_adjusted` was made, and for TFCE `neighbours`.
    """

    hypotheses: list[ScoredHypothesis]
    statistics: dict[int, Statistic]
    rows: Array
    alternative: str
    observed: Array
    p_value: Array
    p_adjusted: Array
    critical: Array
    method: str = "maxT"
    by: GroupBy = "term"
    neighbours: Neighbours | None = None

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.hypotheses]

    @property
    def present(self) -> Array:
        return np.array([each.present for each in self.hypotheses])

    @property
    def df(self) -> Array:
        return np.array([each.df for each in self.hypotheses])

    @property
    def choices(self) -> dict[str, Choice]:
        """The score of each hypothesis that ran, or of all if none did."""
        ran = [self.hypotheses[index] for index in self.statistics] or self.hypotheses
        return {each.name: each.choice for each in ran}

    def family(self, hypotheses: Array, outcomes: Array) -> Family:
        return Family(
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

    def adjusted(self, method: str, by: GroupBy, advance: Advance) -> TestTable:
        p_adjusted, total = np.full(self.rows.shape, np.nan), np.count_nonzero(self.rows >= 0)
        for _, at in self.groups(by):
            if len(at[0]):
                share = portion(advance, len(at[0]) / total)
                p_adjusted[at] = adjust(self.family(*at), self.p_value[at], method, share)
        return replace(self, p_adjusted=p_adjusted, method=method, by=by, neighbours=None)


def flip_scores(
    hypotheses: list[ScoredHypothesis],
    make_statistic: Callable[[Scores, str], Statistic],
    alternative: str,
    advance: Advance,
) -> TestTable:
    """Give raw p-values and step-down max-T across outcomes, in one pass over the flips."""
    statistics = {
        index: make_statistic(each.scores, each.choice.score)
        for index, each in enumerate(hypotheses)
        if each.scores is not None
    }
    shape = (len(hypotheses), len(hypotheses[0].present))
    table = TestTable(
        hypotheses=hypotheses,
        statistics=statistics,
        rows=np.full(shape, -1),
        alternative=alternative,
        observed=np.full(shape, np.nan),
        p_value=np.full(shape, np.nan),
        p_adjusted=np.full(shape, np.nan),
        critical=np.full(shape[0], np.nan),
    )
    for index, statistic in statistics.items():
        at = np.full(len(statistic.scores.outcomes), index), statistic.scores.outcomes
        table.rows[at], table.observed[at] = np.arange(len(at[1])), statistic.observed
        family, share = table.family(*at), portion(advance, 1 / len(statistics))
        table.p_value[at], table.p_adjusted[at], maxima = step_down(
            family, family.observed(), share, n_families=len(statistics)
        )
        table.critical[index] = np.quantile(maxima, 0.95)
    return table
