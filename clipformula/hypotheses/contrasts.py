"""Hypotheses that users write: combinations of coefficients, as text or as weights."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..argument_types import Hypotheses
from ..errors import ClipError, listing, unknown_names
from ..expressions import syntax
from ..expressions.parser import parse_expression
from .hypothesis import RowsOf, weighted
from .names import find_name

Rows = dict[str, RowsOf]
_Sum = dict[str, float]
_CONSTANT = ""


def read_contrasts(given: Hypotheses | None, names: Sequence[str]) -> tuple[Rows, dict[str, float]]:
    """Give each hypothesis's rows, by label, and the value written after its `=`."""
    rows: Rows = {}
    values = {}
    for label, item in _labelled(given):
        total = _parse(item, names) if isinstance(item, str) else _weights(item, names)
        value = -total.pop(_CONSTANT, 0.0)
        total = {name: weight for name, weight in total.items() if weight}
        if not total or not np.isfinite([value, *total.values()]).all():
            raise ClipError("A contrast needs finite weights, not all 0, as in 'condB - condC'.")
        label = label or _spell(total)
        if label in rows:
            raise ClipError(f"The contrast {label} is given twice. Name each, in a dict.")
        rows[label], values[label] = partial(weighted, total), value
    if not rows:
        raise ClipError("No contrast was given. Pass one, as in 'condB - condC'.")
    return rows, values


def _labelled(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, pd.DataFrame):
        numbered = isinstance(given.index, pd.RangeIndex)
        return [("" if numbered else str(label), row) for label, row in given.iterrows()]
    if isinstance(given, str | pd.Series) or not hasattr(given, "__len__"):
        return [("", given)]
    items = list(given.values() if isinstance(given, Mapping) else given)
    if items and all(isinstance(item, int | float | np.number) for item in items):
        return [("", given)]
    labels = map(str, given) if isinstance(given, Mapping) else [""] * len(items)
    return list(zip(labels, items, strict=True))


def _weights(item: Any, names: Sequence[str]) -> _Sum:
    try:
        pairs = (
            item.items() if isinstance(item, Mapping | pd.Series) else zip(names, item, strict=True)
        )
        weights = {str(key): float(weight) for key, weight in pairs}
    except (TypeError, ValueError):
        raise ClipError(
            f"A contrast is text, a dict of weights by coefficient, or {len(names)} weights, for "
            f"{listing(names)}."
        ) from None
    if unknown := [key for key in weights if find_name(key, names) is None]:
        raise unknown_names("coefficient", unknown, names)
    return {str(find_name(key, names)): weight for key, weight in weights.items()}


def _parse(text: str, names: Sequence[str]) -> _Sum:
    """Coefficient names may hold any characters, so they are swapped for plain ones first."""
    spellings = {spelling: i for i, name in enumerate(names) for spelling in (f"`{name}`", name)}
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    plain = re.sub(
        rf"(?<![\w.])(?:{longest_first})(?![\w.])", lambda m: f" `#{spellings[m[0]]}` ", text
    )
    sides = re.split("==?", plain)
    try:
        nodes = [parse_expression(side) for side in sides]
    except ClipError:
        nodes = []
    known = {f"#{i}": name for i, name in enumerate(names)}
    if unknown := [name for node in nodes for name in syntax.names_in(node) if name not in known]:
        raise unknown_names("coefficient", unknown, names)
    try:
        left, *right = (_linear(node, known) for node in nodes)
        (right_side,) = right or [{}]
    except (ValueError, ZeroDivisionError):
        raise ClipError(
            f"'{text}' is not a linear hypothesis such as '2 * a - b = 1' in the coefficients "
            f"{listing(names)}."
        ) from None
    return _add(left, right_side, -1)


def _linear(node: syntax.Node, names: Mapping[str, str]) -> _Sum:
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


def _spell(weights: _Sum) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for name, weight in weights.items()
    ]
    return " ".join(parts).removeprefix("+ ")
