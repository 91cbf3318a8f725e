"""What a result says about the study that it came from, and how users name its parts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.outcomes import Grid
from ..design.study import RowRecord
from ..errors import ClipError, listing, unknown_names
from ..expressions.labels import as_label
from ..families import ResponseFamily
from ..options import WorkingOptions


@dataclass(frozen=True)
class Overview:
    """`groups` counts the levels of every grouping factor, and `n_obs` the rows in use.

    `outcome_n_obs` counts each outcome's own. `first_stage` is the family of a two-stage test.
    """

    formulas: tuple[str, ...]
    grid: Grid
    groups: dict[str, int]
    flipped: tuple[str, ...]
    n_obs: int
    outcome_n_obs: Array
    working: WorkingOptions
    rows: RowRecord
    first_stage: ResponseFamily | None

    @property
    def outcomes(self) -> list[str]:
        return self.grid.names

    @property
    def weighted(self) -> bool:
        return self.rows.weights is not None

    @property
    def family(self) -> ResponseFamily:
        return self.first_stage or self.working.family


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
    if hasattr(chosen, "dims") and set(chosen.dims) == set(grid.axes):
        chosen = chosen.transpose(*grid.axes)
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
