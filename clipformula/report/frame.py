"""A DataFrame that also prints and exports as a report."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from ..errors import ClipError, listing
from .document import Summary
from .shared_blocks import DEFAULT_ROWS


class ReportTable(pd.DataFrame):
    """A DataFrame whose `to_html`, `to_markdown` and `to_latex` give a finished table.

    With arguments, or once the frame has been changed, they are pandas' own. Frames derived from
    it are plain DataFrames.
    """

    _metadata: ClassVar[list[str]] = ["_layout", "_original"]

    @classmethod
    def of(
        cls, plain: pd.DataFrame, lay_out: Callable[[int | None], Summary], notes: Iterable[str]
    ) -> Self:
        """`lay_out` takes the most rows to show."""
        table = cls(plain.copy())
        table.attrs = plain.attrs | {"notes": list(notes)}
        table._layout = lay_out
        object.__setattr__(table, "_original", plain)
        return table

    def _report(self, max_rows: int | None) -> Summary | None:
        original = self.__dict__.get("_original")
        return self._layout(max_rows) if original is not None and self.equals(original) else None

    def _export(self, method: str, *args: Any, **kwargs: Any) -> Any:
        report = None if args or kwargs else self._report(None)
        try:
            return getattr(report or pd.DataFrame(self), method)(*args, **kwargs)
        except ImportError as error:
            return self._without_pandas(
                method, dict(zip(["buf"], args, strict=False)) | kwargs, error
            )

    def _without_pandas(
        self, method: str, arguments: dict[str, Any], error: ImportError
    ) -> str | None:
        """Honour what a finished table can: it has no index, and can be written to `buf`."""
        target, report = arguments.pop("buf", None), self._report(None)
        refused = [f"{k}=" for k, value in arguments.items() if (k, value) != ("index", False)]
        if refused or report is None:
            package = "tabulate" if method == "to_markdown" else "jinja2"
            raise ClipError(
                f"With {listing(refused) or 'a changed table'}, {method}() is pandas' own, which "
                f"needs {package}. Run pip install {package}, or export the table as it came."
            ) from error
        text = str(getattr(report, method)())
        if target is None:
            return text
        target.write(text) if hasattr(target, "write") else Path(target).write_text(text, "utf-8")
        return None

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
