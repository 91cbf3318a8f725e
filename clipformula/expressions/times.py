"""Put dates, timestamps and their text on one clock."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from ..errors import ClipError, listing
from ..tools.arrays import Array
from .values import Factor, Numeric, Value

_DAY = 86400
_EPOCH, _SECOND = np.datetime64(0, "s"), np.timedelta64(1, "s")


def comparable(value: Value, other: Value) -> Value:
    """Read text beside a date as a date, and count a date beside a timestamp in seconds too."""
    if not (isinstance(other, Numeric) and other.unit):
        return value
    if isinstance(value, Factor):
        return as_time(value, other) if value.is_text else value
    return (
        Numeric(value.values * _DAY, unit="s") if (value.unit, other.unit) == ("D", "s") else value
    )


def as_time(given: Value, like: Numeric) -> Numeric:
    """Give times, or text such as "2020-01-31", in the unit of the times `like`.

    Where only one of the two has a time zone, both show the same clock.
    """
    if isinstance(given, Factor):
        given = _from_text(given)
    if (given.unit, given.zone) == (like.unit, like.zone):
        return given
    seconds = given.values * (_DAY if given.unit == "D" else 1)
    if (given.zone is None) != (like.zone is None):
        seconds = _on_other_clock(seconds, given.zone, like.zone)
    values = seconds if like.unit == "s" else np.floor(seconds / _DAY)
    return Numeric(values, unit=like.unit, zone=like.zone)


def _on_other_clock(seconds: Array, old: tzinfo | None, new: tzinfo | None) -> Array:
    times = pd.DatetimeIndex(np.round(1e6 * seconds).astype("datetime64[us]"))
    if new is None:
        moved = times.tz_localize("UTC").tz_convert(old).tz_localize(None)
    else:  # of an hour that occurs twice, the first
        first = np.ones(len(times), dtype=bool)
        moved = times.tz_localize(new, first, "shift_forward").tz_convert(None)
    return np.asarray((moved.to_numpy() - _EPOCH) / _SECOND)


def _from_text(labels: Factor) -> Numeric:
    try:
        times = _iso_times([level.replace("/", "-") for level in labels.levels])
    except ValueError:
        raise ClipError(
            f'{listing(labels.levels, 3)} is not a date. Write it as "2020-01-31".'
        ) from None
    seconds = (
        (times if times.tz is None else times.tz_convert(None)).to_numpy() - _EPOCH
    ) / _SECOND
    return Numeric(np.append(seconds, np.nan)[labels.codes], unit="s", zone=times.tz)


def _iso_times(texts: list[str]) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(texts, format="ISO8601")
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 counts nanoseconds, from 1677
        return pd.DatetimeIndex(np.array(texts, "datetime64[us]"))
