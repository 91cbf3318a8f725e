"""A DataFrame that also prints and exports as a report."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import pandas as pd

from .document import Summary
from .test_listing import DEFAULT_ROWS


class ReportTable(pd.DataFrame):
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


def report_table(
    plain: pd.DataFrame, lay_out: Callable[[int | None], Summary], notes: Iterable[str]
) -> ReportTable:
    """`lay_out` takes the most rows to show."""
    table = ReportTable(plain.copy())
    table.attrs["notes"] = list(notes)
    table._layout = lay_out
    object.__setattr__(table, "_original", plain)
    return table
