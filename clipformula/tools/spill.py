"""Keep what a very large job must remember in temporary files, which vanish with the result."""

import math
import mmap
import os
import tempfile
import threading
import weakref

import numpy as np

from .arrays import Array

LARGE_BYTES = 1 << 26
_STRETCH_BYTES = 1 << 25
_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_lock = threading.Lock()


def zeros(shape: tuple[int, ...], *, on_disk: bool) -> Array:
    """Make room for floats; in memory after all, if the temporary folder has none."""
    size = 8 * math.prod(shape)
    if not (on_disk and size and hasattr(os, "posix_fallocate")):
        return np.zeros(shape)
    try:
        with tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # or a full disk would be a crash later
            mapping = mmap.mmap(file.fileno(), size)
    except OSError:
        return np.zeros(shape)
    with _lock:
        _maps.add(mapping)
    return np.frombuffer(mapping).reshape(shape)


def by_column(values: Array) -> Array:
    """Move (rows, outcomes) to a file, with each outcome's values together."""
    kept = zeros(values.shape[::-1], on_disk=True)
    kept[:] = values.T
    release()
    return kept.T


def take(values: Array, rows: Array | slice) -> Array:
    """Copy some rows. Scattered ones would bring in most of a file, so it is read in stretches."""
    owner: object = values
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    rows = np.arange(len(values))[rows] if isinstance(rows, slice) else rows
    if not (isinstance(owner, mmap.mmap) and owner in _maps):
        return values[rows]
    taken = np.empty((len(rows), *values.shape[1:]))
    stretches = rows * values.strides[0] // _STRETCH_BYTES
    for stretch in np.unique(stretches):
        taken[stretches == stretch] = values[rows[stretches == stretch]]
        owner.madvise(mmap.MADV_DONTNEED)
    return taken


def release() -> None:
    """Let go of the pages that have been touched; the files keep their contents."""
    with _lock:
        for mapping in list(_maps):
            mapping.madvise(mmap.MADV_DONTNEED)
