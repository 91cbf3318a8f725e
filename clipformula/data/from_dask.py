"""Outcomes in a Dask array, reduced chunk by chunk on the user's scheduler."""

import math
import sys
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback

from ..tools.arrays import Array, spans
from ..tools.progress import Advance, silent
from .chunk_file import ChunkFile
from .sources import COLUMN_ENTRIES, TILE_COLUMNS, Share, Source

_FAN_IN = 4
_FEW_ROWS = 8
_Sums = tuple[Array, Array]
_Key = tuple[int, int]


class DaskSource(Source):
    """A Dask array (rows, ...) with any chunks."""

    is_lazy = True

    def __init__(self, array: Any) -> None:
        array = array[:, None] if array.ndim == 1 else array
        self.n_rows, self.n_outcomes = array.shape[0], math.prod(array.shape[1:])
        self.row_starts = np.cumsum([0, *array.chunks[0]])
        self.chunks = array.to_delayed().reshape(len(array.chunks[0]), -1)
        outcomes = np.arange(self.n_outcomes).reshape(array.shape[1:])
        held = [outcomes[at].ravel() for at in dask.array.core.slices_from_chunks(array.chunks[1:])]
        self.chunks = self.chunks[:, [len(block) > 0 for block in held]]
        self.chunk_columns = [block for block in held if len(block)]
        self.visited: set[_Key] = set()
        self.stored: ChunkFile | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stored": None}

    def _row_chunks(self, rows: Array) -> list[tuple[int, Array, Array]]:
        """For each row chunk that is needed: positions in `rows`, and rows within the chunk."""
        owners = np.searchsorted(self.row_starts, rows, side="right") - 1
        found = [(int(owner), np.flatnonzero(owners == owner)) for owner in np.unique(owners)]
        return [(owner, at, rows[at] - self.row_starts[owner]) for owner, at in found]

    def read(self, rows: Array, columns: Array | slice) -> Array:
        wanted = np.arange(self.n_outcomes)[columns]
        place = np.full(self.n_outcomes, -1)
        place[wanted] = np.arange(len(wanted))
        needs = {}
        row_chunks = self._row_chunks(rows)
        for index, held in enumerate(self.chunk_columns):
            inner = np.flatnonzero(place[held] >= 0)
            for owner, positions, local in row_chunks if len(inner) else ():
                needs[owner, index] = (local, inner), np.ix_(positions, place[held[inner]])
        if len(rows) > _FEW_ROWS:
            self._store([key for key in needs if key in self.visited])
            self.visited.update(needs)
        block, tasks = np.empty((len(rows), len(wanted))), {}
        for key, (part, target) in needs.items():
            if self.stored is not None and key in self.stored:
                block[target] = self.stored.read(key, *part)
            else:
                tasks[key] = dask.delayed(_pick)(self.chunks[key], *part)
        for key, piece in zip(tasks, dask.compute(*tasks.values()), strict=True):
            block[needs[key][1]] = piece
        return block

    def _store(self, keys: list[_Key]) -> None:
        """A chunk that a second block of outcomes needs goes to disk, not to be computed again."""
        if not keys:
            return
        stored = self.stored = self.stored or ChunkFile()
        keys = [key for key in keys if key not in stored]
        largest = np.diff(self.row_starts).max() * max(map(len, self.chunk_columns))
        for part in spans(len(keys), COLUMN_ENTRIES // largest):
            if stored.is_full:  # the others are computed each time
                return
            chunks = dask.compute(*(self.chunks[key] for key in keys[part]))
            for key, chunk in zip(keys[part], chunks, strict=True):
                stored.add(key, _flat(chunk))

    def empty_rows(self) -> Array:
        """Look at the first chunk of each row, and at the others only if that is empty."""
        empty = np.ones(self.n_rows, dtype=bool)
        for columns in (self.chunks[:, :1], self.chunks[:, 1:]):
            tasks = [
                (owner, dask.delayed(_all_missing)(chunk))
                for owner, _, _ in self._row_chunks(np.flatnonzero(empty))
                for chunk in columns[owner]
            ]
            for owner, computed in dask.compute(*tasks):
                empty[self.row_starts[owner] : self.row_starts[owner + 1]] &= computed
        return empty

    def gather(self, rows: Array, columns: Array | slice) -> Array:
        return self.read(rows, columns)

    def accumulate(
        self, rows: Array, order: Array, n_sums: int, share: Share, advance: Advance
    ) -> Array:
        shared = dask.delayed(share, traverse=False)
        row_chunks = self._row_chunks(rows)
        shares = [
            [
                dask.delayed(_share)(self.chunks[owner, index], local, at, held, shared)
                for owner, at, local in row_chunks
            ]
            for index, held in enumerate(self.chunk_columns)
        ]
        sums = _compute([_tree_sum(column) for column in shares], advance)
        total = np.zeros((n_sums, self.n_outcomes))
        for held, (targets, values) in zip(self.chunk_columns, sums, strict=True):
            total[np.ix_(targets, held)] = values
        return total


def _flat(chunk: Array) -> Array:
    values = np.ma.filled(chunk.astype(float), np.nan) if np.ma.isMaskedArray(chunk) else chunk
    return np.asarray(values).reshape(len(chunk), math.prod(chunk.shape[1:]))


def _all_missing(chunk: Array) -> Array:
    return np.asarray(np.isnan(_flat(chunk)).all(axis=1))


def _pick(chunk: Array, rows: Array, columns: Array) -> Array:
    return _flat(chunk)[np.ix_(rows, columns)]


def _share(chunk: Array, local: Array, positions: Array, columns: Array, share: Share) -> _Sums:
    flat = _flat(chunk)
    tiles = [
        share(positions, columns[part], flat[local, part])
        for part in spans(len(columns), 4 * TILE_COLUMNS)
    ]
    return tiles[0][0], np.hstack([values for _, values in tiles])


def _add(*parts: _Sums) -> _Sums:
    targets = np.unique(np.concatenate([targets for targets, _ in parts]))
    total = np.zeros((len(targets), parts[0][1].shape[1]))
    for places, values in parts:
        total[np.searchsorted(targets, places)] += values
    return targets, total


def _tree_sum(parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [dask.delayed(_add)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _compute(tasks: list[Any], advance: Advance) -> list[_Sums]:
    """Compute on the current scheduler, which reports its progress in one of two ways."""
    if advance is silent:
        return list(dask.compute(*tasks))
    if client := _current_client():
        futures = client.compute(tasks)
        try:
            for _ in sys.modules["distributed"].as_completed(futures):
                advance(1 / len(futures))
            return list(client.gather(futures))
        finally:
            client.cancel(futures)

    def report(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        advance(1 / sum(len(state[kind]) for kind in ("ready", "waiting", "running", "finished")))

    with Callback(posttask=report):
        return list(dask.compute(*tasks))


def _current_client() -> Any:
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if type(owner).__name__ == "Client" else None
