"""Keep computed chunks in a temporary file, from which ranges of columns are cheap to read."""

import os
import tempfile
import weakref
from typing import IO

import numpy as np

from ..tools.arrays import Array
from ..tools.caching import cached_property


class ChunkFile:
    """Holds matrices (rows, columns) by key, column after column, until the disk `is_full`."""

    def __init__(self) -> None:
        self._places: dict[object, tuple[int, int, np.dtype]] = {}
        self.is_full = False

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def add(self, key: object, chunk: Array) -> None:
        try:
            start = self._file.seek(0, os.SEEK_END)
            self.is_full = self._file.write(chunk.tobytes(order="F")) != chunk.nbytes
        except OSError:
            self.is_full = True
        if not self.is_full:
            self._places[key] = start, len(chunk), chunk.dtype

    def read(self, key: object, rows: Array, columns: Array) -> Array:
        """Fetch some rows of some columns, which must be in ascending order."""
        start, n_rows, dtype = self._places[key]
        pieces = []
        for run in np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1):
            self._file.seek(start + int(run[0]) * n_rows * dtype.itemsize)
            raw = self._file.read(len(run) * n_rows * dtype.itemsize)
            pieces.append(np.frombuffer(raw, dtype).reshape(len(run), n_rows)[:, rows])
        return np.vstack(pieces).T
