"""Outcomes in MNE Epochs, or in a list of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ClipError
from .from_array import array_source
from .outcomes import Grid, Outcomes
from .sources import StackedSource


def open_epochs(given: Any) -> Outcomes | None:
    parts = given if isinstance(given, list | tuple) else [given]
    if not (parts and all(map(_is_epochs, parts))):
        return None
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
    known = {name: at for name, at in places.items() if np.isfinite(at).all() and at.any()}
    grid = Grid.of_axes({"channel": np.array(first.ch_names), "time": first.times.copy()}, "mne")
    return Outcomes(
        StackedSource([array_source(part.get_data(copy=False)) for part in loaded]),
        replace(grid, positions=known),
        pd.concat(tables, ignore_index=True) if complete else None,
    )


def _is_epochs(thing: object) -> bool:
    return any(kind.__name__ == "BaseEpochs" for kind in type(thing).__mro__)
