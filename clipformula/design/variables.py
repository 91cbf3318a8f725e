"""Checks on evaluated variables, and their conversion to what a model matrix takes."""

import numpy as np

from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import Scope
from ..expressions.syntax import Name, Node, deparse, names_in
from ..expressions.values import Factor, Numeric, Value
from ..tools.arrays import Array
from .misread import check_text_predictor, warn_of_labels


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
        check_text_predictor(label, used, notes)
    warn_of_labels(label, used, notes)
    return used


def check_finite(label: str, values: Array, rows: Array) -> None:
    if np.isinf(values).any():
        row = rows[np.argwhere(np.isinf(values))[0, 0]]
        raise ClipError(
            f"{label} is infinite in row {row} (counting from 0), as log(0) or 1/0 would be. "
            "Correct the value, set it to missing, or use another transformation."
        )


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
