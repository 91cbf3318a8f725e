"""The test statistic under each flip, computed in blocks, and families of such tests."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from ..arrays import Array, spans, transpose
from .flips import Flips
from .scores import Scores

TIE = 1e-9
_NO_VARIANCE = 1e-10
_BLOCK_ENTRIES = 1 << 19


def tie_floor(observed: Array) -> Array:
    """Give the least value that counts as reaching `observed`."""
    return observed - TIE * np.maximum(np.abs(observed), 1)


def flip_p_value(values: Array) -> float:
    """Give the share of (flips,) that reach the first, which is the observed value."""
    return float(np.mean(values >= tie_floor(values[0])))


def inverse_root(matrices: Array, negligible: Array | float) -> Array:
    """Give symmetric pseudo-inverse square roots."""
    values, vectors = np.linalg.eigh(matrices)
    scale = np.where(values > negligible, 1 / np.sqrt(np.maximum(values, 1e-300)), 0)
    return vectors * scale[..., None, :] @ transpose(vectors)


class Statistic:
    """T(s) for one column or, if `quadratic`, Q(s) for any number of them."""

    def __init__(
        self, scores: Scores, flips: Flips, standardized: bool, quadratic: bool = False
    ) -> None:
        self.scores, self.flips, self.quadratic = scores, flips, quadratic
        self.standardized = standardized and scores.leak.shape[-1] > 0
        self.width = scores.residual.shape[2]

    @cached_property
    def observed(self) -> Array:
        size = _BLOCK_ENTRIES // self.scores.residual[:1].size if len(self.scores.outcomes) else 1
        totals = [
            self._studentized(rows).sum(axis=1) for rows in spans(len(self.scores.outcomes), size)
        ]
        total = np.concatenate([np.empty((0, self.width)), *totals])
        return (total**2).sum(axis=1) if self.quadratic else total[:, 0]

    def _studentized(self, rows: Array | slice) -> Array:
        zeta = self.scores.contributions(rows)
        return zeta @ _studentizer(zeta)

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        """Give the statistic of some outcomes under some flips: (rows, flips)."""
        if self.width > 1:
            size = _BLOCK_ENTRIES // (len(range(len(self.flips))[flips]) * self.width**2)
            return np.concatenate(
                [self._joint(rows[part], flips) for part in spans(len(rows), size)]
            )
        values = self.flips.sums(self._studentized(rows)[..., 0], flips)
        if self.standardized:
            values *= self.correction(rows, flips)
        return np.square(values, out=values) if self.quadratic else values

    def _joint(self, rows: Array, flips: slice) -> Array:
        zeta = self.scores.contributions(rows)
        sums = transpose(self.flips.sums(transpose(zeta), flips))
        if self.standardized:
            sums = (self.correction(rows, flips) @ sums[..., None])[..., 0]
        return ((sums @ _studentizer(zeta)) ** 2).sum(axis=2)

    def correction(self, rows: Array, flips: slice = slice(None)) -> Array:
        """Give v(s)^-1/2 as (rows or 1, flips), with two more axes if K > 1; 0 where v(s) is 0."""
        if len(self.scores.leak) == 1:
            return self._shared_correction[:, flips]
        shapes, back = np.unique(self.scores.shape[rows], return_inverse=True)
        if len(shapes) == len(rows):
            return self._correction(self.scores.shape[rows], flips)
        return self._correction(shapes, flips)[back]

    @cached_property
    def _shared_correction(self) -> Array:
        return self._correction(np.zeros(1, dtype=int), slice(None))

    def _correction(self, shapes: Array, flips: slice) -> Array:
        leak = self.scores.leak[shapes].transpose(3, 0, 2, 1)
        n_flips = len(range(len(self.flips))[flips])
        parts = spans(len(leak), _BLOCK_ENTRIES // (len(shapes) * self.width * n_flips))
        if self.width > 1:
            kept = np.tile(np.eye(self.width), (len(shapes), n_flips, 1, 1))
            for part in parts:
                lost = self.flips.sums(leak[part], flips)
                kept -= np.einsum("zmas,zmbs->msab", lost, lost)
            return inverse_root(kept, _NO_VARIANCE)
        variance = np.ones((len(shapes), n_flips))
        for part in parts:
            lost = self.flips.sums(leak[part, :, 0], flips)
            variance -= np.einsum("zms,zms->ms", lost, lost)
        if variance.min() <= _NO_VARIANCE:
            variance[variance <= _NO_VARIANCE] = np.inf
        return np.reciprocal(np.sqrt(variance, out=variance), out=variance)


def _studentizer(zeta: Array) -> Array:
    """Give R with R R' = (sum zeta zeta')^+, from an SVD, which does not square the condition."""
    if zeta.shape[2] == 1:
        return 1 / np.linalg.norm(zeta, axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(zeta, full_matrices=False)
    scale = np.where(sizes > 1e-10 * sizes[:, :1], 1 / np.maximum(sizes, 1e-300), 0)
    return transpose(directions) * scale[:, None, :]


def orient(values: Array, alternative: str) -> Array:
    """Turn statistics, in place, so that larger ones speak against the null."""
    if alternative == "two-sided":
        return np.abs(values, out=values)
    return np.negative(values, out=values) if alternative == "less" else values


class Family:
    """Tests that are adjusted or combined together: test i is row `rows[i]` of `parts[part[i]]`."""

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
        values = np.empty((len(tests), len(range(len(self.flips))[flips])))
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
        for flips in spans(len(self.flips), max(8 * _BLOCK_ENTRIES // len(self), 16)):
            blocks = [self.signed(everything[tests], flips) for tests in spans(len(self), 1024)]
            yield np.concatenate(blocks).T.copy()
