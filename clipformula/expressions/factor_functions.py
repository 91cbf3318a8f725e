"""R's functions that make and change factors."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import ClipError, listing
from ..limits import MAX_RANGE
from .labels import is_number
from .values import (
    Factor,
    Numeric,
    Value,
    as_factor,
    as_numeric,
    common_length,
    flag,
    labels_of,
    single_number,
)


def factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    ordered: Value | None = None,
) -> Factor:
    result = as_factor(x).without_unused()
    wanted = list(result.levels) if levels is None else _match_levels(x, levels)
    if len(set(wanted)) < len(wanted):
        raise ClipError("A level is given twice in 'levels'. Name each once.")
    excluded = set(_match_levels(x, exclude)) if exclude is not None else set()
    result = result.with_levels([level for level in wanted if level not in excluded])
    if labels is not None:
        names, count = labels_of(labels), len(result.levels)
        if len(names) == 1 and count > 1:
            names = [f"{names[0]}{index + 1}" for index in range(count)]
        if len(names) != count:
            raise ClipError(f"There are {len(names)} labels for {count} levels. Give one each.")
        result = replace(result, levels=tuple(names)).with_levels(list(dict.fromkeys(names)))
    return replace(result, ordered=flag(ordered, "ordered", result.ordered))


def _match_levels(x: Value, levels: Value) -> list[str]:
    # R writes the double 1e5 and the integer 100000 differently; both must match the column.
    if (
        isinstance(x, Numeric)
        and isinstance(levels, Numeric)
        and "logical" not in (x.kind, levels.kind)
    ):
        whole = bool(np.all(levels.values == np.round(levels.values)))
        levels = replace(levels, kind=x.kind if whole else "double")
    return labels_of(levels)


def ordered(
    x: Value, levels: Value | None = None, labels: Value | None = None, exclude: Value | None = None
) -> Factor:
    return replace(factor(x, levels, labels, exclude), ordered=True)


def relevel(x: Value, ref: Value) -> Factor:
    if isinstance(x, Numeric) or x.ordered:
        raise ClipError("relevel needs an unordered factor. Wrap it: factor(x, ordered = FALSE).")
    levels = list(x.levels)
    if isinstance(ref, Numeric):
        position = int(single_number(ref, "ref"))
        chosen = levels[position - 1 : position] if position >= 1 else []
    else:
        chosen = labels_of(ref)
    if len(chosen) != 1 or chosen[0] not in levels:
        raise ClipError(f"'ref' must be one of the levels, in quotes: {listing(levels)}.")
    return as_factor(x).with_levels(chosen + [level for level in levels if level != chosen[0]])


def interaction(
    *parts: Value,
    drop: Value | None = None,
    sep: Value | None = None,
    lex_order: Value | None = None,
) -> Factor:
    if not parts:
        raise ClipError("interaction needs at least one factor. Name some.")
    common_length(*parts)
    separator = "." if sep is None else "".join(labels_of(sep)[:1])
    factors = [as_factor(part) for part in parts]
    slowest_first = 1 if flag(lex_order, "lex.order") else -1
    codes = np.stack(np.broadcast_arrays(*(each.codes for each in factors[::slowest_first])), 1)
    present = (codes >= 0).all(axis=1)
    sizes = [len(each.levels) for each in factors[::slowest_first]]
    result = np.full(len(codes), -1)
    cells: Array
    if flag(drop, "drop") or math.prod(sizes) > MAX_RANGE:
        cells, inverse = np.unique(codes[present], axis=0, return_inverse=True)
        result[present] = inverse.ravel()
    else:
        cells = np.array(list(itertools.product(*map(range, sizes))), dtype=int)
        strides = [math.prod(sizes[index + 1 :]) for index in range(len(sizes))]
        result[present] = codes[present] @ np.array(strides)
    labels = [
        separator.join(
            f.levels[code] for f, code in zip(factors, cell[::slowest_first], strict=True)
        )
        for cell in cells
    ]
    if len(set(labels)) < len(labels):
        raise ClipError(
            'Different combinations get the same label. Pass another sep, as in sep = "_".'
        )
    return Factor(result, tuple(labels))


def to_numeric(x: Value) -> Numeric:
    """R's as.numeric: the level numbers of a factor, or the numbers that text spells."""
    if isinstance(x, Numeric):
        return Numeric(x.values.ravel(order="F"))
    if not x.is_text:
        return Numeric(np.where(x.missing, np.nan, x.codes + 1.0))
    used = x.without_unused()
    if not all(map(is_number, used.levels)):
        as_numeric(used)
    return Numeric(np.array([*map(float, used.levels), np.nan])[used.codes])
