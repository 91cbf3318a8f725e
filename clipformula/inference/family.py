"""Tests that are adjusted or combined together, read in blocks of tests or of flips."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..tools.arrays import Array, spans
from ..tools.progress import Advance
from ..tools.threads import in_threads, n_threads
from .statistic import STATISTIC_ENTRIES, Statistic, orient


class TestFamily:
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

    def _flip_spans(self) -> list[slice]:
        size = max(STATISTIC_ENTRIES // len(self), min(64, 16 * STATISTIC_ENTRIES // len(self)), 16)
        return list(spans(len(self.flips), size))

    def under(self, flips: slice) -> Array:
        """Give the signed statistics (some flips, all tests)."""
        values, everything = np.empty((self.flips.count(flips), len(self))), np.arange(len(self))
        for tests in spans(len(self), 1024):
            values[:, tests] = self.signed(everything[tests], flips).T
        return values

    def by_flips(self) -> Iterator[Array]:
        """Yield the signed statistics (a few flips, all tests)."""
        return map(self.under, self._flip_spans())

    def reduce_flips(self, reduce: Callable[[Array], Array], advance: Advance) -> Array:
        """Turn each such block into (a few flips, ...), a block to a thread, and stack them."""
        parts, reduced = self._flip_spans(), []
        for some in spans(len(parts), n_threads() if len(parts) > 1 else 1):
            reduced += in_threads(reduce, [self.under(part) for part in parts[some]])
            advance(len(parts[some]) / len(parts))
        return np.concatenate(reduced)
