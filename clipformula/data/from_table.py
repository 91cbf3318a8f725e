"""Outcomes that are the columns of a data frame, or of a dict."""

from typing import Any

import numpy as np

from ..errors import ClipError, Notes
from ..expressions.values import as_numeric
from .frame import Frame, comes_from
from .from_array import array_source
from .outcomes import Grid, Outcomes


def open_table(given: Any, notes: Notes) -> Outcomes | None:
    if comes_from(given, "dask") or not (hasattr(given, "columns") or isinstance(given, dict)):
        return None
    frame, columns = Frame(given), []
    for name in frame.positions:
        try:
            columns.append(as_numeric(frame.column(name)).values)
        except ClipError as error:
            raise ClipError(f"The outcome '{name}' cannot be used. {error}") from None
    source = array_source(np.column_stack(columns) if columns else np.empty(0))
    return Outcomes(source, Grid.of_axes({"outcome": np.array(list(frame.positions))}, "array"))
