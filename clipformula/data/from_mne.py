"""Outcomes in MNE's Epochs, Evoked, spectra, time-frequency objects and source estimates."""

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

# Each class that can be read, and whether it has a row per epoch.
_KINDS = dict.fromkeys(["BaseEpochs", "EpochsTFR", "EpochsSpectrum"], True)
_KINDS |= dict.fromkeys(["Evoked", "AverageTFR", "Spectrum", "_BaseSourceEstimate"], False)
_UNITS = dict.fromkeys(["eeg", "ecog", "dbs", "eog", "ecg", "emg"], (1e6, "\u00b5V")) | {
    "seeg": (1e3, "mV"),
    "mag": (1e15, "fT"),
    "grad": (1e13, "fT/cm"),
}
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
    source = StackedSource([_aligned(part, index, axes) for index, part in enumerate(loaded)])
    grid = Grid.of_axes(axes, "mne")
    if "vertex" in axes:
        return Outcomes(source, grid)
    types = dict(zip(first.ch_names, first.info.get_channel_types(), strict=True))
    _check_channels(loaded, types, notes)
    places = {channel["ch_name"]: channel["loc"][:3].copy() for channel in first.info["chs"]}
    known = {name: at for name, at in places.items() if np.isfinite(at).all() and at.any()}
    grid = replace(grid, positions=known, sensors=first.info.copy())
    # A power may have been divided by its baseline, so only a waveform's unit is known.
    if "frequency" not in axes and _UNITS.keys() & types.values():
        factors, units = zip(*(_UNITS.get(kind, (1, "")) for kind in types.values()), strict=True)
        factors_by_outcome, by_outcome = (np.repeat(v, len(first.times)) for v in (factors, units))
        grid = replace(grid, units=by_outcome.tolist(), unit_factors=factors_by_outcome)
    return Outcomes(source, grid, _metadata(loaded))


def _kind(thing: object) -> str | None:
    return next((k.__name__ for k in type(thing).__mro__ if k.__name__ in _KINDS), None)


def _loaded(part: Any, notes: Notes) -> Any:
    if _kind(part) != "BaseEpochs" or part.preload:
        return part
    loaded = part.copy().load_data()  # loading drops bad epochs, so it must happen on a copy
    if len(loaded.events) < len(part.events):
        notes.warn(
            "Some epochs were rejected on loading, with their metadata. A separate data= must have "
            "only the rows that are left: call epochs.drop_bad() first, and use epochs.selection."
        )
    return loaded


def _axes(part: Any) -> dict[str, Array]:
    """The first has the places: channels, or vertices by their source space."""
    if hasattr(part, "vertices"):
        spaces = ["lh", "rh"] * hasattr(part, "lh_vertno") or range(len(part.vertices))
        places = [f"{k}.{at}" for k, own in zip(spaces, part.vertices, strict=True) for at in own]
        return {"vertex": np.array(places), "time": np.array(part.times)}
    axes = {"channel": part.ch_names} | {
        name: getattr(part, attribute)
        for name, attribute in (("frequency", "freqs"), ("time", "times"))
        if hasattr(part, attribute)
    }
    return {name: np.array(labels) for name, labels in axes.items()}


def _aligned(part: Any, index: int, axes: dict[str, Array]) -> Source:
    """Give a part's values (rows, ...), with its channels in the order of `axes`."""
    part_axes, (place, *others) = _axes(part), axes
    own, channels = list(part_axes[place]), list(axes[place])
    same = sorted(own) == sorted(channels)
    for name in others:
        spacing = np.abs(np.diff(axes[name])).min() if len(axes[name]) > 1 else 1e-3
        same &= part_axes[name].shape == axes[name].shape and np.allclose(
            part_axes[name], axes[name], 0, _ROUNDING * spacing
        )
    if not same:
        raise ClipError(
            f"The MNE object at position {index} differs from the first in channels or times. "
            "Align them, with mne.equalize_channels, crop or resample; morph source estimates."
        )
    kind = str(_kind(part))
    if "Spectrum" in kind:
        values = part.get_data(picks=np.arange(len(own)), exclude=())
    else:
        values = part.get_data(copy=False) if kind == "BaseEpochs" else part.data
    values = values if _KINDS[kind] else values[None]
    if np.iscomplexobj(values) or values.ndim != len(axes) + 1:
        raise ClipError(
            "These MNE data are complex, or have several tapers, segments or orientations. Compute "
            'them with output="power" and averaged, or take their magnitude().'
        )
    if own == channels:
        return array_source(values)
    cells = np.arange(values[0].size).reshape(values.shape[1:])
    return PickedColumns(array_source(values), cells[pd.Index(own).get_indexer(channels)].ravel())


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
