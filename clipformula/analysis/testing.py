"""A set of tests, hypotheses by outcomes, with their p-values and the families among them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import choose
from ..inference.adjust import adjust, step_down
from ..inference.family import Family
from ..inference.flips import Flips
from ..inference.intervals import invert
from ..inference.sandwich import JointSandwich, Sandwich
from ..inference.scores import Scores
from ..inference.standardized import JointStandardized, Standardized
from ..inference.statistic import Squared, Statistic
from ..progress import Advance, portion
from .fitting import Fitted


@dataclass(frozen=True)
class Tests:
    """Arrays are (hypotheses, outcomes). `rows` locates each test in its statistic, or is -1.

    `critical` (hypotheses,) is what the largest statistic passes in 5% of the flips.
    """

    fitted: Fitted
    statistics: dict[int, Statistic]
    rows: Array
    alternative: str
    observed: Array
    p_value: Array
    p_adjusted: Array
    critical: Array
    method: str = "maxT"
    by: str | None = "term"

    @property
    def names(self) -> list[str]:
        return self.fitted.names

    def family(self, hypotheses: Array, outcomes: Array) -> Family:
        return Family(
            self.statistics, hypotheses, self.rows[hypotheses, outcomes], self.alternative
        )

    def groups(
        self, by: str | None, wanted: Array | bool = True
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

    def adjusted(self, method: str, by: str | None, advance: Advance) -> Tests:
        p_adjusted, total = np.full(self.rows.shape, np.nan), np.count_nonzero(self.rows >= 0)
        for _, at in self.groups(by):
            if len(at[0]):
                share = portion(advance, len(at[0]) / total)
                p_adjusted[at] = adjust(self.family(*at), self.p_value[at], method, share)
        return replace(self, p_adjusted=p_adjusted, method=method, by=by)

    def intervals(
        self, alpha: float, simultaneous: bool, advance: Advance, only: int | None
    ) -> Array:
        """Give offsets from the nulls (2, hypotheses, outcomes), for all or `only` one."""
        bounds = np.full((2, *self.rows.shape), np.nan)
        for index, statistic in self.statistics.items():
            if only in (None, index):
                share = portion(advance, 1 / len(self.statistics) if only is None else 1)
                bounds[:, index, statistic.scores.outcomes] = invert(
                    statistic, self.alternative, alpha, simultaneous, share
                )
        return bounds


def _statistic(scores: Scores, flips: Flips, score: str, quadratic: bool) -> Statistic:
    """The effective score is the standardized one of scores that keep no leak."""
    if scores.width > 1:
        return (JointSandwich if score == "sandwich" else JointStandardized)(scores, flips)
    signed = (Sandwich if score == "sandwich" else Standardized)(scores, flips)
    return Squared(signed) if quadratic else signed


def run_tests(
    fitted: Fitted,
    flips: Flips,
    alternative: str,
    advance: Advance,
    quadratic: bool = False,
) -> Tests:
    """Flip the scores, giving raw p-values and step-down max-T across outcomes in one pass."""
    statistics = {
        index: _statistic(scores, flips, fitted.choices[index].score, quadratic)
        for index, scores in enumerate(fitted.scores)
        if scores is not None
    }
    shape = fitted.present.shape
    observed, p_value, p_adjusted = np.full((3, *shape), np.nan)
    critical = np.full(shape[0], np.nan)
    tests = Tests(
        fitted, statistics, np.full(shape, -1), alternative, observed, p_value, p_adjusted, critical
    )
    for index, statistic in statistics.items():
        outcomes = statistic.scores.outcomes
        tests.rows[index, outcomes] = np.arange(len(outcomes))
        observed[index, outcomes] = statistic.observed
        family = tests.family(np.full(len(outcomes), index), outcomes)
        raw, adjusted, maxima = step_down(
            family, family.observed(), portion(advance, 1 / len(statistics))
        )
        p_value[index, outcomes], p_adjusted[index, outcomes] = raw, adjusted
        critical[index] = np.quantile(maxima, 0.95)
    return tests
