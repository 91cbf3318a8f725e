"""Tests that are adjusted or combined together, read in blocks of tests or of flips."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Array, spans
from .statistic import BLOCK_ENTRIES, Statistic, orient


class Family:
    """Test i is row `rows[i]` of `parts[part[i]]`."""

    def __init__(
        self, parts: Mapping[int, Statistic], part: Array, rows: Array, alternative: str
    ) -> None:
        self.parts, self.part, self.rows, self.alternative = parts, part, rows, alternative
        self.flips = parts[part[0]].flips

    def __len__(self) -> int:
        return len(self.rows)

    def observed(self) -> Array:
        values = np.empty(len(self))
        for index in np.unique(self.part):
            values[self.part == index] = self.parts[index].observed[self.rows[self.part == index]]
        return orient(values, self.alternative)

    def signed(self, tests: Array, flips: slice = slice(None)) -> Array:
        part, rows = self.part[tests], self.rows[tests]
        if (part == part[0]).all():
            return self.parts[part[0]].values(rows, flips)
        values = np.empty((len(tests), self.flips.count(flips)))
        for index in np.unique(part):
            values[part == index] = self.parts[index].values(rows[part == index], flips)
        return values

    def by_tests(self, order: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield a few tests at a time, with their oriented statistics (tests, all flips)."""
        order = np.arange(len(self)) if order is None else order
        for part in spans(len(order), self.flips.block_rows):
            yield order[part], orient(self.signed(order[part]), self.alternative)

    def by_flips(self) -> Iterator[Array]:
        """Yield the signed statistics (a few flips, all tests)."""
        everything = np.arange(len(self))
        for flips in spans(
            len(self.flips),
            max(BLOCK_ENTRIES // len(self), min(64, 16 * BLOCK_ENTRIES // len(self)), 16),
        ):
            blocks = [self.signed(everything[tests], flips) for tests in spans(len(self), 1024)]
            yield np.concatenate(blocks).T.copy()
