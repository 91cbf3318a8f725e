"""Confidence intervals by inverting the test, in closed form.

Measure the null value by t, its distance below the GLS estimate. The observed score is then t,
and flip s gives (a + t b) / sqrt(v) with |b| <= sqrt(v). So each flip reaches the observed value
on one interval around t = 0, and the interval's ends are order statistics of those flips' ends.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, spans
from ..progress import Advance
from .statistics import TIE, Statistic, orient


def allowed_rejections(alpha: float, n_flips: int) -> int:
    """Give the largest count of flips whose p-value is at most alpha."""
    return min(int(np.floor(alpha * n_flips + 1e-9)), n_flips - 1)


def invert(
    statistic: Statistic, alternative: str, alpha: float, simultaneous: bool, advance: Advance
) -> tuple[Array, Array]:
    """Give each outcome's interval as offsets from the null value that was tested."""
    scores, flips = statistic.scores, statistic.flips
    count = len(scores.outcomes)
    blocks = [np.arange(count)[part] for part in spans(count, flips.block_rows)]
    rivals = _Rivals(statistic, blocks, alternative) if simultaneous and count > 1 else None
    rank = len(flips) - 1 - allowed_rejections(alpha, len(flips))
    reach = np.full((2, count), np.inf)
    for rows in blocks:
        residual, information = (
            scores.residual[rows, :, 0],
            scores.information[scores.shape[rows], :, 0, 0],
        )
        correction = statistic.correction(rows) if statistic.standardized else 1.0
        a, b = flips.sums(residual) * correction, flips.sums(information) * correction
        for side, sign in enumerate((1, -1)):
            if alternative == ("less", "greater")[side]:
                continue
            ends = _crossing(sign * a, b)
            if alternative == "two-sided":
                ends = np.maximum(ends, _crossing(-sign * a, -b))
            if rivals is not None:
                ends = np.maximum(
                    ends, _reach_of(rivals.best_other(rows), sign * residual, information)
                )
            reach[side, rows] = np.partition(ends, rank, axis=1)[:, rank]
        advance(len(rows) / count)
    distance = scores.distance[:, 0]
    return (distance - reach[0]) * scores.unit, (distance + reach[1]) * scores.unit


def _crossing(a: Array, b: Array) -> Array:
    """Give the largest t with a + t b >= t. A flip with b = 1 has a = 0, and ties everywhere."""
    return np.where(b < 1 - TIE, a / np.maximum(1 - b, TIE), np.inf)


def _reach_of(level: Array, residual: Array, information: Array) -> Array:
    """Give the largest t whose observed statistic, t / |residual + t information|, is `level`."""
    constant, linear, square = (
        (left * right).sum(axis=1, keepdims=True)
        for left, right in (
            (residual, residual),
            (residual, information),
            (information, information),
        )
    )
    room = 1 - level**2 * square
    bounded = room > TIE
    room = np.where(bounded, room, 1)
    root = np.sqrt((level * linear) ** 2 + room * constant)
    return np.where(bounded, level * (level * linear + root) / room, np.copysign(np.inf, level))


class _Rivals:
    """Each flip's two largest statistics over the outcomes, each with its null at its estimate."""

    def __init__(self, statistic: Statistic, blocks: list[Array], alternative: str) -> None:
        flips = statistic.flips
        self.first, self.second = np.full(len(flips), -np.inf), np.full(len(flips), -np.inf)
        self.leader = np.zeros(len(flips), dtype=int)
        for rows in blocks:
            residual = statistic.scores.residual[rows, :, 0]
            values = flips.sums(
                residual / np.maximum(np.linalg.norm(residual, axis=1, keepdims=True), 1e-300)
            )
            if statistic.standardized:
                values *= statistic.correction(rows)
            for row, own in zip(rows, orient(values, alternative), strict=True):
                self.leader[own > self.first] = row
                self.second = np.maximum(self.second, np.minimum(self.first, own))
                self.first = np.maximum(self.first, own)

    def best_other(self, rows: Array) -> Array:
        return np.where(self.leader == rows[:, None], self.second, self.first)
