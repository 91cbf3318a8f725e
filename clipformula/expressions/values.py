"""The two kinds of value that an R expression can have here, and conversions between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from ..errors import ClipError
from ..tools.arrays import Array
from .labels import as_label, collation_key, is_number
from .syntax import format_number


@dataclass(frozen=True)
class Factor:
    """Labelled values: `codes` (rows,) index `levels`, and -1 is missing.

    `is_text` marks R's character vectors, whose levels carry no order of their own. `coding` is
    what C() chose: the name of some contrasts, or their matrix.
    """

    codes: Array
    levels: tuple[str, ...]
    ordered: bool = False
    is_text: bool = False
    coding: str | Array | None = None

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def missing(self) -> Array:
        return self.codes < 0

    def take(self, rows: Array) -> Factor:
        return replace(self, codes=self.codes[rows])

    def with_levels(self, levels: Sequence[str]) -> Factor:
        """Recode by label; a label not in `levels` becomes missing."""
        place = {level: index for index, level in enumerate(levels)}
        recode = np.array([*(place.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=recode[self.codes], levels=tuple(levels))

    def without_unused(self) -> Factor:
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        if counts.all():
            return self
        return self.with_levels([self.levels[index] for index in np.flatnonzero(counts)])


@dataclass(frozen=True)
class Numeric:
    """Numbers as float64, (rows,) or (rows, columns), with NaN for missing.

    `kind` is R's type: "double", "integer" or "logical". `labelled` keeps what floats cannot
    (dates, very long ids) for use as a factor. `unit` is that of a time, "s" or "D", and `zone`
    its time zone if it has one.
    """

    values: Array
    kind: str = "double"
    columns: tuple[str, ...] = ()
    labelled: Factor | None = None
    unit: str = ""
    zone: tzinfo | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def missing(self) -> Array:
        return np.asarray(np.isnan(self.matrix).any(axis=1))

    @property
    def in_seconds(self) -> bool:
        """Whether this column holds timestamps or durations."""
        return self.labelled is not None and self.kind == "double" and self.unit != "D"

    @property
    def matrix(self) -> Array:
        return self.values if self.values.ndim == 2 else self.values[:, None]

    def take(self, rows: Array) -> Numeric:
        labelled = self.labelled.take(rows) if self.labelled is not None else None
        return Numeric(self.values[rows], self.kind, self.columns, labelled, self.unit, self.zone)


Value = Factor | Numeric


def scalar(value: float, kind: str = "double") -> Numeric:
    return Numeric(np.array([value], dtype=float), kind)


def logical(truth: Array, missing: Array | bool = False) -> Numeric:
    return Numeric(np.where(missing, np.nan, truth), "logical")


def text(codes: Array, labels: Sequence[str]) -> Factor:
    """Make a character vector; equal labels merge, and the levels are in collation order."""
    unsorted = Factor(codes, tuple(labels), is_text=True)
    return unsorted.with_levels(sorted(set(labels), key=collation_key))


def as_factor(value: Value, plain_numbers: bool = False) -> Factor:
    """Convert as R's as.factor does. With `plain_numbers`, 1e5 is labelled 100000."""
    if isinstance(value, Factor):
        return replace(value, is_text=False)
    if value.labelled is not None:
        return value.labelled
    if value.matrix.shape[1] != 1:
        raise ClipError("A matrix cannot serve as a factor. Use one column.")
    values = value.matrix[:, 0]
    distinct = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
    if value.kind == "logical":
        labels = [as_label(bool(number)) for number in distinct]
    else:
        write = as_label if plain_numbers or value.kind == "integer" else format_number
        labels = [write(number) for number in distinct.tolist()]
    return Factor(codes, tuple(labels)).with_levels(list(dict.fromkeys(labels)))


def as_text(value: Value) -> Factor:
    factor = as_factor(value)
    return text(factor.codes, factor.levels)


def labels_of(value: Value) -> list[str]:
    """Write each entry that is not missing as text."""
    factor = as_factor(value)
    return [factor.levels[code] for code in factor.codes if code >= 0]


def as_numeric(value: Value | None) -> Numeric:
    """Return `value` if it holds numbers, else raise an error that shows one of its values."""
    if isinstance(value, Numeric):
        return value
    if value is None:
        raise ClipError("NULL stands where numbers are needed. Remove it.")
    levels = value.without_unused().levels
    shown = next((level for level in levels if not is_number(level)), levels[0] if levels else "")
    raise ClipError(
        f"Numbers are needed, but it holds {'text' if value.is_text else 'categories'} such as "
        f"{shown!r}. Convert the column with pandas.to_numeric, or read the file with the right "
        "decimal= and na_values=."
    )


def common_length(*values: Value) -> int:
    """Allow single values beside columns, but not R's silent recycling of short vectors."""
    lengths = {len(value) for value in values} - {1}
    if len(lengths) > 1:
        raise ClipError(
            f"Vectors of lengths {' and '.join(map(str, sorted(lengths)))} do not match. "
            "To compare with several values use %in%."
        )
    return lengths.pop() if lengths else 1


def single_number(value: Value | None, argument: str) -> float:
    numbers = as_numeric(value).values.ravel()
    if len(numbers) != 1 or not np.isfinite(numbers[0]):
        raise ClipError(f"'{argument}' must be one finite number.")
    return float(numbers[0])


def flag(value: Value | None, argument: str, default: bool = False) -> bool:
    return default if value is None else bool(single_number(value, argument))
