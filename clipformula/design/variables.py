"""Checks on evaluated variables, and their conversion to what a model matrix takes."""

from __future__ import annotations

import re

import numpy as np

from ..arrays import Array
from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import Scope
from ..expressions.labels import is_number, lookalikes
from ..expressions.syntax import Name, Node, deparse, names_in
from ..expressions.values import Factor, Numeric, Value

_MOSTLY = 0.8
_LOCAL_NUMBER = re.compile(r"\s*[+-]?[0-9]+(?:[.,][0-9]+)+\s*")


def as_predictor(value: Value) -> Value:
    """R codes a logical predictor as a factor that always has both levels."""
    if isinstance(value, Numeric) and value.kind == "logical" and value.values.ndim == 1:
        return Factor(np.nan_to_num(value.values, nan=-1).astype(int), ("FALSE", "TRUE"))
    return value


def prepare_predictor(node: Node, value: Value, rows: Array, notes: Notes) -> Value:
    """Keep the rows used, drop unused levels, and refuse values that cannot be meant."""
    label, value = deparse(node), value.take(rows)
    if isinstance(value, Numeric):
        check_finite(label, value.values, rows)
        if value.labelled is not None and value.kind == "double":
            notes.add(f"{label} is a time: as in R, it counts seconds, or days if it holds dates.")
        return as_predictor(value)
    used = value.without_unused()
    if unused := set(value.levels) - set(used.levels):
        shown = listing(level for level in value.levels if level in unused)
        notes.add(f"Unused levels of {label} were dropped: {shown}.")
    if used.is_text and isinstance(node, Name):
        _check_numbers_as_text(label, used, notes)
    warn_of_lookalikes(label, used, notes)
    return used


def check_finite(label: str, values: Array, rows: Array) -> None:
    if np.isinf(values).any():
        row = rows[np.argwhere(np.isinf(values))[0, 0]]
        raise ClipError(
            f"{label} is infinite in row {row} (counting from 0), as log(0) or 1/0 would be. "
            "Correct the value, set it to missing, or use another transformation."
        )


def warn_of_lookalikes(label: str, factor: Factor, notes: Notes) -> None:
    if alike := lookalikes(factor.levels):
        shown = listing((" / ".join(map(repr, group)) for group in alike), 4)
        notes.warn(
            f"{label} has labels that differ only in case or white space: {shown}. They are kept "
            "apart, as in R; clean the column if they mean the same."
        )
    if any(not level.strip() for level in factor.levels):
        notes.warn(f"{label} has a blank label, kept as a level. Make it NaN if it means missing.")


def warn_if_undefined(node: Node, value: Value, scope: Scope, chosen: Array) -> None:
    """Warn where an expression, such as log(-1), is missing although its columns are not."""
    frame, notes = scope.frame, scope.notes
    if isinstance(node, Name) or deparse(node) in frame.evaluated:
        return
    undefined = value.missing & chosen
    for name in names_in(node):
        if name in frame.positions:
            undefined = undefined & ~frame.column(name).missing
    if undefined.any():
        notes.warn(
            f"{deparse(node)[:200]} is undefined in {undefined.sum()} rows, first in row "
            f"{undefined.argmax()} (counting from 0). They count as missing, as in R."
        )


def _check_numbers_as_text(label: str, factor: Factor, notes: Notes) -> None:
    plain = np.array([is_number(level) for level in factor.levels])
    if plain.all():
        if len(plain) > 10 or any("." in level for level in factor.levels):
            notes.warn(
                f"{label} holds numbers as text, so it is a factor with {len(plain)} levels, as in "
                f"R. Write as.numeric({label}) for a slope, or factor({label}) if that is meant."
            )
        return
    numeric = plain | [_LOCAL_NUMBER.fullmatch(level) is not None for level in factor.levels]
    if numeric.sum() > 1 and numeric[factor.codes].mean() >= _MOSTLY:
        odd = factor.levels[int(np.argmin(plain if numeric.all() else numeric))]
        raise ClipError(
            f"The column {label} is text, but nearly all numbers, with values such as {odd!r}. "
            f"Convert it with pandas.to_numeric, or write factor({label}) if they are categories."
        )
