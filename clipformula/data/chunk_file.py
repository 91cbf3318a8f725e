"""Keep computed chunks in a temporary file, from which ranges of columns are cheap to read."""

import os
import tempfile
import weakref

import numpy as np

from ..tools.arrays import Array


class ChunkFile:
    """Holds matrices (rows, columns) by key, column after column."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[object, tuple[int, int, np.dtype]] = {}

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def add(self, key: object, chunk: Array) -> None:
        self._places[key] = self._file.seek(0, os.SEEK_END), len(chunk), chunk.dtype
        self._file.write(chunk.tobytes(order="F"))

    def read(self, key: object, rows: Array, columns: Array) -> Array:
        """Fetch some rows of some columns, which must be in ascending order."""
        start, n_rows, dtype = self._places[key]
        pieces = []
        for run in np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1):
            self._file.seek(start + int(run[0]) * n_rows * dtype.itemsize)
            raw = self._file.read(len(run) * n_rows * dtype.itemsize)
            pieces.append(np.frombuffer(raw, dtype).reshape(len(run), n_rows)[:, rows])
        return np.vstack(pieces).T
