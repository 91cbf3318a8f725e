"""R's functions whose value on a row depends on other rows.

Those that take `basis` learn from these rows alone, so that new data reuse the fit's own centre,
spread and breaks.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ClipError, choose, listing
from ..tools.arrays import Array, Groups, combine_codes
from ..tools.limits import MAX_COLUMNS
from .operators import as_vector
from .values import (
    Factor,
    Numeric,
    Value,
    as_factor,
    as_numeric,
    common_length,
    flag,
    labels_of,
    scalar,
    single_number,
)

ALL_ROWS = slice(None)
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "length": len,
    "sd": lambda values: np.std(values, ddof=1) if len(values) > 1 else math.nan,
}


def _present(x: Value, na_rm: Value | None, basis: slice) -> Array:
    values = as_numeric(x).values[basis].ravel()
    present = values[~np.isnan(values)]
    if len(present) < len(values) and not flag(na_rm, "na.rm"):
        raise ClipError("Missing values would make the result missing. Add na.rm = TRUE.")
    return np.asarray(present)


def summary(name: str) -> Callable[..., Value]:
    def apply(x: Value, *, na_rm: Value | None = None, basis: slice = ALL_ROWS) -> Numeric:
        present = _present(x, na_rm, basis)
        return scalar(_STATISTICS[name](present) if len(present) else math.nan)

    return apply


def quantile(
    x: Value, probs: Value | None = None, na_rm: Value | None = None, *, basis: slice = ALL_ROWS
) -> Numeric:
    levels = np.linspace(0, 1, 5) if probs is None else as_vector(probs)
    present = _present(x, na_rm, basis)
    if not (len(present) and np.all((levels >= 0) & (levels <= 1))):
        raise ClipError("quantile needs some values, and 'probs' from 0 to 1. Check both.")
    return Numeric(np.quantile(present, levels))


def scale(
    x: Value, center: Value | None = None, scale: Value | None = None, *, basis: slice = ALL_ROWS
) -> Numeric:
    number = as_numeric(x)
    values = number.matrix
    counts = (~np.isnan(values[basis])).sum(axis=0)
    values = values - _scale_part(center, "center", np.nansum(values[basis], axis=0) / counts, 0)
    spread = np.sqrt(np.nansum(values[basis] ** 2, axis=0) / np.maximum(counts - 1, 1))
    divisor = _scale_part(scale, "scale", spread, 1)
    if values.shape[1] == 1 and counts[0] and not np.all(divisor):
        raise ClipError("A constant cannot be scaled. Remove it, or pass scale = FALSE.")
    return Numeric(values / divisor, columns=number.columns)


def _scale_part(given: Value | None, argument: str, estimate: Array, off: float) -> Array | float:
    if isinstance(given, Numeric) and given.kind != "logical":
        return single_number(given, argument)
    return estimate if flag(given, argument, default=True) else off


def _only_on_fitted_rows(name: str, basis: slice) -> None:
    if basis != ALL_ROWS:
        raise ClipError(
            f"{name}() has no meaning on new rows. Compute that column in the data first."
        )


def ave(x: Value, /, *groups: Value, FUN: Value | None = None, basis: slice = ALL_ROWS) -> Numeric:
    _only_on_fitted_rows("ave", basis)
    name = "mean" if FUN is None else "".join(labels_of(FUN))
    if name not in _STATISTICS:
        raise ClipError(f"FUN must be one of {listing(_STATISTICS)}. Or compute that column first.")
    values, size = as_vector(x).copy(), common_length(x, *groups)
    codes = [np.broadcast_to(as_factor(group).codes, size) for group in groups] or [
        np.zeros(size, int)
    ]
    grouped = np.flatnonzero(np.min(codes, axis=0) >= 0)  # as in R, other rows keep their value
    if len(values) == size and len(grouped):
        for _, stack in Groups(combine_codes(*(group[grouped] for group in codes))).stacks:
            for rows in grouped[stack]:
                values[rows] = _STATISTICS[name](values[rows])
    return Numeric(values)


def rank(x: Value, *, ties_method: Value | None = None, basis: slice = ALL_ROWS) -> Numeric:
    from scipy.stats import rankdata

    _only_on_fitted_rows("rank", basis)
    given = "average" if ties_method is None else "".join(labels_of(ties_method))
    method = choose("ties.method", given, ["average", "first", "min", "max"]).replace(
        "first", "ordinal"
    )
    values = as_vector(x)
    if np.isnan(values).any():
        raise ClipError(
            "R would rank the missing values last. Drop those rows from the data first."
        )
    return Numeric(rankdata(values, method).astype(float))


def cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    *,
    ordered_result: Value | None = None,
    basis: slice = ALL_ROWS,
) -> Value:
    values, edges = as_vector(x), _edges(as_vector(x)[basis], as_vector(breaks))
    closed_right, lowest = flag(right, "right", True), flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, values, "left" if closed_right else "right") - 1
    if lowest:
        codes[values == edges[0 if closed_right else -1]] = 0 if closed_right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if isinstance(labels, Numeric) and labels.kind == "logical" and not flag(labels, "labels"):
        return Numeric(np.where(codes < 0, np.nan, codes + 1.0), "integer")
    names = _intervals(edges, closed_right, lowest) if labels is None else labels_of(labels)
    if len(names) != len(edges) - 1:
        raise ClipError(
            f"There are {len(names)} labels for {len(edges) - 1} intervals. Give one each."
        )
    factor = Factor(codes, tuple(names), flag(ordered_result, "ordered_result"))
    return factor.with_levels(list(dict.fromkeys(names)))


def _edges(values: Array, breaks: Array) -> Array:
    if len(breaks) == 1:
        present = values[np.isfinite(values)]
        if not (2 <= breaks[0] <= MAX_COLUMNS and len(present) and np.ptp(present)):
            raise ClipError("cut needs values that vary, and at least 2 intervals. Check both.")
        breaks = np.linspace(present.min(), present.max(), int(breaks[0]) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(present) / 1000
    if np.isnan(breaks).any() or len(np.unique(breaks)) < max(len(breaks), 2):
        raise ClipError("The breaks must all differ. Use fewer, or other ones.")
    return np.sort(breaks)


def _intervals(edges: Array, closed_right: bool, lowest: bool) -> list[str]:
    for digits in range(3, 13):
        ends = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    ends = [" Inf" if end == "Inf" else end for end in ends]  # as formatC pads it
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if lowest:
        index = 0 if closed_right else -1
        names[index] = f"[{names[index][1:-1]}]"
    return names
