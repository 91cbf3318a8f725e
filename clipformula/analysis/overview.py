"""What a result says about the study that it came from, and how users name its parts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.outcomes import Grid
from ..design.study import RowRecord
from ..errors import ClipError, listing, unknown_names
from ..expressions.labels import as_label
from ..fitting.options import WorkingOptions
from ..glm.families import ResponseFamily
from ..tools.arrays import Array


@dataclass(frozen=True)
class Overview:
    """`groups` counts the levels of every grouping factor, and `n_obs` the rows in use.

    `outcome_n_obs` counts each outcome's own. `first_stage` is the family of a two-stage test.
    The factors that are `held_fixed` lie within none that is flipped.
    """

    formulas: tuple[str, ...]
    grid: Grid
    groups: dict[str, int]
    flipped: tuple[str, ...]
    n_obs: int
    outcome_n_obs: Array
    options: WorkingOptions
    rows: RowRecord
    first_stage: ResponseFamily | None
    held_fixed: tuple[str, ...]

    @property
    def outcomes(self) -> list[str]:
        return self.grid.names

    @property
    def units(self) -> list[str]:
        """Each outcome's unit in summaries and figures, if estimates have a known one."""
        return self.grid.units if self.family.link == "identity" else []

    @property
    def unit(self) -> str:
        return " or ".join(filter(None, dict.fromkeys(self.units)))

    @property
    def weighted(self) -> bool:
        return self.rows.weights is not None

    @property
    def family(self) -> ResponseFamily:
        return self.first_stage or self.options.family


def outcome_index(grid: Grid, outcome: str | None) -> int:
    """Find one outcome; it may go unnamed if it is the only one."""
    if outcome is None and len(grid.names) > 1:
        raise ClipError(f"Name the outcome: one of {listing(grid.names)}.")
    return 0 if outcome is None else int(outcome_mask(grid, [outcome]).argmax())


def outcome_mask(grid: Grid, chosen: Any) -> Array:
    """Mark the outcomes chosen by name, or by a boolean mask, flat or in their own shape."""
    names = grid.names
    if chosen is None:
        return np.ones(len(names), dtype=bool)
    chosen = _in_own_order(grid, chosen)
    given = np.atleast_1d(np.asarray(list(chosen) if isinstance(chosen, set) else chosen))
    if given.dtype == bool:
        if given.shape == (len(names),):
            return given
        if given.shape == grid.shape:
            return given.ravel()[grid.cells]
        raise ClipError(f"The mask has shape {given.shape}. Give one of shape {grid.shape}.")
    positions = {name: index for index, name in enumerate(names)}
    labels = [as_label(item) for item in given.ravel()]
    labels = [label if label in positions else label.strip("`") for label in labels]
    if unknown := [label for label in labels if label not in positions]:
        raise unknown_names("outcome", unknown, names)
    mask = np.zeros(len(names), dtype=bool)
    mask[[positions[label] for label in labels]] = True
    return mask


def _in_own_order(grid: Grid, chosen: Any) -> Any:
    """Match a labelled mask by label, along each axis whose labels are the outcomes' own."""
    axes: list[Any] = list(grid.axes.values())
    labels: list[Any]
    if hasattr(chosen, "dims") and set(chosen.dims) == set(grid.axes):
        chosen = chosen.transpose(*grid.axes)
        labels = [chosen[name].values if name in chosen.coords else [] for name in grid.axes]
    elif isinstance(chosen, pd.DataFrame) and len(axes) == 2:
        straight = _places(chosen.index, axes[0]) is not None
        chosen = chosen if straight or _places(chosen.index, axes[1]) is None else chosen.T
        labels = [chosen.index, chosen.columns]
    elif isinstance(chosen, pd.Series) and chosen.dtype == bool:
        index = chosen.index
        if isinstance(index, pd.MultiIndex):
            index = [":".join(map(as_label, parts)) for parts in index]
        elif index.dtype.kind in "iu" and _places(index, grid.names) is None:
            return chosen.sort_index()  # the row numbers of a table such as tidy()
        labels, axes = [index], [grid.names]
    else:
        return chosen
    values = np.asarray(chosen)
    for axis, (given, axis_labels) in enumerate(zip(labels, axes, strict=True)):
        places = _places(given, axis_labels)
        values = values if places is None else values.take(places, axis)
    return values


def _places(given: Iterable[object], wanted: Iterable[object]) -> list[int] | None:
    """Find each of the labels `own` among those `given`; None if they are other labels."""
    theirs, ours = [as_label(label) for label in given], [as_label(label) for label in wanted]
    place = {label: at for at, label in enumerate(theirs)}
    same = len(place) == len(theirs) and sorted(theirs) == sorted(ours)
    return [place[label] for label in ours] if same else None
