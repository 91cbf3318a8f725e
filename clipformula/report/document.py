"""One model of a report, which prints as text, HTML, Markdown or LaTeX, or goes to Word."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterator, Sequence
from os import PathLike

from ..tools.arrays import spans
from .blocks import Lines, Table, one_line
from .latex import escape_latex

_WIDTH = 88
_ROWS_PER_PAGE = 40
_MARKDOWN_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}


class Summary:
    """A report: print it, show it in a notebook, or export it."""

    def __init__(self, title: str, blocks: Sequence[Table | Lines]) -> None:
        self._title, self._blocks = title, tuple(blocks)

    def _followed_by(self, other: Summary) -> Summary:
        """Join reports on one fit: this one as far as its last table, then the other's rest."""
        last = max(place for place, block in enumerate(self._blocks) if isinstance(block, Table))
        return Summary(self._title, [*self._blocks[: last + 1], *other._blocks[last:]])

    def __str__(self) -> str:
        lines = [self._title]
        for block in self._blocks:
            if isinstance(block, Table):
                lines += ["", *filter(None, [block.caption]), *_aligned(block)]
            else:
                lines += [] if block.attached else [""]
                lines += (_wrap(line, "" if block.is_prose else "    ") for line in block.lines)
        return "\n".join(lines)

    __repr__ = __str__

    def to_html(self) -> str:
        """Return the report as an HTML fragment.

        Examples
        --------
        >>> "<td" in sleep.summary().to_html()
        True
        """
        parts = ['<div class="clipformula">', f"<p><strong>{_html(self._title)}</strong></p>"]
        for block in self._blocks:
            if isinstance(block, Lines):
                parts.append(f"<p>{'<br>'.join(block.written(_html, '<i>{}</i>'))}</p>")
                continue
            parts.append('<table style="border-collapse:collapse;margin:0.8em 0">')
            if block.caption:
                style = "caption-side:top;text-align:left;white-space:nowrap;font-weight:bold"
                parts.append(f'<caption style="{style}">{_html(block.caption)}</caption>')
            parts += ["<thead>", _html_row("th", block.header, block.align), "</thead>", "<tbody>"]
            parts += [
                *(_html_row("td", row, block.align) for row in block.rows),
                "</tbody></table>",
            ]
        return "\n".join([*parts, "</div>"])

    _repr_html_ = to_html

    def to_markdown(self) -> str:
        """Return the report as GitHub-flavoured Markdown.

        Examples
        --------
        >>> "| Days | 10.467 |" in sleep.summary().to_markdown()
        True
        """
        parts = [f"**{_markdown(self._title)}**"]
        for block in self._blocks:
            if isinstance(block, Lines):
                parts.append("  \n".join(map(_at_line_start, block.written(_markdown, "*{}*"))))
                continue
            rule = ["---:" if side == "r" else ":---" for side in block.align]
            rows = [
                map(_markdown, block.header),
                rule,
                *(map(_markdown, row) for row in block.rows),
            ]
            parts += filter(None, [_at_line_start(_markdown(block.caption))])
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join(parts) + "\n"

    def to_latex(self) -> str:
        """Return the report as a LaTeX fragment that needs no package.

        Examples
        --------
        >>> "Days & 10.467" in sleep.summary().to_latex()
        True
        """
        parts = [rf"\noindent\textbf{{{escape_latex(self._title)}}}\par\nopagebreak"]
        for block in self._blocks:
            if isinstance(block, Lines):
                lines = "\\newline\n".join(block.written(escape_latex, r"\textit{{{}}}"))
                parts.append(rf"\smallskip{{\raggedright\noindent {lines}\par}}")
                continue
            parts += _latex_tables(block)
        return "\n\n".join(parts) + "\n"

    def to_docx(self, path: str | PathLike[str]) -> None:
        """Write the report to a Word file, with real tables. This needs the extra ``word``.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> sleep.summary(intervals=True).to_docx("table.docx")
        """
        from .word import write_word

        write_word(self._title, self._blocks, path)


def _wrap(line: str, indent: str) -> str:
    return textwrap.fill(
        line, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _aligned(table: Table) -> list[str]:
    rows = [[one_line(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        " ".join(
            cell.rjust(width) if side == "r" else cell.ljust(width)
            for cell, width, side in zip(row, widths, table.align, strict=True)
        ).rstrip()
        for row in rows
    ]


def _html(text: str) -> str:
    # In an element of its own, a dollar sign cannot start mathematics in a notebook.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_row(tag: str, cells: Sequence[str], align: str) -> str:
    style = "padding:0.1em 0.6em;white-space:nowrap" + (
        ";border-bottom:1px solid" if tag == "th" else ""
    )
    sides = ("right" if side == "r" else "left" for side in align)
    inner = (
        f'<{tag} style="text-align:{s};{style}">{_html(c)}</{tag}>'
        for c, s in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(inner)}</tr>"


def _latex_tables(table: Table) -> Iterator[str]:
    """A tabular cannot break across pages, so a long table becomes several."""
    header, *rows = (
        " & ".join(map(escape_latex, row)) + r" \\" for row in (table.header, *table.rows)
    )
    if table.caption:
        yield rf"\medskip\noindent {escape_latex(table.caption)}\par\nopagebreak"
    opening = rf"\smallskip\noindent\begin{{tabular}}{{{table.align}}}"
    for part in spans(len(rows), _ROWS_PER_PAGE):
        yield "\n".join(
            [opening, r"\hline", header, r"\hline", *rows[part], r"\hline", r"\end{tabular}"]
        )


def _markdown(text: str) -> str:
    """A < is markup only where it can open a tag, and a > only at the start of a line."""
    marks = r"[\\`*_\[\]|~$#&]|<(?!=|T\))"
    return re.sub(marks, lambda m: _MARKDOWN_ENTITIES.get(m[0], "\\" + m[0]), one_line(text))


def _at_line_start(text: str) -> str:
    """Escape also what would start a list or a rule at the beginning of a line."""
    return re.sub(r"^(\d*)([-+=.)>])", r"\1\\\2", text.lstrip())
