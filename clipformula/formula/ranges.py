"""Expand the outcome ranges `y1..y10` and `Fp1..O2`."""

import re
from collections.abc import Mapping

from ..errors import ClipError, listing
from ..expressions.syntax import Call, Name, Node, Range
from ..tools.limits import MAX_RANGE

_NUMBERED = re.compile(r"(.*[^0-9]|)([0-9]{1,18})", re.DOTALL)


def expand_ranges(response: Node, columns: Mapping[str, int]) -> Node:
    """Rewrite each range on a left-hand side as names. `columns` maps names to positions."""
    if not (isinstance(response, Call) and response.function == "cbind"):
        names = _range_names(response, columns)
        return Call("cbind", tuple((None, Name(name)) for name in names)) if names else response
    arguments: list[tuple[str | None, Node]] = []
    for keyword, argument in response.arguments:
        names = _range_names(argument, columns)
        if names and keyword:
            raise ClipError(f"A range cannot take the name '{keyword}'. Remove the name.")
        arguments += [(None, Name(name)) for name in names] or [(keyword, argument)]
        _check_size(len(arguments))
    return Call("cbind", tuple(arguments))


def _range_names(node: Node, columns: Mapping[str, int]) -> list[str]:
    if isinstance(node, Range):
        first, last = node.first, node.last
    elif isinstance(node, Name) and node.text not in columns:
        first, _, last = node.text.partition("..")
    else:
        return []
    if not (first and last):
        return []
    start, stop = _NUMBERED.fullmatch(first), _NUMBERED.fullmatch(last)
    if start and stop and start[1] == stop[1]:
        low, high = int(start[2]), int(stop[2])
        _check_order(low, high, first, last)
        _check_size(high - low + 1)
        names = [f"{start[1]}{number:0{len(start[2])}d}" for number in range(low, high)] + [last]
        absent = [name for name in names if name not in columns]
        if absent and first in columns and last in columns:
            raise ClipError(
                f"The range {first}..{last} counts up by one, and the data has no column "
                f"{listing(absent, 3)}. List the outcomes, or pass outcomes=data.loc[:, "
                f"{first!r}:{last!r}]."
            )
        return names
    if first not in columns or last not in columns:
        return [first, last]  # reported with the other unknown columns
    _check_order(columns[first], columns[last], first, last)
    return [name for name, place in columns.items() if columns[first] <= place <= columns[last]]


def _check_order(low: int, high: int, first: str, last: str) -> None:
    if low > high:
        raise ClipError(f"The range {first}..{last} runs backwards. Write {last}..{first}.")


def _check_size(count: int) -> None:
    if count > MAX_RANGE:
        raise ClipError(
            f"The range names {count:,} outcomes; the limit is {MAX_RANGE:,}. "
            "Pass that many as an array, with outcomes=."
        )
