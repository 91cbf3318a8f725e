"""The one form that every container of outcomes is opened into."""

import itertools
import re
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..argument_types import Data
from ..expressions.labels import as_label, make_unique
from ..tools.arrays import Array
from .sources import Source

_CHANNELS = re.compile(
    r"(?i)(ch|chan|channel|elec|electrode|sensor|space|roi|vertex|voxel)s?([._ ].*)?"
)
_TIME = re.compile(r"(?i)(t|ms|time|timepoint|latency|sample)s?([._ ].*)?")
_SHORTEST_WAVEFORM = 8


def holds_channels(axis: str) -> bool:
    return bool(_CHANNELS.fullmatch(axis))


@dataclass(frozen=True)
class Grid:
    """The outcomes' `names`, and where they lie along named axes.

    `cells` (outcomes,) is each outcome's flat position. `origin` is "array", "xarray", "mne" or
    "long". `positions` holds the channels' places on the head, where they are known, and `sensors`
    MNE's Info. `units` are for display, after the `unit_factors` (outcomes,). Along the `resorted`
    axes, the labels are not in the data's own order.
    """

    names: list[str]
    axes: dict[str, Array]
    cells: Array
    origin: str
    positions: dict[str, Array] = field(default_factory=dict)
    sensors: Any = None
    units: list[str] = field(default_factory=list)
    unit_factors: Array | float = 1.0
    resorted: frozenset[str] = frozenset()

    @classmethod
    def of_names(cls, names: list[str]) -> Self:
        return cls(names, {"outcome": np.array(names)}, np.arange(len(names)), "array")

    @classmethod
    def of_axes(cls, axes: dict[str, Array], origin: str) -> Self:
        """Make a full grid, each outcome named by its labels."""
        texts = [[as_label(label) for label in axis] for axis in axes.values()]
        names = make_unique([":".join(cell) or "Y" for cell in itertools.product(*texts)])
        return cls(names, axes, np.arange(len(names)), origin)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def is_ordered(self, name: str) -> bool:
        """Tell whether an axis has numbers for labels, which are not merely those of channels."""
        return self.axes[name].dtype.kind in "iufmM" and not holds_channels(name)

    @property
    def time_axis(self) -> str | None:
        """The axis along which the outcomes form waveforms, if there is one."""
        numeric = [name for name, labels in self.axes.items() if labels.dtype.kind in "iuf"]
        long_enough = [name for name in numeric if len(self.axes[name]) >= _SHORTEST_WAVEFORM]
        return next(filter(_TIME.fullmatch, long_enough), None)

    def labels(self) -> dict[str, Array]:
        """Give each outcome's label on each axis."""
        if not self.axes:
            return {}
        index = np.unravel_index(self.cells, self.shape)
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), index, strict=True)}

    def arrange(self, values: Array) -> Array:
        """Put (outcomes,) back into the outcomes' own shape."""
        shaped = np.full(self.shape, np.nan)
        shaped.flat[self.cells] = values
        return shaped


@dataclass(frozen=True)
class Outcomes:
    """`metadata` is the trial table that came with the values, if any."""

    source: Source
    grid: Grid
    metadata: Data | None = None
