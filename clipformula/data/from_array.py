"""Outcomes in a numpy array, a memory map, a sparse matrix or a Dask array."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ClipError
from ..tools.arrays import Array
from .frame import comes_from
from .outcomes import Grid, Outcomes
from .sources import ArraySource, Source, SparseSource


def open_array(given: Any) -> Outcomes:
    if comes_from(given, "zarr"):
        raise ClipError("Open a Zarr array through Dask: outcomes=dask.array.from_zarr(store).")
    array = given if comes_from(given, "dask") or sparse.issparse(given) else _as_array(given)
    source = array_source(array)
    axes = {f"dim_{i + 1}": np.arange(size) for i, size in enumerate(array.shape[1:])}
    indices = itertools.product(*(map(str, range(size)) for size in array.shape[1:]))
    names = [f"Y[{','.join(index)}]" if index else "Y" for index in indices]
    return Outcomes(source, Grid(names, axes, np.arange(len(names)), "array"))


def _as_array(given: Any) -> Array:
    try:
        if np.ma.isMaskedArray(given):
            return np.ma.filled(given.astype(np.result_type(given.dtype, np.float32)), np.nan)
        return np.asanyarray(given)
    except (TypeError, ValueError):
        return np.empty((), dtype=object)


def array_source(array: Any) -> Source:
    """Check a numpy, sparse or Dask array (rows, ...), and wrap it."""
    kind = getattr(getattr(array, "dtype", None), "kind", "O")
    if kind not in "biuf" or array.ndim == 0 or 0 in array.shape:
        raise ClipError(
            "outcomes= must be an array of real numbers, not empty, with the data's rows along its "
            "first axis. To name columns, put them on the left: cbind(a, b) ~ x."
        )
    if sparse.issparse(array):
        return SparseSource(array.reshape(array.shape[0], -1))
    if not comes_from(array, "dask"):
        return ArraySource(array)
    if np.isnan(array.shape).any():
        raise ClipError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    from .from_dask import DaskSource

    return DaskSource(array)
