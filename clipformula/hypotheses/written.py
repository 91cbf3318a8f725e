"""Read the contrasts that users write, as text or as weights."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ClipError, listing, unknown_names
from ..expressions import syntax
from ..expressions.labels import as_label, is_number
from ..expressions.parser import parse_expression
from .names import find_name
from .term_grid import MINUS

_Sum = dict[int, float]
_CONSTANT = -1


@dataclass(frozen=True)
class Written:
    """A contrast's `weights` by position, the `value` after any =, and the `label` given to it."""

    label: str
    weights: _Sum
    value: float

    def spell(self, names: Sequence[str], *, plus_first: bool) -> str:
        pairs = list(self.weights.items())
        pairs = sorted(pairs, key=lambda pair: pair[1] < 0) if plus_first else pairs
        if [weight for _, weight in pairs] == [1, -1]:
            return MINUS.join(names[place] for place, _ in pairs)
        parts = [
            ("- " if weight < 0 else "+ ")
            + f"{abs(weight):g} * " * (abs(weight) != 1)
            + names[place]
            for place, weight in pairs
        ]
        return " ".join(parts).removeprefix("+ ")


def read_contrast(label: str, item: Any, spellings: Sequence[Sequence[str]], noun: str) -> Written:
    """Each of the `spellings` has a name for every term; `noun` says what a term is."""
    places = {name: place for names in spellings[::-1] for place, name in enumerate(names)}
    if isinstance(item, str):
        total = _parse(item, places, noun)
    else:
        total = _weights(item, places, spellings[0], noun)
    value = -total.pop(_CONSTANT, 0.0)
    total = {place: weight for place, weight in total.items() if weight}
    if not total or not np.isfinite([value, *total.values()]).all():
        raise ClipError("A contrast needs finite weights, not all 0, as in 'condB - condC'.")
    return Written(label, total, value)


def labelled(given: Any) -> list[tuple[str, Any]]:
    """Split `given` into single contrasts, each with its label or an empty one."""
    if isinstance(given, pd.DataFrame):
        numbered = isinstance(given.index, pd.RangeIndex)
        return [("" if numbered else str(label), row) for label, row in given.iterrows()]
    if isinstance(given, str | pd.Series) or not hasattr(given, "__len__"):
        return [("", given)]
    items = list(given.values() if isinstance(given, Mapping) else given)
    if not items:
        raise ClipError("No contrast was given. Pass one, as in 'condB - condC'.")
    if all(isinstance(item, int | float | np.number) for item in items):
        return [("", given)]
    labels = map(str, given) if isinstance(given, Mapping) else [""] * len(items)
    return list(zip(labels, items, strict=True))


def has_names(item: Any) -> bool:
    is_numbered = isinstance(item, pd.Series) and isinstance(item.index, pd.RangeIndex)
    return isinstance(item, str | Mapping | pd.Series) and not is_numbered


def _weights(item: Any, places: Mapping[str, int], names: Sequence[str], noun: str) -> _Sum:
    try:
        if not has_names(item):
            return {
                place: float(given) for place, given in zip(range(len(names)), item, strict=True)
            }
        weights = {as_label(key): float(weight) for key, weight in item.items()}
    except (TypeError, ValueError):
        raise ClipError(
            f"A contrast is text, a dict of weights by {noun}, or {len(names)} weights, for "
            f"{listing(names)}."
        ) from None
    if unknown := [key for key in weights if find_name(key, places) is None]:
        raise unknown_names(noun, unknown, names)
    return {places[str(find_name(key, places))]: weight for key, weight in weights.items()}


def _parse(text: str, places: Mapping[str, int], noun: str) -> _Sum:
    """Names may hold any characters, so they are swapped for plain ones first."""
    numbers_are_names = re.fullmatch(r"[-+\d.\s]*", text)  # as in "14 - 8"
    spellings = {f"`{name}`": place for name, place in places.items()} | {
        name: place for name, place in places.items() if numbers_are_names or not is_number(name)
    }
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    plain = re.sub(
        rf"(?<![\w.])(?:{longest_first})(?![\w.])", lambda m: f" `#{spellings[m[0]]}` ", text
    )
    try:
        nodes = [parse_expression(side) for side in re.split("==?", plain)]
    except ClipError:
        nodes = []
    known = {f"#{place}": place for place in places.values()}
    unknown = [name for node in nodes for name in syntax.names_in(node) if name not in known]
    if numbers_are_names:
        unknown += re.findall(r"(?<![#\d.])[\d.]+", plain)
    if unknown:
        raise unknown_names(noun, unknown, list(places))
    try:
        left, *right = (_linear(node, known) for node in nodes)
        (right_side,) = right or [{}]
    except (ValueError, ZeroDivisionError):
        raise ClipError(
            f"'{text}' is not a linear hypothesis such as '2 * a - b = 1' in the {noun}s "
            f"{listing(places)}."
        ) from None
    return _add(left, right_side, -1)


def _linear(node: syntax.Node, names: Mapping[str, int]) -> _Sum:
    match node:
        case syntax.Name(key):
            return {names[key]: 1.0}
        case syntax.Number(value):
            return {_CONSTANT: value}
        case syntax.Brackets(inner) | syntax.Unary("+", inner):
            return _linear(inner, names)
        case syntax.Unary("-", inner):
            return _add({}, _linear(inner, names), -1)
        case syntax.Chain(first, steps):
            total = _linear(first, names)
            for operator, operand in steps:
                other = _linear(operand, names)
                if operator == "*" and total.keys() == {_CONSTANT}:
                    total, other = other, total
                if operator in ("+", "-"):
                    total = _add(total, other, 1 if operator == "+" else -1)
                elif operator in ("*", "/") and other.keys() == {_CONSTANT}:
                    total = _add({}, total, other[_CONSTANT] ** (1 if operator == "*" else -1))
                else:
                    raise ValueError(operator)
            return total
    raise ValueError(node)


def _add(left: _Sum, right: _Sum, factor: float) -> _Sum:
    return {name: left.get(name, 0.0) + factor * right.get(name, 0.0) for name in left | right}
