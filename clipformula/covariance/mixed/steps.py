"""From a gradient and a Hessian to a step, for many fits at once."""

import numpy as np

from ...tools.arrays import Array


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Spare LAPACK's call per matrix where each is one number."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones_like(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return values, vectors


def newton_step(gradient: Array, hessian: Array, radius: Array) -> tuple[Array, Array]:
    """Give the step within `radius`, and the fall that a full step promises."""
    values, vectors = eigh(hessian)
    along = (gradient[:, None, :] @ vectors)[:, 0]
    length = np.abs(along) / np.maximum(np.abs(values), 1e-8)
    # At a saddle the gradient vanishes, so negative curvature must ask for a step itself.
    saddle = values < -1e-5
    length = np.minimum(np.where(saddle, np.maximum(length, 0.3), length), 1)
    promise = (np.abs(along) * length - saddle * values * length**2).sum(axis=1) / 2
    signed = -np.copysign(np.minimum(length, radius[:, None]), along)
    return (vectors @ signed[:, :, None])[:, :, 0], promise


class Secants:
    """Mends an approximate Hessian from the last short steps, by BFGS updates.

    Where a variance stands in for a mean that the model leaves out, the average information can be
    a hundred times the curvature, and its steps would crawl.
    """

    def __init__(self, n_fits: int, width: int) -> None:
        self.steps, self.gradients = np.zeros((2, n_fits, width))
        self.corrections = np.zeros((n_fits, width, width))

    def corrected(self, index: Array, gradient: Array, hessian: Array) -> Array:
        for fit, slope, bend in zip(index, gradient, hessian, strict=True):
            step, change = self.steps[fit], slope - self.gradients[fit]
            expected = (bend + self.corrections[fit]) @ step
            if (along := step @ expected) > 0:
                change += max(0.3 - step @ change / along, 0) * expected  # keeps it positive
                self.corrections[fit] += np.outer(change, change) / (step @ change)
                self.corrections[fit] -= np.outer(expected, expected) / along
        self.gradients[index] = gradient
        return np.asarray(hessian + self.corrections[index])

    def record(self, index: Array, steps: Array, *, is_near: Array) -> None:
        """Forget all that was learnt by the fits that are still far, or did not move."""
        self.steps[index] = steps * is_near[:, None]
        self.corrections[index[~is_near]] = 0
