"""R's functions that make and change factors."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ..errors import ClipError, listing
from ..tools.arrays import Array
from ..tools.limits import MAX_RANGE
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
    logical,
    single_number,
    text,
)


def factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    ordered: Value | None = None,
    *,
    basis: slice = slice(None),
) -> Factor:
    result = as_factor(x).without_unused()
    if levels is None and basis != slice(None):
        seen = replace(result, codes=result.codes[basis]).without_unused().levels
        if unseen := [level for level in result.levels if level not in seen]:
            raise ClipError(f"The fit never saw {listing(unseen)}. Use {listing(seen)}.")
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
    return replace(result, ordered=flag(ordered, "ordered", result.ordered), coding=None)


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
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    *,
    basis: slice = slice(None),
) -> Factor:
    return replace(factor(x, levels, labels, exclude, basis=basis), ordered=True)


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
    reordered = chosen + [level for level in levels if level != chosen[0]]
    return replace(as_factor(x).with_levels(reordered), coding=None)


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


def with_coding(object: Value, contr: Value | None = None) -> Factor:
    """R's C(). As there, it needs a factor, so that a number is never made one unawares."""
    if not isinstance(object, Factor):
        raise ClipError("C() needs a factor. Write C(factor(x), ...), or factor(x) alone.")
    if isinstance(contr, Numeric):
        return replace(as_factor(object), coding=contr.matrix)
    usual = "poly" if object.ordered else "treatment"
    return replace(as_factor(object), coding=usual if contr is None else "".join(labels_of(contr)))


def paste(*parts: Value, sep: Value | None = None) -> Factor:
    size = common_length(*parts)
    if not parts:
        raise ClipError("paste needs something to join. Name some columns.")
    factors = [as_factor(part) for part in parts]
    codes = np.column_stack([np.broadcast_to(each.codes, size) for each in factors])
    cells, inverse = np.unique(codes, axis=0, return_inverse=True)
    separator = " " if sep is None else "".join(labels_of(sep)[:1])
    labels = [
        separator.join((*f.levels, "NA")[code] for f, code in zip(factors, cell, strict=True))
        for cell in cells
    ]
    return text(inverse.ravel(), labels)


def dummy(f: Value, levelsToKeep: Value | None = None) -> Numeric:
    """lme4's indicators of some levels; by default all but the first."""
    coded = as_factor(f)
    kept = list(coded.levels[1:]) if levelsToKeep is None else labels_of(levelsToKeep)
    if not kept or set(kept) - set(coded.levels):
        raise ClipError(f"dummy needs some of the levels, in quotes: {listing(coded.levels)}.")
    values = coded.codes[:, None] == np.array([coded.levels.index(level) for level in kept])
    return Numeric(np.where(coded.missing[:, None], np.nan, values), columns=tuple(kept))


def to_logical(x: Value) -> Numeric:
    if isinstance(x, Numeric):
        return logical(x.values != 0, np.isnan(x.values))
    truth = dict.fromkeys(["TRUE", "true", "True", "T"], 1.0) | dict.fromkeys(
        ["FALSE", "false", "False", "F"], 0.0
    )
    if odd := [level for level in x.without_unused().levels if level not in truth]:
        raise ClipError(
            f"{odd[0]!r} is neither TRUE nor FALSE. Compare with a label, as in x == {odd[0]!r}."
        )
    return Numeric(
        np.array([*(truth.get(level, np.nan) for level in x.levels), np.nan])[x.codes], "logical"
    )
