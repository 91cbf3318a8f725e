"""The table of term tests."""

from collections.abc import Iterable
from functools import partial

from ..analysis.overview import Overview
from ..analysis.p_values import TestTable
from ..analysis.questions.joint import JointTests
from ..inference.flips import Flips
from . import numbers
from .document import Lines, Summary
from .frame import ReportTable, report_table
from .shared_blocks import describe_adjustment, describe_flips, note_lines, results_table, strongest
from .tables import long_table


def anova_table(found: JointTests, notes: Iterable[str]) -> ReportTable:
    overview, tests, flips = found.findings.overview, found.table, found.findings.tester.flips
    columns = {
        "df": tests.df,
        "statistic": tests.observed,
        "p_value": tests.p_value,
        "p_adjusted": tests.p_adjusted,
    }
    plain = long_table(overview.grid, tests, columns, found.labels)
    return report_table(
        plain, partial(_lay_out, overview, tests, flips, list(notes), found.given), notes
    )


def _lay_out(
    overview: Overview,
    tests: TestTable,
    flips: Flips,
    notes: list[str],
    given: str,
    max_rows: int | None,
) -> Summary:
    hypotheses, outcomes, left = strongest(tests, max_rows)
    at = (hypotheses, outcomes)
    middle = {
        "Df": [str(df) for df in tests.df[at]],
        "Q value": [numbers.fixed(value, 3) for value in tests.observed[at]],
    }
    rest = [f"{line} The DataFrame holds them all." for line in left]
    return Summary(
        f"Sign-flip tests of terms, {given}",
        [
            *results_table(
                overview.grid,
                tests,
                at,
                flips=flips,
                caption="",
                names=tests.names,
                middle=middle,
                p_header="Pr(>Q)",
            ),
            Lines(
                [*rest, *describe_flips(overview, tests.scores, flips), *describe_adjustment(tests)]
            ),
            *note_lines(notes),
        ],
    )
