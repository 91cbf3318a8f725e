"""The table of term tests."""

from collections.abc import Iterable
from functools import partial

import pandas as pd

from ..analysis.overview import Overview
from ..analysis.p_values import TestTable
from ..analysis.questions.chains import LIKELIHOOD, Chain
from ..analysis.questions.joint import JointTests
from ..inference.flips import Flips
from . import numbers
from .blocks import Lines, Table
from .document import Summary
from .frame import ReportTable
from .sentences import report_chain, report_joint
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
    return ReportTable.of(
        plain,
        partial(_lay_out, overview, tests, flips, list(notes), found.given),
        notes,
        partial(report_joint, found, list(notes)),
    )


def chain_table(chain: Chain, notes: Iterable[str]) -> ReportTable:
    lay_out = partial(_lay_out_chain, chain.table, chain.models[-1].tester.flips, list(notes))
    return ReportTable.of(chain.table, lay_out, notes, partial(report_chain, chain, list(notes)))


def _lay_out_chain(
    table: pd.DataFrame, flips: Flips, notes: list[str], max_rows: int | None
) -> Summary:
    several, rows = table["outcome"].nunique() > 1, []
    for row in table[:max_rows].itertuples():
        p_values = [row.p_value, *[row.p_adjusted] * several]
        shown = [
            numbers.model_p_value(p) if row.test == LIKELIHOOD else numbers.p_value(p, flips)
            for p in p_values
        ]
        labels = [row.term, *[row.outcome] * several, row.test]
        rows.append(
            [
                *labels,
                str(row.df),
                numbers.fixed(row.statistic, 3),
                *shown,
                numbers.stars(p_values[-1]),
            ]
        )
    header = [
        "Adds",
        *["Outcome"] * several,
        "Test",
        "Df",
        "Statistic",
        "p",
        *["Adj. p"] * several,
        "",
    ]
    below = [numbers.SIGNIFICANCE_CODES]
    below += [
        "Adjustment across outcomes: max-T for sign flips, and Holm for likelihood ratios."
    ] * several
    below += [f"Showing {len(rows)} of {len(table)}. The DataFrame holds them all."] * (
        len(rows) < len(table)
    )
    return Summary(
        "Each model against the next smaller one",
        [
            Table("", header, rows, "l" * (2 + several) + "r" * (3 + several) + "l"),
            Lines(below, attached=True),
            *note_lines(notes),
        ],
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
