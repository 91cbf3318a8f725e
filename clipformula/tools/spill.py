"""Keep what a very large job must remember in temporary files, which vanish with the result."""

import ctypes
import math
import mmap
import os
import tempfile
import threading
import weakref
from functools import cache
from typing import Any

import numpy as np

from .arrays import Array

LARGE_BYTES = 1 << 26
_STRETCH_BYTES = 1 << 25

_maps: weakref.WeakSet["_Mapping"] = weakref.WeakSet()
_lock = threading.Lock()


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None)
    span: list[Any] = [ctypes.c_void_p, ctypes.c_size_t]
    libc.mmap.argtypes = [*span, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
    libc.mmap.restype = ctypes.c_void_p
    libc.munmap.argtypes, libc.madvise.argtypes = span, [*span, ctypes.c_int]
    return libc


class _Mapping:
    """Floats in a file that has no name or descriptor. Python's own mmap would keep one open."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        size, access = 8 * math.prod(shape), mmap.PROT_READ | mmap.PROT_WRITE
        with tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # or a full disk would be a crash later
            address = _libc().mmap(None, size, access, mmap.MAP_SHARED, file.fileno(), 0)
        if address == ctypes.c_void_p(-1).value:
            raise OSError("the file cannot be mapped")
        self.span = address, size
        self.__array_interface__ = {
            "shape": shape,
            "typestr": np.dtype(float).str,
            "data": (address, False),
        }
        # At exit, other threads may still be reading.
        weakref.finalize(self, _libc().munmap, *self.span).atexit = False

    def release(self) -> None:
        _libc().madvise(*self.span, mmap.MADV_DONTNEED)


def zeros(shape: tuple[int, ...], *, on_disk: bool) -> Array:
    """Make room for floats; in memory after all, if the temporary folder has none."""
    if not (on_disk and all(shape) and hasattr(os, "posix_fallocate")):
        return np.zeros(shape)
    try:
        mapping = _Mapping(tuple(map(int, shape)))
    except OSError:
        return np.zeros(shape)
    with _lock:
        _maps.add(mapping)
    return np.asarray(mapping)


def by_column(values: Array) -> Array:
    """Move (rows, outcomes) to a file, with each outcome's values together."""
    kept = zeros(values.shape[::-1], on_disk=True)
    kept[:] = values.T
    release()
    return kept.T


def take(values: Array, rows: Array | slice) -> Array:
    """Copy some rows. Scattered ones would bring in most of a file, so it is read in stretches."""
    owner: object = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    rows = np.arange(len(values))[rows] if isinstance(rows, slice) else rows
    if not isinstance(owner, _Mapping):
        return values[rows]
    taken = np.empty((len(rows), *values.shape[1:]))
    stretches = rows * values.strides[0] // _STRETCH_BYTES
    for stretch in np.unique(stretches):
        taken[stretches == stretch] = values[rows[stretches == stretch]]
        owner.release()
    return taken


def release() -> None:
    """Let go of the pages that have been touched; the files keep their contents."""
    with _lock:
        for mapping in list(_maps):
            mapping.release()
