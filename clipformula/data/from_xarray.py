"""Outcomes in an xarray DataArray, whose first dimension is the rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .frame import comes_from
from .from_array import array_source
from .outcomes import Grid, Outcomes


def open_xarray(given: Any) -> Outcomes | None:
    if not (comes_from(given, "xarray") and hasattr(given, "variable")):
        return None
    axes = {str(dim): np.array(given[dim].values) for dim in given.dims[1:]}
    along_rows = {str(k): c.values for k, c in given.coords.items() if c.dims == given.dims[:1]}
    return Outcomes(array_source(given.data), Grid.of_axes(axes, "xarray"), along_rows or None)
