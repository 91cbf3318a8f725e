"""Say where outcomes lie in the user's own labels, rounded for display."""

from collections.abc import Iterator

import numpy as np

from ..data.outcomes import Grid
from ..errors import listing
from ..expressions.labels import as_label
from ..tools.arrays import Array

_LONGEST_LIST = 6
_UNITS = {"time": (1000, " ms"), "frequency": (1, " Hz")}  # of MNE's axes


def axis_labels(grid: Grid, name: str) -> tuple[list[str], str]:
    """Give an axis's labels, with no more decimals than keep them apart, and their unit."""
    labels = grid.axes[name]
    scale, unit = _UNITS.get(name, (1, "")) if grid.origin == "mne" else (1, "")
    if labels.dtype.kind != "f" or not np.isfinite(labels).all():
        return [as_label(label) for label in labels], unit
    values = labels.astype(float) * scale
    gaps = np.diff(np.unique(values))
    spacing = gaps.min() if len(gaps) else abs(values[0]) / 100 or 1
    decimals = max(int(np.ceil(-np.log10(spacing / 2.5))), 0)
    return [as_label(round(value, decimals)) for value in values.tolist()], unit


def display_names(grid: Grid, outcomes: Array) -> list[str]:
    """Name outcomes as in tidy(), but for long decimals."""
    lengthy = any(
        labels.dtype.kind == "f" and np.any(np.round(labels, 4) != labels)
        for labels in grid.axes.values()
    )
    if not lengthy:
        return [grid.names[outcome] for outcome in outcomes]
    places = np.unravel_index(grid.cells[outcomes], grid.shape)
    written = [axis_labels(grid, name) for name in grid.axes]
    columns = [
        [labels[i] + unit for i in at] for (labels, unit), at in zip(written, places, strict=True)
    ]
    return [":".join(parts) for parts in zip(*columns, strict=True)]


class Extents:
    """Describes sets of outcomes by a range on each ordered axis, and a list on each other one."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.written = {name: axis_labels(grid, name) for name in grid.axes}

    def _places(self, outcomes: Array) -> Iterator[tuple[str, Array]]:
        """Yield the ordered axes with the set's two ends, then the others with all its labels."""
        grid = self.grid
        places = np.unravel_index(grid.cells[outcomes], grid.shape) if grid.axes else ()
        by_axis = dict(zip(grid.axes, places, strict=True))
        for name in sorted(grid.axes, key=lambda name: not grid.is_ordered(name)):
            at = np.unique(by_axis[name])
            ends = at[np.argsort(grid.axes[name][at])[[0, -1]]] if grid.is_ordered(name) else at
            yield name, ends

    def columns(self, outcomes: Array) -> dict[str, object]:
        found: dict[str, object] = {}
        for name, at in self._places(outcomes):
            labels = self.grid.axes[name][at]
            if self.grid.is_ordered(name):
                found[f"{name}_from"], found[f"{name}_to"] = labels
            else:
                found[name] = labels.tolist()
        return found

    def text(self, outcomes: Array) -> str:
        parts = []
        for name, at in self._places(outcomes):
            labels, unit = self.written[name]
            shown = list(dict.fromkeys(labels[index] for index in at))
            if self.grid.is_ordered(name):
                parts.append(("" if unit else f"{name} ") + " to ".join(shown) + unit)
            else:
                parts.append(listing(shown, _LONGEST_LIST))
        return "; ".join(parts)


def stretches(marked: Array) -> list[slice]:
    """Give the runs of True in a vector."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def waveforms(grid: Grid, axis: str) -> Array:
    """Number the outcomes as (waveforms, points along `axis`, in order); -1 where there is none."""
    numbers = np.nan_to_num(grid.arrange(np.arange(len(grid.names))), nan=-1).astype(int)
    along = np.moveaxis(numbers, list(grid.axes).index(axis), -1)
    return along.reshape(-1, along.shape[-1])[:, np.argsort(grid.axes[axis], kind="stable")]
