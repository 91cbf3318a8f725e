"""Outcomes in an xarray DataArray, whose first dimension is the rows."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Notes
from ..tools.arrays import Array
from ..tools.progress import Advance
from .frame import comes_from
from .from_array import array_source
from .outcomes import Grid, Outcomes
from .sources import TILE_ENTRIES, Share, Source


class _FileSource(Source):
    """A variable that xarray has opened lazily, without Dask."""

    is_lazy = True

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.n_rows, self.n_outcomes = len(variable), variable.size // len(variable)

    def read(self, rows: Array, columns: Array | slice) -> Array:
        """Files are read by slices, so fetch boxes of bounded size around what is wanted."""
        index = np.unravel_index(np.arange(self.n_outcomes)[columns], self.variable.shape[1:])
        box = [slice(along.min(), along.max() + 1) for along in index]
        inside = [along - along.min() for along in index]
        height = max(1, TILE_ENTRIES // math.prod(along.stop - along.start for along in box))
        tile = np.empty((len(rows), len(index[0])))
        for band in np.unique(rows // height):
            mine = rows // height == band
            first, last = rows[mine].min(), rows[mine].max()
            values = self.variable[(slice(first, last + 1), *box)].values
            tile[mine] = values[(rows[mine, None] - first, *inside)]
        return tile

    def accumulate(
        self, rows: Array, order: Array, n_sums: int, share: Share, advance: Advance
    ) -> Array:
        return super().accumulate(rows, np.argsort(rows), n_sums, share, advance)


def open_xarray(given: Any, notes: Notes) -> Outcomes | None:
    if not (comes_from(given, "xarray") and hasattr(given, "variable")):
        return None
    axes = {str(dim): np.array(given[dim].values) for dim in given.dims[1:]}
    along_rows = {str(k): _column(c) for k, c in given.coords.items() if c.dims == given.dims[:1]}
    on_disk = given.chunks is None and not getattr(given.variable, "_in_memory", True)
    usable = given.ndim > 1 and given.size > 0 and given.dtype.kind in "biuf"
    source = _FileSource(given.variable) if on_disk and usable else array_source(given.data)
    return Outcomes(source, Grid.of_axes(axes, "xarray"), along_rows or None)


def _column(coordinate: Any) -> Any:
    """A categorical coordinate keeps the order of its levels."""
    is_factor = isinstance(coordinate.dtype, pd.CategoricalDtype)
    return (
        pd.Series(np.asarray(coordinate.values), dtype=coordinate.dtype)
        if is_factor
        else coordinate.values
    )
