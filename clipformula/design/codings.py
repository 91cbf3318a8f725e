"""Decide how each factor is coded."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..argument_types import Codings
from ..errors import ClipError, listing, unknown_names
from ..expressions.bases import standard_contrasts
from ..expressions.evaluate import constant
from ..expressions.functions import FUNCTIONS
from ..expressions.labels import as_label
from ..expressions.parser import parse_expression
from ..expressions.syntax import deparse, quote_name
from ..expressions.values import Factor, as_numeric
from ..tools.arrays import Array
from ..tools.limits import MAX_COLUMNS

_STANDARD = re.compile(r"(?:\w+::)?(contr\.\w+) ?\((?:n ?= ?)?([2-9]|[1-9]\d+)\)")
_KINDS = {
    "treatment": "treatment",
    "sas": "SAS",
    "sum": "sum",
    "helmert": "helmert",
    "poly": "poly",
    "polynomial": "poly",
    "sdif": "sdif",
    "diff": "sdif",
    "successive": "sdif",
}


@dataclass(frozen=True)
class Coding:
    """A factor's contrast `matrix` (levels, columns), and what each column's name ends in."""

    kind: str
    levels: tuple[str, ...]
    matrix: Array
    suffixes: tuple[str, ...]

    def describe(self) -> str:
        if self.kind in ("treatment", "SAS"):
            return f"reference level {self.levels[0 if self.kind == 'treatment' else -1]}"
        name = {"sdif": "successive-difference", "poly": "polynomial"}.get(self.kind, self.kind)
        return f"{name} contrasts over {listing(self.levels)}"


class Contrasts:
    """The user's `contrasts=`: one choice for all factors, or a mapping by factor."""

    def __init__(self, given: Codings | None) -> None:
        self.for_all: str | None = None
        self.by_label: dict[str, Any] = {}
        if isinstance(given, Mapping):
            self.by_label = {str(key): choice for key, choice in given.items()}
        elif isinstance(given, str):
            self.for_all = _kind(given)
        elif given is not None:
            raise ClipError(
                'contrasts= takes a name for all factors, as in "sum", or a dict by factor, as in '
                '{"cond": "sum"} or {"cond": matrix}.'
            )
        self._keys = {spelling: key for key in self.by_label for spelling in _spellings(key)}

    def check_used(self, factors: Iterable[str]) -> None:
        """Refuse a choice that names no factor of the model, since it would be ignored."""
        labels = list(factors)
        used = {self._keys.get(label) for label in labels}
        if unused := [key for key in self.by_label if key not in used]:
            error = unknown_names("factor", unused, labels or ["(the formula has no factors)"])
            raise ClipError(f"In contrasts=: {error} A numeric column needs factor() around it.")

    def coding(self, label: str, factor: Factor) -> Coding:
        choice = self.by_label[self._keys[label]] if label in self._keys else self.for_all
        choice = factor.coding if factor.coding is not None and label not in self._keys else choice
        if choice is None:
            choice = "poly" if factor.ordered else "treatment"
        choice = _evaluated(choice) if isinstance(choice, str) and "(" in choice else choice
        if not isinstance(choice, str):
            return _custom(label, factor.levels, choice)
        kind, count = _kind(choice), len(factor.levels)
        suffixes = {
            "treatment": factor.levels[1:],
            "SAS": factor.levels[:-1],
            "poly": (".L", ".Q", ".C", *(f"^{power}" for power in range(4, count)))[: count - 1],
            "sdif": tuple(
                f"{b}-{a}" for a, b in zip(factor.levels, factor.levels[1:], strict=False)
            ),
        }.get(kind, _numbers(count - 1))
        return Coding(kind, factor.levels, standard_contrasts(kind, count), suffixes)


def _evaluated(text: str) -> str | pd.DataFrame:
    """Read R's arithmetic on constants, such as contr.sum(2) / 2."""
    if standard := _STANDARD.fullmatch(text):
        return standard[1]

    def written_out(call: re.Match[str]) -> str:
        levels = Factor(np.arange(0), _numbers(min(int(call[2]), MAX_COLUMNS)))
        coding = Contrasts(call[1]).coding("", levels)
        names = [
            f"`{name}` = " * (coding.kind not in ("sum", "helmert")) for name in coding.suffixes
        ]
        columns = (f"c({', '.join(map(repr, column))})" for column in coding.matrix.T.tolist())
        return f"cbind({', '.join(map(str.__add__, names, columns))})"

    try:
        matrix = as_numeric(constant(parse_expression(_STANDARD.sub(written_out, text), FUNCTIONS)))
    except ClipError:
        raise ClipError(
            f"The contrasts {text[:60]} are not a standard coding or numbers. Write them out."
        ) from None
    is_named = matrix.columns and all(matrix.columns)
    return pd.DataFrame(matrix.matrix, columns=list(matrix.columns) if is_named else None)


def _spellings(key: str) -> list[str]:
    try:
        return [key, quote_name(key), deparse(parse_expression(key, FUNCTIONS))]
    except ClipError:
        return [key, quote_name(key)]


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(str(index + 1) for index in range(count))


def _kind(name: str) -> str:
    key = name.lower().rpartition("::")[2].removeprefix("contr.")
    if key not in _KINDS:
        raise ClipError(
            f"Unknown contrasts '{name}'. Use 'treatment', 'sum', 'helmert', 'poly', 'sdif' "
            "(successive differences), 'SAS' or a matrix."
        )
    return _KINDS[key]


def _custom(label: str, levels: tuple[str, ...], given: Any) -> Coding:
    """Take a matrix; as in R, too few columns are completed with orthogonal ones."""
    suffixes: tuple[str, ...] = ()
    if isinstance(given, pd.Series):
        given = given.to_frame(0)
    if isinstance(given, pd.DataFrame):
        if all(isinstance(name, str) for name in given.columns):
            suffixes = tuple(given.columns)
        if not isinstance(given.index, pd.RangeIndex):
            rows = [as_label(row) for row in given.index]
            if sorted(rows) != sorted(levels):
                raise ClipError(
                    f"The contrasts of {label} have the rows {listing(rows)}. Label them with its "
                    f"levels: {listing(levels)}."
                )
            given = given.iloc[[rows.index(level) for level in levels]]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    count = len(levels)
    if (
        matrix.ndim != 2
        or len(matrix) != count
        or not 0 < matrix.shape[1] < count
        or not np.isfinite(matrix).all()
    ):
        raise ClipError(
            f"The contrasts of {label} must be a matrix of numbers with {count} rows, one for each "
            f"of {listing(levels)}, and at most {count - 1} columns."
        )
    spanned = np.column_stack([np.ones(count), matrix])
    if np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise ClipError(f"The contrasts of {label} are collinear or constant. Change a column.")
    completion = np.linalg.qr(spanned, mode="complete")[0][:, spanned.shape[1] :]
    suffixes = (*suffixes, *[""] * completion.shape[1]) if suffixes else _numbers(count - 1)
    return Coding("custom", levels, np.hstack([matrix, completion]), suffixes)
