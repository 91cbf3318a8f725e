"""Collect a hypothesis's scores from blocks of outcomes, without holding them twice."""

import math
from dataclasses import replace

import numpy as np

from ..inference.contributions import BY_OUTCOME, BY_SHAPE, Scores
from ..tools import spill
from ..tools.arrays import Array

_MOST_SHARES = 4  # smaller files would be too many to keep open


class ScoreTable:
    """Room for a hypothesis's scores, filled block by block. Unused columns stay 0."""

    def __init__(self, n_outcomes: int, n_shapes: int, n_tables: int) -> None:
        """The job has `n_tables` like this one, which share the memory that it may take."""
        self.most_bytes = spill.LARGE_BYTES // min(n_tables, _MOST_SHARES)
        self.room = dict.fromkeys(BY_OUTCOME, n_outcomes) | dict.fromkeys(BY_SHAPE, n_shapes)
        self.arrays: dict[str, Array] = {}
        self.sides: tuple[slice, ...] = ()
        self.n_outcomes, self.n_shapes = 0, 0

    def add(self, scores: Scores, same_shapes: bool) -> None:
        """Append a block; with `same_shapes`, it shares those of the block before."""
        first_shape = self.n_shapes - same_shapes * len(scores.leak)
        scores = replace(scores, shape=scores.shape + first_shape)
        for name in self.room:
            values = getattr(scores, name)
            start = first_shape if name in BY_SHAPE else self.n_outcomes
            place = (slice(start, start + len(values)), *map(slice, values.shape[1:]))
            self._wide_enough(name, values)[place] = values
        self.sides = scores.sides
        self.n_outcomes += len(scores.outcomes)
        self.n_shapes = first_shape + len(scores.leak)

    def _wide_enough(self, name: str, values: Array) -> Array:
        if name not in self.arrays:
            self.arrays[name] = self._zeros((self.room[name], *values.shape[1:]), values)
        lacking = np.maximum(np.subtract(values.shape, self.arrays[name].shape), 0)[1:]
        if lacking.any():
            before = self.arrays[name]
            self.arrays[name] = self._zeros(tuple(np.add(before.shape, [0, *lacking])), values)
            self.arrays[name][tuple(map(slice, before.shape))] = before
        return self.arrays[name]

    def _zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        if like.dtype != float:
            return np.zeros(shape, like.dtype)
        return spill.zeros(shape, on_disk=8 * math.prod(shape) > self.most_bytes)

    def filled(self) -> Scores | None:
        if not self.n_outcomes:
            return None
        return Scores(**self.arrays, sides=self.sides).take(slice(self.n_outcomes))
