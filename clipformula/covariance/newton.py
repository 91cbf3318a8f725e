"""Minimise many mixed-model criteria at once, each by its own Newton iteration.

The relative covariance of a random term is S = U diag(s)^2 U', with s falling. A step adds a
lower triangle to diag(s) and then finds the new axes. These coordinates need no bounds and stay
well conditioned at singular fits, where a fixed Cholesky factor does not.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, transpose
from .profile import Block, Objective, Point

_MAX_ITERATIONS = 300
_TOLERANCE = 1e-11
_GOOD_ENOUGH = 1e-4
_ROUNDING = 1e-9


class Search:
    """The state of all the fits. `run` moves them to their minima."""

    def __init__(
        self, objective: Objective, blocks: Sequence[Block], n_fits: int, n_obs: int, largest: float
    ) -> None:
        self.objective, self.blocks, self.largest = objective, blocks, largest
        q = blocks[-1].columns.stop
        inside = np.zeros((q, q), dtype=bool)
        # The sampling variance of one level's effect sets the scale near the boundary.
        self.noise = np.empty(q)
        for block in blocks:
            inside[block.columns, block.columns] = True
            self.noise[block.columns] = block.n_levels / n_obs
        self.rows, self.columns = np.nonzero(np.tril(inside))
        self.axes = np.tile(np.eye(q), (n_fits, 1, 1))
        self.scales = np.ones((n_fits, q))
        self.converged = np.zeros(n_fits, dtype=bool)
        self.point = self._evaluate(np.arange(n_fits), self.axes, self.scales)

    @property
    def root(self) -> Array:
        return self.axes * self.scales[:, None, :]

    def run(self) -> Search:
        active = np.flatnonzero(np.isfinite(self.point.value))
        far = active
        for _ in range(_MAX_ITERATIONS // 10):
            if not len(far):
                break
            far = far[self._attempt(far, *self._scoring_step(far)) > 2]
        radius = np.ones(len(self.scales))
        for _ in range(_MAX_ITERATIONS):
            step, promise = self._newton_step(active, radius[active])
            self.converged[active] = promise < _GOOD_ENOUGH
            # Rounding in the criterion grows with the square of the largest scale.
            tolerance = np.minimum(
                _TOLERANCE * np.maximum(self.scales[active].max(axis=1), 1) ** 2, 1e-6
            )
            moving = (promise > tolerance) & (radius[active] > 1e-6)
            active, step = active[moving], step[moving]
            if not len(active):
                break
            accepted = self._attempt(active, *self._move(active, step)) > -_ROUNDING
            shorter = np.abs(step).max(axis=1) / 4
            radius[active] = np.where(
                accepted, np.minimum(2 * radius[active], 1), np.minimum(shorter, radius[active] / 2)
            )
        return self

    def _spread(self, scales: Array) -> Array:
        """The natural size of a change in each coordinate."""
        return np.sqrt(scales**2 + self.noise)[:, self.rows]

    def _evaluate(self, index: Array, axes: Array, scales: Array) -> Point:
        """Evaluate, with the curvature along each coordinate's first-order change in S."""
        vectors = transpose(axes)
        length = self._spread(scales) * scales[:, self.columns]
        outer = vectors[:, self.rows, :, None] * vectors[:, self.columns, None, :]
        directions = (outer + transpose(outer)) * length[:, :, None, None]
        with np.errstate(all="ignore"):
            point = self.objective(index, axes * scales[:, None, :], directions)
        point.value[~np.isfinite(point.value + point.curvature.sum(axis=(1, 2)))] = np.inf
        return point

    def _attempt(self, index: Array, axes: Array, scales: Array) -> Array:
        """Move the fits whose criterion does not rise, and return how far each one fell."""
        allowed = scales.max(axis=1) <= self.largest
        trial = self._evaluate(index, axes, np.minimum(scales, self.largest))
        fall = np.where(allowed, self.point.value[index] - trial.value, -np.inf)
        better = fall > -_ROUNDING
        moved = index[better]
        self.axes[moved], self.scales[moved] = axes[better], scales[better]
        for name, values in vars(trial).items():
            vars(self.point)[name][moved] = values[better]
        return fall

    def _scoring_step(self, index: Array) -> tuple[Array, Array]:
        """Take Fisher scoring's step for balanced data, which crosses orders of magnitude."""
        root = self.root[index]
        axes, scales = np.zeros_like(root), np.empty(root.shape[:2])
        for block in self.blocks:
            own = (slice(None), block.columns, block.columns)
            expected, observed = self.point.expected[index][own], self.point.observed[index][own]
            current = root[own] @ transpose(root[own])
            ridge = 1e-8 * block.n_levels / (1 + np.trace(current, axis1=1, axis2=2))
            values, vectors = np.linalg.eigh(expected)
            inverse = vectors / (np.abs(values) + ridge[:, None])[:, None, :] @ transpose(vectors)
            proposal = current + block.n_levels * inverse @ (observed - expected) @ inverse
            values, vectors = np.linalg.eigh(proposal)
            axes[own] = vectors[:, :, ::-1]
            scales[:, block.columns] = np.sqrt(
                np.maximum(values[:, ::-1], 0.1 * self.noise[block.columns])
            )
        return axes, scales

    def _newton_step(self, index: Array, radius: Array) -> tuple[Array, Array]:
        """Give the step within `radius`, and the fall that a full step promises."""
        axes, scales, point = self.axes[index], self.scales[index], self.point
        rows, columns = self.rows, self.columns
        slope = transpose(axes) @ (point.expected[index] - point.observed[index]) @ axes
        spread = self._spread(scales)
        gradient = 2 * slope[:, rows, columns] * scales[:, columns] * spread
        bend = 2 * slope[:, rows[:, None], rows] * (columns[:, None] == columns)
        hessian = point.curvature[index] + bend * spread[:, :, None] * spread[:, None, :]
        values, vectors = np.linalg.eigh(hessian)
        along = (gradient[:, None, :] @ vectors)[:, 0]
        length = np.abs(along) / np.maximum(np.abs(values), 1e-8)
        # At a saddle the gradient vanishes, so negative curvature must ask for a step itself.
        saddle = values < -1e-5
        length = np.minimum(np.where(saddle, np.maximum(length, 0.3), length), 1)
        promise = (np.abs(along) * length - saddle * values * length**2).sum(axis=1) / 2
        signed = -np.copysign(np.minimum(length, radius[:, None]), along)
        return (vectors @ signed[:, :, None])[:, :, 0], promise

    def _move(self, index: Array, step: Array) -> tuple[Array, Array]:
        scales = self.scales[index]
        lower = scales[:, :, None] * np.eye(scales.shape[1])
        lower[:, self.rows, self.columns] += step * self._spread(scales)
        axes = self.axes[index]
        for block in self.blocks:
            own = (slice(None), block.columns, block.columns)
            if block.columns.stop - block.columns.start == 1:
                scales[:, block.columns] = np.abs(lower[own][:, 0])
            else:
                turn, scales[:, block.columns], _ = np.linalg.svd(lower[own])
                axes[own] = axes[own] @ turn
        return axes, scales
