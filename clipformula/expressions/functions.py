"""The R functions that a formula may call. A dot in an argument's name is an underscore here."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import expit, logit

from ..errors import ClipError
from ..tools.arrays import Array
from . import bases, factor_functions, row_functions
from .operators import aligned, as_vector
from .times import as_time
from .values import (
    Factor,
    Numeric,
    Value,
    as_factor,
    as_numeric,
    as_text,
    common_length,
    logical,
    single_number,
    text,
)


def _elementwise(operation: Callable[[Array], Array]) -> Callable[..., Value]:
    def apply(x: Value) -> Numeric:
        number = as_numeric(x)
        return Numeric(operation(number.values), columns=number.columns)

    return apply


def _parallel(operation: Callable[[Array, Array], Array]) -> Callable[..., Value]:
    def apply(x: Value, /, *others: Value) -> Numeric:
        return Numeric(reduce(operation, aligned(*map(as_numeric, (x, *others)))))

    return apply


def _log(x: Value, base: Value | None = None) -> Value:
    divisor = 1.0 if base is None else np.log(single_number(base, "base"))
    return _elementwise(lambda values: np.log(values) / divisor)(x)


def _combine(*parts: Value) -> Value:
    if any(isinstance(part, Factor) for part in parts):
        texts = [as_text(part) for part in parts]
        levels = list(dict.fromkeys(level for each in texts for level in each.levels))
        return text(np.concatenate([each.with_levels(levels).codes for each in texts]), levels)
    numbers = [as_numeric(part) for part in parts]
    values = np.concatenate([np.empty(0), *(number.values.ravel(order="F") for number in numbers)])
    return Numeric(values, _widest(numbers))


def _widest(numbers: list[Numeric]) -> str:
    kinds = ("logical", "integer", "double")
    return max((number.kind for number in numbers), key=kinds.index, default="double")


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    condition = as_vector(test)
    if common_length(test, yes, no) != len(condition):
        raise ClipError("The test of ifelse must have one value per row. Make it a comparison.")
    if any(isinstance(branch, Factor) and not branch.is_text for branch in (yes, no)):
        raise ClipError(
            "ifelse would turn a factor into its level numbers, as in R. Wrap the factor in "
            "as.character() or as.numeric()."
        )
    if isinstance(yes, Numeric) and isinstance(no, Numeric):
        chosen = np.where(condition != 0, as_vector(yes), as_vector(no))
        taken = [
            branch
            for branch, rows in ((yes, abs(condition) > 0), (no, condition == 0))
            if rows.any()
        ]
        return Numeric(np.where(np.isnan(condition), np.nan, chosen), _widest(taken))
    both = as_text(_combine(yes, no))
    codes = np.where(condition != 0, both.codes[: len(yes)], both.codes[len(yes) :])
    return replace(both, codes=np.where(np.isnan(condition), -1, codes)).without_unused()


def _round(x: Value, digits: Value | None = None) -> Value:
    places = 0 if digits is None else int(np.clip(single_number(digits, "digits"), -300, 300))
    return _elementwise(lambda values: np.round(values, places))(x)


def _as_integer(x: Value) -> Numeric:
    return Numeric(np.trunc(factor_functions.to_numeric(x).values), "integer")


def _column(x: Value, index: Value) -> Numeric:
    matrix, place = as_numeric(x).matrix, int(single_number(index, "column"))
    if not 1 <= place <= matrix.shape[1]:
        raise ClipError(f"There is no column {place}. Choose one from 1 to {matrix.shape[1]}.")
    return Numeric(matrix[:, place - 1])


def _as_date(x: Value) -> Numeric:
    if isinstance(x, Factor):
        return as_time(x, Numeric(np.empty(0), unit="D"))
    return Numeric(np.floor(x.values / 86400) if x.unit == "s" else x.values, unit="D")


def bind_columns(parts: list[tuple[str, Value]]) -> Numeric:
    """R's cbind. A matrix keeps its columns' names; any other part takes the name beside it."""
    if not parts:
        raise ClipError("cbind needs at least one column. Name some.")
    rows = common_length(*(value for _, value in parts))
    blocks = []
    names: list[str] = []
    for name, value in parts:
        number = as_numeric(value)
        width = number.matrix.shape[1]
        blocks.append(np.broadcast_to(number.matrix, (rows, width)))
        names += [name] if width == 1 else number.columns or [""] * width
    return Numeric(np.hstack(blocks), columns=tuple(names))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda x: x,
    "offset": lambda object: as_numeric(object),
    "c": _combine,
    "cbind": bind_columns,
    "log": _log,
    "log2": _elementwise(np.log2),
    "log10": _elementwise(np.log10),
    "log1p": _elementwise(np.log1p),
    "exp": _elementwise(np.exp),
    "expm1": _elementwise(np.expm1),
    "sqrt": _elementwise(np.sqrt),
    "abs": _elementwise(np.abs),
    "sign": _elementwise(np.sign),
    "sin": _elementwise(np.sin),
    "cos": _elementwise(np.cos),
    "asin": _elementwise(np.arcsin),
    "atanh": _elementwise(np.arctanh),
    "floor": _elementwise(np.floor),
    "ceiling": _elementwise(np.ceil),
    "round": _round,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    **{name: row_functions.summary(name) for name in ("mean", "median", "min", "max", "sd", "sum")},
    "quantile": row_functions.quantile,
    "ave": row_functions.ave,
    "rank": row_functions.rank,
    "cut": row_functions.cut,
    "tan": _elementwise(np.tan),
    "trunc": _elementwise(np.trunc),
    "qlogis": _elementwise(logit),
    "logit": _elementwise(logit),
    "plogis": _elementwise(expit),
    "[": _column,
    "C": factor_functions.with_coding,
    "paste": factor_functions.paste,
    "paste0": lambda *parts: factor_functions.paste(*parts, sep=text(np.zeros(1, dtype=int), [""])),
    "droplevels": lambda x: factor_functions.factor(x),
    "dummy": factor_functions.dummy,
    "as.logical": factor_functions.to_logical,
    "as.Date": _as_date,
    "is.na": lambda x: logical(x.missing),
    "ifelse": _ifelse,
    "scale": row_functions.scale,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "factor": factor_functions.factor,
    "as.factor": lambda x: as_factor(x),
    "ordered": factor_functions.ordered,
    "as.ordered": lambda x: replace(as_factor(x), ordered=True),
    "relevel": factor_functions.relevel,
    "interaction": factor_functions.interaction,
    "as.numeric": factor_functions.to_numeric,
    "as.integer": _as_integer,
    "as.character": lambda x: as_text(x),
}
USE_OTHER_ROWS = {
    name
    for name, function in FUNCTIONS.items()
    if "basis" in inspect.signature(function).parameters and name not in ("factor", "ordered")
}
