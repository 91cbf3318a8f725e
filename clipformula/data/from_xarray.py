"""Outcomes in an xarray DataArray, whose first dimension is the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import Notes
from .frame import comes_from
from .from_array import array_source
from .outcomes import Grid, Outcomes


def open_xarray(given: Any, notes: Notes) -> Outcomes | None:
    if not (comes_from(given, "xarray") and hasattr(given, "variable")):
        return None
    axes = {str(dim): np.array(given[dim].values) for dim in given.dims[1:]}
    along_rows = {str(k): _column(c) for k, c in given.coords.items() if c.dims == given.dims[:1]}
    return Outcomes(array_source(given.data), Grid.of_axes(axes, "xarray"), along_rows or None)


def _column(coordinate: Any) -> Any:
    """A categorical coordinate keeps the order of its levels."""
    is_factor = isinstance(coordinate.dtype, pd.CategoricalDtype)
    return (
        pd.Series(np.asarray(coordinate.values), dtype=coordinate.dtype)
        if is_factor
        else coordinate.values
    )
