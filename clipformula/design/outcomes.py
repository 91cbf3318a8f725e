"""Open what the user passes as `outcomes=`, keeping its shape and labels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import ClipError
from .frame import Frame, comes_from
from .labels import as_label, make_unique
from .sources import ArraySource, Source, StackedSource
from .values import as_numeric


@dataclass(frozen=True)
class Grid:
    """Where the outcomes lie along named axes.

    `cells` (outcomes,) is each outcome's flat position. `origin` is "array", "xarray", "mne" or
    "long". `positions` holds the channels' places on the head, where they are known.
    """

    axes: dict[str, Array]
    cells: Array
    origin: str
    positions: dict[str, Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def labels(self) -> dict[str, Array]:
        """Give each outcome's label on each axis."""
        if not self.axes:
            return {}
        index = np.unravel_index(self.cells, self.shape)
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), index, strict=True)}


@dataclass(frozen=True)
class OutcomeArray:
    """`metadata` is the trial table that came with the array, if any."""

    source: Source
    names: list[str]
    grid: Grid
    metadata: Any = None


def open_outcomes(given: Any) -> OutcomeArray:
    """Recognise the container by its library, so that none is imported needlessly."""
    if isinstance(given, list | tuple) and given and all(map(_is_epochs, given)):
        return _from_epochs(given)
    if _is_epochs(given):
        return _from_epochs([given])
    if comes_from(given, "xarray") and hasattr(given, "variable"):
        axes = {str(dim): np.array(given[dim].values) for dim in given.dims[1:]}
        rows = given.dims[:1]
        along_rows = {str(k): c.values for k, c in given.coords.items() if c.dims == rows}
        return _labelled(_source(given.data), axes, "xarray", along_rows or None)
    if not comes_from(given, "dask") and (hasattr(given, "columns") or isinstance(given, dict)):
        return _from_frame(Frame(given))
    if comes_from(given, "zarr"):
        raise ClipError("Open a Zarr array through Dask: outcomes=dask.array.from_zarr(store).")
    array = given if comes_from(given, "dask") else _as_array(given)
    source = _source(array)
    axes = {f"dim_{i + 1}": np.arange(size) for i, size in enumerate(array.shape[1:])}
    indices = itertools.product(*(map(str, range(size)) for size in array.shape[1:]))
    names = [f"Y[{','.join(index)}]" if index else "Y" for index in indices]
    return OutcomeArray(source, names, Grid(axes, np.arange(len(names)), "array"))


def _is_epochs(thing: Any) -> bool:
    return any(kind.__name__ == "BaseEpochs" for kind in type(thing).__mro__)


def _as_array(given: Any) -> Array:
    try:
        if np.ma.isMaskedArray(given):
            return np.ma.filled(given.astype(np.result_type(given.dtype, np.float32)), np.nan)
        return np.asanyarray(given)
    except (TypeError, ValueError):
        return np.empty((), dtype=object)


def _source(array: Any) -> Source:
    kind = getattr(getattr(array, "dtype", None), "kind", "O")
    if kind not in "biuf" or array.ndim == 0 or 0 in array.shape:
        raise ClipError(
            "outcomes= must be an array of real numbers, not empty, with the data's rows along its "
            "first axis. To name columns, put them on the left: cbind(a, b) ~ x."
        )
    if not comes_from(array, "dask"):
        return ArraySource(array)
    if np.isnan(array.shape).any():
        raise ClipError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    from .dask_source import DaskSource

    return DaskSource(array)


def _labelled(
    source: Source,
    axes: dict[str, Array],
    origin: str,
    metadata: Any = None,
    positions: dict[str, Array] | None = None,
) -> OutcomeArray:
    texts = [[as_label(label) for label in axis] for axis in axes.values()]
    names = make_unique([":".join(cell) or "Y" for cell in itertools.product(*texts)])
    grid = Grid(axes, np.arange(len(names)), origin, positions or {})
    return OutcomeArray(source, names, grid, metadata)


def _from_frame(frame: Frame) -> OutcomeArray:
    columns = []
    for name in frame.positions:
        try:
            columns.append(as_numeric(frame.column(name)).values)
        except ClipError as error:
            raise ClipError(f"The outcome '{name}' cannot be used. {error}") from None
    source = _source(np.column_stack(columns) if columns else np.empty(0))
    return _labelled(source, {"outcome": np.array(list(frame.positions))}, "array")


def _from_epochs(parts: Sequence[Any]) -> OutcomeArray:
    # Loading drops bad epochs and their metadata, so it must happen on a copy.
    loaded = [part if part.preload else part.copy().load_data() for part in parts]
    first = loaded[0]
    for index, part in enumerate(loaded):
        if part.ch_names != first.ch_names or not np.array_equal(part.times, first.times):
            raise ClipError(
                f"The Epochs at position {index} differ from the first in channels or times. "
                "Align them, with mne.equalize_channels, crop or resample."
            )
    tables = [part.metadata for part in loaded]
    complete = all(table is not None for table in tables)
    places = {channel["ch_name"]: channel["loc"][:3].copy() for channel in first.info["chs"]}
    return _labelled(
        StackedSource([_source(part.get_data(copy=False)) for part in loaded]),
        {"channel": np.array(first.ch_names), "time": first.times.copy()},
        "mne",
        pd.concat(tables, ignore_index=True) if complete else None,
        {name: place for name, place in places.items() if np.isfinite(place).all() and place.any()},
    )
