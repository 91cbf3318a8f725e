"""Read the columns of any data frame by position, leaving the frame untouched."""

import copy
import datetime
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ClipError
from ..expressions.labels import as_label
from ..expressions.values import Factor, Numeric, Value, text
from ..tools.arrays import Array

_EXACT_INTEGERS = 1e15


class Frame:
    """A table whose columns are converted on first use, so that unused ones never matter.

    `evaluated` holds variables that were computed elsewhere, such as `log(x)` in a model that R
    has fitted, under their labels. `functions` names what they may call besides those known here.
    """

    def __init__(self, data: Any, functions: Iterable[str] = ()) -> None:
        names, self._fetch, self._n_rows = _open(data)
        self.positions = {name: place for place, name in enumerate(names)}
        self._repeated = {name for name, count in Counter(names).items() if count > 1}
        self.index_names = list(data.index.names) if isinstance(data, pd.DataFrame) else []
        self._index = data.index.copy() if isinstance(data, pd.DataFrame) else None
        self.evaluated: dict[str, Value] = {}
        self.functions = set(functions)
        self.coding: str | None = None  # of every column of labels
        self.is_from_r = bool(self.functions)
        self.is_partial = False
        self._read: dict[str, Value] = {}

    @property
    def n_rows(self) -> int:
        """The number of rows. In a dict, the first column that is read sets it."""
        if self._n_rows is None:
            self._n_rows = len(self._fetch(0)) if self.positions else 0
        return self._n_rows

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(self.n_rows) if self._index is None else self._index

    def column(self, name: str) -> Value:
        if name not in self._read:
            if name in self._repeated:
                raise ClipError(f"The data has several columns called '{name}'. Rename them.")
            value = self.read(self._fetch(self.positions[name]), f"Column '{name}'")
            self._read[name] = (
                replace(value, coding=self.coding) if isinstance(value, Factor) else value
            )
        return self._read[name]

    def columns_read(self) -> "Frame":
        """Copy the columns that have been read, and so let go of the user's table."""
        read = sorted(self._read, key=self.positions.__getitem__)
        kept = Frame(copy.deepcopy({name: self._read[name] for name in read}), self.functions)
        kept._index, kept._n_rows, kept.is_partial = self._index, self._n_rows, True
        kept.evaluated = copy.deepcopy(self.evaluated)
        return kept

    def read(self, raw: Any, what: str) -> Value:
        """Convert something with one entry per row of this frame."""
        try:
            value = raw if isinstance(raw, Value) else _convert(_as_series(raw, what), what)
        except ClipError:
            raise
        except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
            raise ClipError(
                f"{what} cannot be read ({error}). Convert it to plain numbers or text."
            ) from error
        if self._n_rows is None:
            self._n_rows = len(value)
        if len(value) != self._n_rows:
            raise ClipError(
                f"{what} has {len(value)} values, but the data has {self._n_rows} rows. "
                "Give one value per row."
            )
        return value


def comes_from(thing: object, library: str) -> bool:
    """Recognise an optional library's object without importing the library."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(thing).__mro__)


def _open(data: Any) -> tuple[list[str], Callable[[int], Any], int | None]:
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, pd.DataFrame):
        return [str(name) for name in data.columns], lambda place: data.iloc[:, place], len(data)
    if isinstance(data, Mapping):
        columns = list(data.values())
        return [str(name) for name in data], columns.__getitem__, None
    if comes_from(data, "pyarrow") and hasattr(data, "column_names"):
        return list(data.column_names), data.column, len(data)
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        raise ClipError(
            f"data is a {type(data).__name__}. Pass a pandas or polars DataFrame, an Arrow table "
            "or a dict of arrays; collect a lazy frame first."
        )
    names = frame.columns
    return names, lambda place: frame.get_column(names[place]).to_native(), len(frame)


def _as_series(raw: Any, what: str) -> pd.Series:
    if isinstance(raw, pd.Series):
        if not isinstance(raw.dtype, pd.ArrowDtype):
            return raw
        raw = raw.array.__arrow_array__()
    if comes_from(raw, "pyarrow"):
        if hasattr(raw.type, "index_type"):
            return _from_dictionary(raw)
        return raw.to_pandas(integer_object_nulls=True)
    if comes_from(raw, "polars"):
        if type(raw.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(raw.to_list(), raw.dtype.categories.to_list()))
        whole = raw.dtype.is_integer() and "128" not in str(raw.dtype)
        exact = raw.dtype.is_float() or (whole and not raw.null_count())
        raw = raw.to_numpy() if exact else raw.to_list()
    if isinstance(raw, np.ndarray) and raw.dtype.kind in "iuf":
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
    try:
        if np.ndim(raw) == 1:
            return pd.Series(raw, dtype=object if isinstance(raw, list | tuple) else None)
    except (TypeError, ValueError):
        pass
    raise ClipError(f"{what} is not one-dimensional. Give one value per row.")


def _from_dictionary(raw: Any) -> pd.Series:
    """Arrow's dictionaries may hold nulls and repeats, and differ between chunks."""
    entries = (
        entry for chunk in getattr(raw, "chunks", [raw]) for entry in chunk.dictionary.to_pylist()
    )
    levels = [level for level in dict.fromkeys(entries) if not pd.isna(level)]
    return pd.Series(pd.Categorical(raw.to_pylist(), levels, ordered=raw.type.ordered))


def _convert(series: pd.Series, what: str) -> Value:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = [as_label(category) for category in dtype.categories]
        factor = Factor(series.cat.codes.to_numpy(np.intp), tuple(labels), bool(dtype.ordered))
        return factor.with_levels(list(dict.fromkeys(labels)))
    if isinstance(dtype, pd.SparseDtype):
        return _convert(series.sparse.to_dense(), what)
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return _sorted_factor(series)
    if dtype.kind in "biuf":
        kind = {"b": "logical", "f": "double"}.get(dtype.kind, "integer")
        return _numbers(series, series.to_numpy(dtype=float, na_value=np.nan), kind)
    if dtype.kind in "mM":
        return _times(series, "s")
    if dtype.kind == "c":
        raise ClipError(f"{what} holds complex numbers. Take their real part or their modulus.")
    return _objects(series, what)


def _numbers(series: pd.Series, values: Array, kind: str) -> Numeric:
    inexact = kind == "integer" and bool(np.any(np.abs(values) >= _EXACT_INTEGERS))
    return Numeric(values, kind, labelled=_sorted_factor(series) if inexact else None)


def _sorted_factor(series: pd.Series) -> Factor:
    codes, distinct = pd.factorize(series, sort=True)
    return Factor(codes, tuple(distinct.astype(str)))


def _times(series: pd.Series, unit: str) -> Numeric:
    """Count seconds, or days for dates, from 1970, as R does."""
    is_zoned = isinstance(series.dtype, pd.DatetimeTZDtype)
    times = (series.dt.tz_convert(None) if is_zoned else series).to_numpy()
    elapsed = times if series.dtype.kind == "m" else times - np.datetime64(0, "s")
    values = elapsed / np.timedelta64(1, "s") / (86400 if unit == "D" else 1)
    unit, zone = "" if series.dtype.kind == "m" else unit, series.dt.tz if is_zoned else None
    return Numeric(values, labelled=_sorted_factor(series), unit=unit, zone=zone)


def _objects(series: pd.Series, what: str) -> Value:
    try:
        codes, uniques = pd.factorize(series)
    except TypeError:
        raise ClipError(f"{what} holds lists or the like. Give one plain value per row.") from None
    distinct = list(uniques)

    def all_are(*types: type) -> bool:
        return all(isinstance(item, types) for item in distinct)

    if all_are(numbers.Real, Decimal, np.bool_):
        kind = "integer" if all_are(numbers.Integral) else "double"
        if distinct and all_are(bool, np.bool_):
            kind = "logical"
        return _numbers(series, np.array([*map(float, distinct), np.nan])[codes], kind)
    if all_are(datetime.timedelta):
        return _times(pd.to_timedelta(series), "s")
    if all_are(datetime.date):
        # Through numpy's microseconds, since pandas' nanoseconds begin in 1677.
        times = pd.Series(np.array([*map(_in_utc, distinct), None], "datetime64[us]")[codes])
        if any(isinstance(item, datetime.datetime) for item in distinct):
            zone = next(filter(None, (getattr(item, "tzinfo", None) for item in distinct)), None)
            return replace(_times(times.dt.tz_localize("UTC"), "s"), zone=zone)
        return _times(times, "D")
    return text(codes, [as_label(item) for item in distinct])


def _in_utc(time: datetime.date) -> datetime.date:
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        return time.astimezone(datetime.UTC).replace(tzinfo=None)
    return time
