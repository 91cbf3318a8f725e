"""Which rows the data argument of a pasted call keeps."""

import re
from dataclasses import dataclass

import numpy as np

from ..errors import ClipError
from ..expressions.evaluate import constant
from ..expressions.functions import FUNCTIONS
from ..expressions.parser import parse_expression
from ..expressions.syntax import names_in
from ..expressions.values import as_numeric
from ..tools.arrays import Array
from .call_text import as_call, without_pipes

_SAME_ROWS = (
    "as.data.frame",
    "data.frame",
    "as_tibble",
    "as.data.table",
    "droplevels",
    "ungroup",
    "",
)


@dataclass(frozen=True)
class Complete:
    """Keeps the rows with no missing value in some `columns`, or by default in any."""

    columns: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "complete rows"


@dataclass(frozen=True)
class Positions:
    """Keeps rows by their number from 1, or with negative numbers drops them."""

    text: str

    def __str__(self) -> str:
        return f"rows {self.text}"

    def among(self, count: int) -> Array:
        numbers = as_numeric(constant(parse_expression(self.text, FUNCTIONS))).values
        listed = np.isin(np.arange(1, count + 1), np.abs(numbers))
        if (numbers < 0).all():
            return ~listed
        if (numbers < 0).any() or listed.sum() != len(numbers):
            raise ClipError(
                f"The rows {self.text} repeat, or are not among the {count}. Prepare that data "
                "frame in Python."
            )
        return listed


Filter = str | Complete | Positions  # text is a condition


def read_filters(data: str) -> list[Filter]:
    """Give what the data argument asks of the rows, in the order that it applies."""
    if re.fullmatch(r"[\w.:$]+|`[^`]+`", data := without_pipes(data)):
        return []
    function, arguments = as_call(data) or ("?", [])
    values = [value for name, value in arguments if name in ("", "x", "subset", ".data", "object")]
    first, *rest = values if len(values) == len(arguments) > 0 else [""]
    if first and function in _SAME_ROWS and not rest:
        return read_filters(first)
    if first and function in ("na.omit", "na.exclude", "drop_na"):
        return [*read_filters(first), Complete(tuple(name.strip("`\"'") for name in rest))]
    if rest and (function == "filter" or (function == "subset" and len(rest) == 1)):
        return [*read_filters(first), " & ".join(f"({c})" if len(rest) > 1 else c for c in rest)]
    _, parts = as_call(data, "[]") or ("", [])
    if len(parts) == 2 and parts[0][1] and not parts[1][1]:
        return [_row_index(parts[0][1])]
    raise ClipError(
        f"The call's argument 'data' cannot be honoured: {data[:80]} is code. Prepare that data "
        "frame in Python, and write just a name for it in the call."
    )


def _row_index(text: str) -> Filter:
    function, arguments = as_call(text.removeprefix("-")) or ("", [])
    inner = arguments[0][1] if len(arguments) == 1 else ""
    if function == "which" and inner:
        return f"is.na({inner}) | !({inner})" if text.startswith("-") else f"({inner})"
    if function == "complete.cases" and re.fullmatch(r"[\w.]+", inner):
        return Complete()
    node = parse_expression(text, FUNCTIONS)
    return text if names_in(node) or "TRUE" in text or "FALSE" in text else Positions(text)
