"""A DataFrame that also prints and exports as a report."""

from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from ..errors import ClipError, listing
from .document import Summary
from .shared_blocks import DEFAULT_ROWS


class ReportTable(pd.DataFrame):
    """A DataFrame whose `to_html`, `to_markdown`, `to_latex` and `to_docx` give a finished table.

    With arguments, or once the frame has been changed, they are pandas' own. Frames derived from
    it are plain DataFrames.
    """

    _metadata: ClassVar[list[str]] = ["_layout", "_original", "_write"]

    @classmethod
    def of(
        cls,
        plain: pd.DataFrame,
        lay_out: Callable[[int | None], Summary],
        notes: Iterable[str],
        write: Callable[[], Summary],
    ) -> Self:
        """`lay_out` takes the most rows to show, and `write` gives the text for a paper."""
        table = cls(plain.copy())
        table.attrs = plain.attrs | {"notes": list(notes)}
        table._layout, table._write = lay_out, write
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

    def to_docx(self, path: str | PathLike[str]) -> None:
        """Write the table to a Word file. This needs the extra ``word``.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> sleep.anova().to_docx("terms.docx")
        """
        self._unchanged()._layout(None).to_docx(path)

    def report(self) -> Summary:
        """Write the methods and results for a paper, as `ClipResult.report` does.

        Returns
        -------
        Summary

        Examples
        --------
        >>> "Q(1) = 13.13, p < .001" in " ".join(str(sleep.anova().report()).split())
        True
        """
        return self._unchanged()._write()

    def _unchanged(self) -> Self:
        if self._report(1) is None:
            raise ClipError("This table has been changed. Use it as it came, or pandas' exports.")
        return self

    def __repr__(self) -> str:
        return repr(self._report(DEFAULT_ROWS) or pd.DataFrame(self))

    def _repr_html_(self) -> str | None:
        return (self._report(DEFAULT_ROWS) or pd.DataFrame(self))._repr_html_()
