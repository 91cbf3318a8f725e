"""Rows go by position: notice inputs whose own labels put them in different orders."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ..errors import Notes
from .frame import comes_from


def check_row_order(notes: Notes, **arguments: object) -> None:
    """Compare each argument's row labels with those of the first that has any."""
    found = [pair for name, value in arguments.items() for pair in _indexes(f"{name}=", value)]
    for name, index in found[1:]:
        first, labels = found[0]
        if len(index) == len(labels) and not index.equals(labels) and set(index) == set(labels):
            notes.warn(
                f"{name} has the row labels of {first} in another order. Rows go by position, not "
                "by label, so they are probably mismatched. Align them first, as with "
                ".loc[data.index]."
            )
            return


def _indexes(name: str, given: Any) -> Iterator[tuple[str, pd.Index]]:
    if isinstance(given, pd.Series | pd.DataFrame):
        yield name, given.index
    elif isinstance(given, Mapping):
        yield from (
            (f"{key!r} in {name}", value.index)
            for key, value in given.items()
            if isinstance(value, pd.Series)
        )
    elif comes_from(given, "xarray") and hasattr(given, "variable"):
        yield from ((name, given.indexes[dim]) for dim in given.dims[:1] if dim in given.indexes)
    elif comes_from(given, "mne") or comes_from(given, "anndata"):
        yield from _indexes(name, getattr(given, "metadata", getattr(given, "obs", None)))
