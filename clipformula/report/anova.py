"""The table of term tests: a DataFrame that also prints and exports as a report."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar

import pandas as pd

from ..analysis.overview import Overview
from ..analysis.test_table import TestTable
from ..inference.flips import Flips
from . import numbers
from .document import Lines, Summary
from .tables import long_table
from .test_listing import (
    DEFAULT_ROWS,
    describe_adjustment,
    describe_flips,
    note_lines,
    results_table,
    strongest,
)


class AnovaTable(pd.DataFrame):
    """A DataFrame whose `to_html`, `to_markdown` and `to_latex` give a finished table.

    With arguments, or once the frame has been changed, they are pandas' own. Frames derived from
    it are plain DataFrames.
    """

    _metadata: ClassVar[list[str]] = ["_layout", "_original"]

    def _report(self, max_rows: int | None) -> Summary | None:
        original = self.__dict__.get("_original")
        return self._layout(max_rows) if original is not None and self.equals(original) else None

    def _export(self, method: str, *args: Any, **kwargs: Any) -> Any:
        report = None if args or kwargs else self._report(None)
        return getattr(report or pd.DataFrame(self), method)(*args, **kwargs)

    def to_html(self, *args: Any, **kwargs: Any) -> Any:
        """Return the table as an HTML fragment."""
        return self._export("to_html", *args, **kwargs)

    def to_markdown(self, *args: Any, **kwargs: Any) -> Any:
        """Return the table as Markdown."""
        return self._export("to_markdown", *args, **kwargs)

    def to_latex(self, *args: Any, **kwargs: Any) -> Any:
        """Return the table as a LaTeX fragment."""
        return self._export("to_latex", *args, **kwargs)

    def __repr__(self) -> str:
        return repr(self._report(DEFAULT_ROWS) or pd.DataFrame(self))

    def _repr_html_(self) -> str | None:
        return (self._report(DEFAULT_ROWS) or pd.DataFrame(self))._repr_html_()


def anova_table(
    overview: Overview, tests: TestTable, flips: Flips, notes: Iterable[str]
) -> AnovaTable:
    columns = {
        "df": tests.df,
        "statistic": tests.observed,
        "p_value": tests.p_value,
        "p_adjusted": tests.p_adjusted,
    }
    plain = long_table(overview.grid, tests, columns)
    table = AnovaTable(plain.copy())
    table.attrs["notes"] = list(notes)
    table._layout = partial(_lay_out, overview, tests, flips, list(notes))
    object.__setattr__(table, "_original", plain)
    return table


def _lay_out(
    overview: Overview, tests: TestTable, flips: Flips, notes: list[str], max_rows: int | None
) -> Summary:
    hypotheses, outcomes, left = strongest(tests, max_rows)
    at = (hypotheses, outcomes)
    middle = {
        "Df": [str(df) for df in tests.df[at]],
        "Q value": [numbers.fixed(value, 3) for value in tests.observed[at]],
    }
    rest = [f"{line} The DataFrame holds them all." for line in left]
    return Summary(
        "Sign-flip tests of terms, each given all the others",
        [
            *results_table(
                overview.outcomes,
                tests,
                at,
                n_flips=len(flips),
                caption="",
                middle=middle,
                p_header="Pr(>Q)",
            ),
            Lines([*rest, *describe_flips(overview, tests, flips), *describe_adjustment(tests)]),
            *note_lines(notes),
        ],
    )
