"""R's arithmetic, comparison and logical operators, with R's rules for missing values."""

from collections.abc import Callable

import numpy as np

from ..errors import ClipError
from ..tools.arrays import Array
from ..tools.limits import MAX_RANGE
from .labels import collation_key
from .times import comparable
from .values import (
    Factor,
    Numeric,
    Value,
    as_factor,
    as_numeric,
    common_length,
    labels_of,
    logical,
    single_number,
)

_Operation = Callable[[Array, Array], Array]
_ARITHMETIC: dict[str, _Operation] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, _Operation] = {
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def unary(operator: str, value: Value) -> Numeric:
    number = as_numeric(value)
    if operator == "!":
        return logical(number.values == 0, np.isnan(number.values))
    kind = "double" if number.kind == "double" else "integer"
    return Numeric(-number.values if operator == "-" else number.values, kind, number.columns)


def binary(operator: str, left: Value, right: Value) -> Numeric:
    if operator == "%in%":
        return _member(left, right)
    if operator == ":":
        return _sequence(left, right)
    if operator in ("&&", "||"):
        raise ClipError(f"{operator} takes single values. For columns write {operator[0]}.")
    left, right = comparable(left, right), comparable(right, left)
    if operator in _COMPARISONS:
        return _compare(operator, left, right)
    first, second = as_numeric(left), as_numeric(right)
    a, b = aligned(first, second)
    if operator in _ARITHMETIC:
        whole = "double" not in (first.kind, second.kind) and operator not in ("/", "^")
        values = _ARITHMETIC[operator](a, b)
        columns = max(first.columns, second.columns, key=len)
        return Numeric(values, "integer" if whole else "double", columns)
    missing = np.isnan(a) | np.isnan(b)
    if operator == "&":
        false = (a == 0) | (b == 0)
        return logical(~false, missing & ~false)
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, missing & ~true)


def aligned(*numbers: Numeric) -> list[Array]:
    """Give arrays that broadcast row by row."""
    common_length(*numbers)
    widths = {number.values.shape[1] for number in numbers if number.values.ndim == 2}
    if len(widths - {1}) > 1:
        raise ClipError("The matrices have different numbers of columns. Make them match.")
    return [number.matrix if widths else number.values for number in numbers]


def _compare(operator: str, left: Value, right: Value) -> Numeric:
    if isinstance(left, Factor) or isinstance(right, Factor):
        common_length(left, right)
        order = _shared_order(operator, left, right)
        left, right = (_ranks(as_factor(side), order) for side in (left, right))
    a, b = aligned(left, right)
    return logical(_COMPARISONS[operator](a, b), np.isnan(a) | np.isnan(b))


def _shared_order(operator: str, left: Value, right: Value) -> list[str]:
    labels = {*as_factor(left).levels, *as_factor(right).levels}
    if operator in ("==", "!="):
        return list(labels)
    for side in (left, right):
        if isinstance(side, Numeric) and side.labelled is not None:
            raise ClipError("This cannot be compared with text. Make that column first.")
        if isinstance(side, Factor) and not side.is_text:
            if not side.ordered or labels - set(side.levels):
                raise ClipError(
                    f"'{operator}' needs numbers, or an ordered factor and one of its levels. "
                    "Use == or %in%."
                )
            return list(side.levels)
    return sorted(labels, key=collation_key)


def _ranks(factor: Factor, order: list[str]) -> Numeric:
    return Numeric(np.where(factor.missing, np.nan, factor.with_levels(order).codes))


def _member(left: Value, right: Value) -> Numeric:
    if isinstance(left, Numeric) and isinstance(right, Numeric):
        found = np.isin(as_vector(left), right.values)
    else:
        found = ~as_factor(left).with_levels(list(set(labels_of(right)))).missing
    return logical(found | (left.missing & right.missing.any()))


def _sequence(left: Value, right: Value) -> Numeric:
    if len(left) != 1 or len(right) != 1:
        raise ClipError("Inside a call, a:b counts from a to b. Use a * b or interaction(a, b).")
    start, stop = single_number(left, "from"), single_number(right, "to")
    if abs(stop - start) >= MAX_RANGE:
        raise ClipError(f"A sequence may have at most {MAX_RANGE:,} values. Use a comparison.")
    steps = np.arange(int(abs(stop - start) + 1e-10) + 1) * (1 if stop >= start else -1)
    return Numeric(start + steps, "integer" if start.is_integer() else "double")


def as_vector(value: Value | None) -> Array:
    """Give the numbers of a value that must have one column."""
    matrix = as_numeric(value).matrix
    if matrix.shape[1] != 1:
        raise ClipError(f"One column is needed here, not {matrix.shape[1]}. Use a single variable.")
    return matrix[:, 0]
