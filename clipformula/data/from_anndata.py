"""Outcomes in an AnnData, which brings its `obs` as the data and its variables' names."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ClipError, Notes
from .frame import comes_from
from .from_array import open_array
from .outcomes import Grid, Outcomes


def open_anndata(given: Any, notes: Notes) -> Outcomes | None:
    if not (comes_from(given, "anndata") and hasattr(given, "obs")):
        return None
    if given.isbacked:
        raise ClipError(
            "This AnnData is backed by a file. Pass its to_memory(), which stays sparse."
        )
    if given.X is None:
        raise ClipError("This AnnData has no X. Set it, as in adata.X = adata.layers['counts'].")
    grid = Grid.of_axes({"outcome": np.array(list(given.var_names))}, "array")
    return replace(open_array(given.X), grid=grid, metadata=given.obs)
