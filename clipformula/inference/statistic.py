"""What every test statistic offers, and the rule for ties."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..tools.arrays import Array, spans, transpose
from ..tools.caching import cached_property
from .contributions import Scores
from .flips import Flips

TIE = 1e-9
NO_VARIANCE = 1e-10
STATISTIC_ENTRIES = 1 << 19


def tie_floor(observed: Array) -> Array:
    """Give the least value that counts as reaching `observed`."""
    return observed - TIE * np.maximum(np.abs(observed), 1)


def flip_p_value(values: Array) -> float:
    """Give the share of (flips,) that reach the first, which is the observed value."""
    return float(np.mean(values >= tie_floor(values[0])))


def share_reaching(values: Array, floors: Array) -> Array:
    """Give the share of `values` (flips,) at or above each of `floors`."""
    return np.asarray((len(values) - np.searchsorted(np.sort(values), floors)) / len(values))


def allowed_rejections(alpha: float, n_flips: int) -> int:
    """Give the largest count of flips whose p-value is at most alpha."""
    return min(int(np.floor(alpha * n_flips + 1e-9)), n_flips - 1)


def orient(values: Array, alternative: str) -> Array:
    """Turn statistics, in place, so that larger ones speak against the null."""
    if alternative == "two-sided":
        return np.abs(values, out=values)
    return np.negative(values, out=values) if alternative == "less" else values


@dataclass(frozen=True)
class Ratio:
    """T(s) = S / sqrt(base + sign sum g h + c S^2), or 0 where the variance is at most `least`.

    S, g and h are a flip's sums of `numerator` (rows, clusters), and of each of `left` and `right`
    (pairs, rows, clusters), which are 0 outside the range `clusters` (pairs, 2). Without any
    `right`, h is g; without any `left`, one over the variance is `shared` (flips,). The
    skewed score has a `bend` (flips,), which is its a / t, and each row's `direction`.
    """

    numerator: Array
    left: Array
    right: Array
    clusters: Array
    shared: Array
    sign: float = -1.0
    base: Array | float = 1.0
    c: Array | float = 0.0
    least: Array | float = NO_VARIANCE
    squared: bool = False
    bend: Array | None = None
    direction: Array | float = 0.0


class Statistic(ABC):
    """One hypothesis's statistic under each flip. A `row` is an outcome's place in `scores`."""

    is_signed = False

    def __init__(self, scores: Scores, flips: Flips) -> None:
        self.scores, self.flips = scores, flips

    @abstractmethod
    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        """Give the statistic of some outcomes under some flips: (rows, flips)."""

    def concentration(self, rows: Array) -> Array | None:
        """Give c (rows or 1, 1) if the statistic is a Wald one, w, made w / (1 + c w)."""
        return None

    def blocks(self) -> list[Array]:
        """Split the rows into as many as are best taken at once, under all the flips."""
        rows = np.arange(len(self.scores.outcomes))
        return [rows[part] for part in spans(len(rows), self.flips.block_rows)]

    def ratio(self, rows: Array) -> Ratio | None:
        """State the statistic in the form that the compiled kernel takes, if it has one."""
        return None

    @cached_property
    def observed(self) -> Array:
        rows = np.arange(len(self.scores.outcomes))
        per_row = self.scores.residual[0].size + self.scores.leak[0].size
        parts = spans(len(rows), STATISTIC_ENTRIES // per_row)
        return np.concatenate([self.values(rows[part], slice(1))[:, 0] for part in parts])


class Limits(Protocol):
    def reach(self, sign: int, rivals: Array | None) -> Array:
        """Give how far each null can go below the estimate, or with -1 above it, unrejected.

        `rivals` (rows, flips) holds each flip's largest statistic among a family's other tests.
        """


class SignedStatistic(Statistic):
    """T(s), of one column."""

    is_signed = True

    def corrected(self, values: Array, c: Array, rows: Array, flips: slice) -> Array:
        """Give the last word on a sandwich's T (rows, flips); it must keep each flip's order."""
        return values

    @abstractmethod
    def at_estimates(self, rows: Array) -> Array:
        """Give T (rows, flips) with each null at its estimate, and the weights held."""

    @abstractmethod
    def limits(self, rows: Array, two_sided: bool, rank: int) -> Limits:
        """A null is rejected where the observed T passes the flips' order statistic `rank`."""


class Squared(Statistic):
    """Q = T^2, for a term of one column."""

    def __init__(self, signed: Statistic) -> None:
        super().__init__(signed.scores, signed.flips)
        self.signed = signed

    def values(self, rows: Array, flips: slice = slice(None)) -> Array:
        values = self.signed.values(rows, flips)
        return np.square(values, out=values)

    def ratio(self, rows: Array) -> Ratio | None:
        ratio = self.signed.ratio(rows)
        return ratio and replace(ratio, squared=True)

    def concentration(self, rows: Array) -> Array | None:
        return self.signed.concentration(rows)


def sandwich_t(total: Array, variance: Array, c: Array, negligible: Array) -> Array:
    """Give T = S / sqrt(D + c S^2) as (rows, flips), or 0 where both are `negligible`."""
    denominator = np.square(total)
    denominator *= c
    denominator += variance
    if (denominator.min(axis=1, keepdims=True) <= negligible).any():
        denominator[denominator <= negligible] = np.inf
    return np.divide(total, np.sqrt(denominator, out=denominator), out=denominator)


def studentizer(zeta: Array) -> Array:
    """Give R (rows, K, K) with R R' = (sum zeta zeta')^+, for zeta (rows, clusters, K).

    It comes from an SVD, which does not square the condition number.
    """
    _, sizes, directions = np.linalg.svd(zeta, full_matrices=False)
    scale = np.where(sizes > 1e-10 * sizes[:, :1], 1 / np.maximum(sizes, 1e-300), 0)
    return transpose(directions) * scale[:, None, :]
