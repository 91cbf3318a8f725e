"""Outcomes in MNE's Epochs, Evoked and time-frequency objects, or in a list of them."""

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ClipError, Notes, listing
from ..tools.arrays import Array
from .from_array import array_source
from .outcomes import Grid, Outcomes
from .sources import PickedColumns, Source, StackedSource

_KINDS = {"BaseEpochs": "epochs", "Evoked": "evoked", "EpochsTFR": "tfr", "AverageTFR": "mean tfr"}
_NOT_BRAIN = {"stim", "eog", "ecg", "emg", "resp", "syst", "chpi", "exci", "ias"}
_ROUNDING = 0.1  # of the distance between samples


def open_mne(given: Any, notes: Notes) -> Outcomes | None:
    parts = given if isinstance(given, list | tuple) else [given]
    kinds = {_kind(part) for part in parts}
    if kinds <= {None}:
        return None
    if len(kinds) > 1:
        raise ClipError(
            "The list in outcomes= mixes kinds of object. Pass MNE objects of one kind."
        )
    loaded = [_loaded(part, notes) for part in parts]
    first, axes = loaded[0], _axes(loaded[0])
    sources = [_aligned(part, index, axes) for index, part in enumerate(loaded)]
    types = dict(zip(first.ch_names, first.info.get_channel_types(), strict=True))
    _check_channels(loaded, types, notes)
    places = {channel["ch_name"]: channel["loc"][:3].copy() for channel in first.info["chs"]}
    known = {name: at for name, at in places.items() if np.isfinite(at).all() and at.any()}
    grid = replace(
        Grid.of_axes(axes, "mne"), positions=known, channel_types=frozenset(types.values())
    )
    return Outcomes(StackedSource(sources), grid, _metadata(loaded))


def _kind(thing: object) -> str | None:
    return next((_KINDS[k.__name__] for k in type(thing).__mro__ if k.__name__ in _KINDS), None)


def _loaded(part: Any, notes: Notes) -> Any:
    if _kind(part) != "epochs" or part.preload:
        return part
    loaded = part.copy().load_data()  # loading drops bad epochs, so it must happen on a copy
    if len(loaded.events) < len(part.events):
        notes.warn(
            "Some epochs were rejected on loading, with their metadata. A separate data= must have "
            "only the rows that are left: call epochs.drop_bad() first, and use epochs.selection."
        )
    return loaded


def _axes(part: Any) -> dict[str, Array]:
    frequency = {"frequency": np.array(part.freqs)} if "tfr" in str(_kind(part)) else {}
    return {"channel": np.array(part.ch_names), **frequency, "time": np.array(part.times)}


def _aligned(part: Any, index: int, axes: dict[str, Array]) -> Source:
    """Give a part's values (rows, ...), with its channels in the order of `axes`."""
    part_axes, channels = _axes(part), list(axes["channel"])
    same = sorted(part.ch_names) == sorted(channels)
    for name in part_axes.keys() - {"channel"}:
        spacing = np.abs(np.diff(axes[name])).min() if len(axes[name]) > 1 else 1e-3
        same &= part_axes[name].shape == axes[name].shape and np.allclose(
            part_axes[name], axes[name], 0, _ROUNDING * spacing
        )
    if not same:
        raise ClipError(
            f"The MNE object at position {index} differs from the first in channels or times. "
            "Align them, with mne.equalize_channels, crop or resample."
        )
    kind = _kind(part)
    values = part.get_data(copy=False) if kind == "epochs" else part.data
    values = values if kind in ("epochs", "tfr") else values[None]
    if np.iscomplexobj(values) or values.ndim != len(axes) + 1:
        raise ClipError('The time-frequency data are complex. Compute them with output="power".')
    if part.ch_names == channels:
        return array_source(values)
    cells = np.arange(values[0].size).reshape(values.shape[1:])
    return PickedColumns(
        array_source(values), cells[[part.ch_names.index(n) for n in channels]].ravel()
    )


def _check_channels(parts: Sequence[Any], types: Mapping[str, str], notes: Notes) -> None:
    if bad := dict.fromkeys(name for part in parts for name in part.info["bads"]):
        notes.warn(
            f"Channels marked as bad are tested too: {listing(bad)}. Call interpolate_bads() "
            'first, or pick("data", exclude="bads").'
        )
    if others := [name for name, kind in types.items() if kind in _NOT_BRAIN]:
        notes.warn(
            f"Channels that do not record the brain are tested too: {listing(others)}. To leave "
            'them out, call pick("data") first.'
        )


def _metadata(parts: Sequence[Any]) -> pd.DataFrame | None:
    """Stack the parts' tables; a factor keeps its order even if some part lacks a category."""
    tables = [getattr(part, "metadata", None) for part in parts]
    if any(table is None for table in tables):
        return None
    stacked = pd.concat(tables, ignore_index=True)
    for name in stacked.columns[~stacked.columns.duplicated(keep=False)]:
        kinds = [table[name].dtype for table in tables if table is not None and name in table]
        kinds = [kind for kind in kinds if isinstance(kind, pd.CategoricalDtype)]
        if kinds:
            levels = _merged_order([list(kind.categories) for kind in kinds])
            levels += [value for value in stacked[name].dropna().unique() if value not in levels]
            stacked[name] = pd.Categorical(
                stacked[name], levels, any(kind.ordered for kind in kinds)
            )
    return stacked


def _merged_order(orders: Sequence[list[Any]]) -> list[Any]:
    """Order the levels so that each list keeps its own order; the longest decides a conflict."""
    graph: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    for order in orders:
        for index, level in enumerate(order):
            graph.add(level, *order[:index][-1:])
    try:
        return list(graph.static_order())
    except graphlib.CycleError:
        return list(
            dict.fromkeys(
                level for order in sorted(orders, key=len, reverse=True) for level in order
            )
        )
