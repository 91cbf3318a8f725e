"""Minimise many mixed-model criteria at once, each by its own Newton iteration.

The relative covariance of a random term is S = U diag(s)^2 U', with s falling. A step adds a
lower triangle to diag(s) and then finds the new axes. These coordinates need no bounds and stay
well conditioned at singular fits, where a fixed Cholesky factor does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...tools.arrays import Array, transpose
from ..working import Block
from .profile import Objective, Point, Solver, column_factors
from .steps import Secants, eigh, newton_step

_MAX_ITERATIONS = 150
_ROWS_PER_EFFECT = 3
_DOMINANT, _RIVAL_SHARE = 10, 0.2
_GOOD_ENOUGH = 1e-4
_ROUNDING = 1e-9
_FAR, _NEAR = 50, 1  # the fall that a Newton step promises


@dataclass(frozen=True)
class SearchSpace:
    """`objective` is the `solver`'s, for the fits in hand.

    `left_out` (fits,) is the mean square of what each model leaves out of the mean. If that is
    large, any factor's effects may stand in for it.
    """

    solver: Solver
    objective: Objective
    blocks: Sequence[Block]
    n_obs: int
    left_out: Array


def minimise(
    space: SearchSpace, n_fits: int, near: Array | None = None
) -> tuple[Array, Array, Point]:
    """Give each fit's root of S, whether it converged, and the criterion there.

    The criterion can have several minima: on the boundary when there are few rows per random
    effect, and when two factors compete to explain a mean that the model leaves out. Such fits,
    and any that fail, are tried from other starts too. Roots that are `near` the minima spare the
    first steps, and the retries on the boundary.
    """
    blocks, n_obs = space.blocks, space.n_obs
    q = blocks[-1].columns.stop
    best = _Search(space, np.arange(n_fits), *_axes_and_scales(blocks, near, n_fits))
    best.approach(only_if_far=near is not None)
    best.descend()
    owners = column_factors(blocks)
    unsettled = ~best.converged | (is_sparse(blocks, n_obs) & (best.scales.min(axis=1) < 1e-2))
    unsettled &= (near is None) | ~best.converged
    top = best.scales.max(axis=1, keepdims=True)
    retries = [(unsettled, np.full((n_fits, q), start)) for start in (0.3, 3.0)]
    if owners.any():
        # What is left out matters once it rivals the residual or the largest variance.
        rival = np.minimum(_RIVAL_SHARE * top[:, 0] ** 2 + best.noise.min(), 1)
        compete = (top[:, 0] > _DOMINANT) | (space.left_out > rival * best.point.variance)
        lesser = np.minimum(top / _DOMINANT, 1)
        retries += [
            (compete, np.where(owners == factor, top, lesser)) for factor in np.unique(owners)
        ]
    for wanted, start in retries:
        doubtful = np.flatnonzero(wanted)
        if not len(doubtful):
            continue
        other = _Search(space, doubtful, np.tile(np.eye(q), (len(doubtful), 1, 1)), start[doubtful])
        other.descend()
        better = other.converged & (other.point.value < best.point.value[doubtful] - 1e-6)
        best.adopt(doubtful[better], other.axes, other.scales, other.point, better)
        best.converged[doubtful[better]] = True
    return best.root, best.converged, best.point


def is_sparse(blocks: Sequence[Block], n_obs: int) -> bool:
    n_effects = sum(block.n_levels * block.width for block in blocks)
    return blocks[-1].columns.stop > 1 and n_obs < _ROWS_PER_EFFECT * n_effects


def _axes_and_scales(
    blocks: Sequence[Block], root: Array | None, count: int
) -> tuple[Array, Array]:
    """Split roots of S, each U diag(s), into U and s; without any, start at S = I."""
    q = blocks[-1].columns.stop
    axes, scales = np.tile(np.eye(q), (count, 1, 1)), np.ones((count, q))
    for block in blocks if root is not None else ():
        square = (slice(None), block.columns, block.columns)
        axes[square], scales[:, block.columns], _ = np.linalg.svd(np.asarray(root)[square])
    return axes, scales


class _Search:
    """The state of some of the objective's `fits`, starting at the root `axes` diag(`scales`)."""

    def __init__(self, space: SearchSpace, fits: Array, axes: Array, scales: Array) -> None:
        self.objective, self.blocks, self.solver = space.objective, space.blocks, space.solver
        self.fits, self.axes, self.scales = fits, axes, scales.astype(float)
        blocks, n_obs, n_fits = space.blocks, space.n_obs, len(fits)
        q = blocks[-1].columns.stop
        inside = np.zeros((q, q), dtype=bool)
        # The sampling variance of one level's effect sets the scale near the boundary.
        self.noise = np.empty(q)
        for block in blocks:
            inside[block.columns, block.columns] = True
            self.noise[block.columns] = block.n_levels / n_obs
        self.rows, self.columns = np.nonzero(np.tril(inside))
        self.converged = np.zeros(n_fits, dtype=bool)
        self.point = self._evaluate(np.arange(n_fits), self.axes, self.scales)

    @property
    def root(self) -> Array:
        return self.axes * self.scales[:, None, :]

    def approach(self, *, only_if_far: bool) -> None:
        """Take scoring steps while they gain much."""
        far = np.flatnonzero(np.isfinite(self.point.value))
        for _ in range(_MAX_ITERATIONS // 10):
            if only_if_far and len(far):
                far = far[newton_step(*self._quadratic(far), np.ones(len(far)))[1] > _FAR]
            if not len(far):
                break
            far = far[self._attempt(far, *self._scoring_step(far)) > 2]

    def descend(self) -> None:
        """Take Newton steps, each within a trust radius, until they promise nothing."""
        active = np.flatnonzero(np.isfinite(self.point.value))
        radius = np.ones(len(self.scales))
        secants = None if self.solver.has_exact_curvature else Secants(len(radius), len(self.rows))
        for _ in range(_MAX_ITERATIONS):
            gradient, hessian = self._quadratic(active)
            hessian = secants.corrected(active, gradient, hessian) if secants else hessian
            step, promise = newton_step(gradient, hessian, radius[active])
            self.converged[active] = promise < _GOOD_ENOUGH
            # Rounding in the criterion grows with the square of the largest scale.
            tolerance = np.minimum(
                self.solver.tolerance * np.maximum(self.scales[active].max(axis=1), 1) ** 2, 1e-6
            )
            moving = (promise > tolerance) & (radius[active] > 1e-6)
            active, step = active[moving], step[moving]
            if not len(active):
                break
            accepted = self._attempt(active, *self._move(active, step)) > -_ROUNDING
            if secants:
                secants.record(active, step, is_near=accepted & (promise[moving] < _NEAR))
            shorter = np.abs(step).max(axis=1) / 4
            radius[active] = np.where(
                accepted, np.minimum(2 * radius[active], 1), np.minimum(shorter, radius[active] / 2)
            )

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
            point = self.objective(self.fits[index], axes * scales[:, None, :], directions)
        point.value[~np.isfinite(point.value + point.curvature.sum(axis=(1, 2)))] = np.inf
        return point

    def _attempt(self, index: Array, axes: Array, scales: Array) -> Array:
        """Move the fits whose criterion does not rise, and return how far each one fell."""
        allowed = scales.max(axis=1) <= self.solver.largest_root
        trial = self._evaluate(index, axes, np.minimum(scales, self.solver.largest_root))
        fall = np.where(allowed, self.point.value[index] - trial.value, -np.inf)
        better = fall > -_ROUNDING
        self.adopt(index[better], axes, scales, trial, better)
        return fall

    def adopt(self, index: Array, axes: Array, scales: Array, point: Point, chosen: Array) -> None:
        self.axes[index], self.scales[index] = axes[chosen], scales[chosen]
        for name, values in vars(point).items():
            vars(self.point)[name][index] = values[chosen]

    def _scoring_step(self, index: Array) -> tuple[Array, Array]:
        """Take Fisher scoring's step for balanced data, which crosses orders of magnitude."""
        root = self.root[index]
        axes, scales = np.zeros_like(root), np.empty(root.shape[:2])
        for block in self.blocks:
            square = (slice(None), block.columns, block.columns)
            expected = self.point.expected[index][square]
            observed = self.point.observed[index][square]
            current = root[square] @ transpose(root[square])
            ridge = 1e-8 * block.n_levels / (1 + np.trace(current, axis1=1, axis2=2))
            values, vectors = eigh(expected)
            inverse = vectors / (np.abs(values) + ridge[:, None])[:, None, :] @ transpose(vectors)
            proposal = current + block.n_levels * inverse @ (observed - expected) @ inverse
            values, vectors = eigh(proposal)
            axes[square] = vectors[:, :, ::-1]
            scales[:, block.columns] = np.sqrt(
                np.maximum(values[:, ::-1], 0.1 * self.noise[block.columns])
            )
        return axes, scales

    def _quadratic(self, index: Array) -> tuple[Array, Array]:
        """Give the gradient and the Hessian in each fit's own coordinates."""
        axes, scales, point = self.axes[index], self.scales[index], self.point
        rows, columns = self.rows, self.columns
        slope = transpose(axes) @ (point.expected[index] - point.observed[index]) @ axes
        spread = self._spread(scales)
        gradient = 2 * slope[:, rows, columns] * scales[:, columns] * spread
        bend = 2 * slope[:, rows[:, None], rows] * (columns[:, None] == columns)
        hessian = point.curvature[index] + bend * spread[:, :, None] * spread[:, None, :]
        return gradient, hessian

    def _move(self, index: Array, step: Array) -> tuple[Array, Array]:
        scales = self.scales[index]
        lower = scales[:, :, None] * np.eye(scales.shape[1])
        lower[:, self.rows, self.columns] += step * self._spread(scales)
        axes = self.axes[index]
        for block in self.blocks:
            square = (slice(None), block.columns, block.columns)
            if block.width == 1:
                scales[:, block.columns] = np.abs(lower[square][:, 0])
            else:
                turn, scales[:, block.columns], _ = np.linalg.svd(lower[square])
                # Small steps then leave the coordinates nearly as they were.
                turn *= np.copysign(1, np.diagonal(turn, axis1=1, axis2=2))[:, None]
                axes[square] = axes[square] @ turn
        return axes, scales
