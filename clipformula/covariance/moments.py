"""Cluster moments: what every working covariance gives and every score reads."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from ..tools.arrays import Array, Groups, apply_per_cluster, take_fits, transpose, whitener
from ..tools.caching import cached_property


@dataclass(frozen=True)
class Axes:
    """Coefficients (fits or 1, p, p) that give a hypothesis's columns [U, b], W-orthonormal.

    The last `width` are the tested ones.
    """

    both: Array
    width: int

    @property
    def others(self) -> Array:
        return self.both[:, :, : -self.width]

    @property
    def tested(self) -> Array:
        return self.both[:, :, -self.width :]


class Moments(ABC):
    """The products of x and the least-squares residual under each fit's W."""

    @property
    @abstractmethod
    def total(self) -> Array:
        """G = x'Wx: (fits or 1, p, p)."""

    @property
    @abstractmethod
    def score(self) -> Array:
        """h = x'W residual: (fits, p)."""

    @property
    @abstractmethod
    def pulls(self) -> Array:
        """h_j - G_j step, by cluster of each flipped factor in turn: (fits, clusters, p)."""

    def take(self, fits: slice) -> Self:
        return take_fits(self, fits)

    @cached_property
    def step(self) -> Array:
        """G^-1 h, which leads from least squares to the full model's estimate: (fits, p)."""
        if len(self.total) == 1:
            return np.linalg.solve(self.total[0], self.score.T).T
        return np.linalg.solve(self.total, self.score[:, :, None])[..., 0]

    @cached_property
    def influence(self) -> Array:
        """G^-1 times the pulls: how each cluster moves the estimate."""
        return np.asarray(self.pulls @ np.linalg.inv(self.total))

    def axes(self, rows: Array, basis: Array) -> Axes:
        """Orthonormalise `basis`, with its free directions first, for `rows` (fits or 1, K, p)."""
        both = basis @ transpose(whitener(transpose(basis) @ self.total @ basis)[0])
        if rows.shape[1] == 1:  # so that a positive score means a coefficient above its null
            both[:, :, -1] *= np.sign(rows @ both[:, :, -1:])[:, 0]
        return Axes(both, rows.shape[1])


@dataclass(frozen=True)
class Grams:
    """Each cluster's x'Wx, written out: (fits or 1, clusters, p, p)."""

    values: Array

    def total(self) -> Array:
        return np.asarray(self.values.sum(axis=1))

    def times(self, matrix: Array) -> Array:
        return apply_per_cluster(self.values, matrix)


@dataclass(frozen=True)
class WhitenedRows:
    """Rows (fits or 1, p, q, levels) whose products add to x'Wx; `units` groups levels."""

    values: Array
    units: Groups

    def total(self) -> Array:
        flat = self.values.reshape(*self.values.shape[:2], -1)
        return np.asarray(flat @ transpose(flat))

    def times(self, matrix: Array) -> Array:
        x = self.values
        along = transpose(matrix) @ x.reshape(*x.shape[:2], -1)
        along = along.reshape(len(along), -1, *x.shape[2:])
        return np.moveaxis(self.units.sum_last(np.einsum("faqn,fbqn->fabn", x, along)), 3, 1)


@dataclass(frozen=True)
class ClusterMoments(Moments):
    """For one flipped factor: `cross` (fits, clusters, p) is h_j, and the `parts` add up to G_j."""

    cross: Array
    parts: tuple[Grams | WhitenedRows, ...]

    @cached_property
    def total(self) -> Array:
        return np.asarray(sum(part.total() for part in self.parts))

    @cached_property
    def score(self) -> Array:
        return np.asarray(self.cross.sum(axis=1))

    @cached_property
    def pulls(self) -> Array:
        return np.asarray(self.cross - self.times(self.step[:, :, None])[..., 0])

    def times(self, matrix: Array) -> Array:
        """Give G_j times a matrix (fits or 1, p, k): (fits or 1, clusters, p, k)."""
        return reduce(np.add, (part.times(matrix) for part in self.parts))

    def take(self, fits: slice) -> Self:
        return take_fits(self, fits, parts=tuple(take_fits(part, fits) for part in self.parts))
