"""What a hypothesis means on the rows that some outcomes have."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ..arrays import Array


@dataclass(frozen=True)
class Coordinates:
    """Orthonormal coordinates for a model's coefficients, on some of its rows.

    The coefficients in `kept` are `to_kept` times the coordinates, and `aliases` spans what the
    rows leave undetermined. All fits are steps from `start` (kept, outcomes), the estimates under
    independence.
    """

    kept: Array
    aliases: Array
    to_kept: Array
    start: Array


@dataclass(frozen=True)
class Restriction:
    """A hypothesis in orthonormal coordinates.

    `rows` is (K, p), and `basis` (p, p) has the free directions first. `start` (K, outcomes)
    holds the tested values at the starting estimates; `shift` (outcomes, p) leads there from the
    null.
    """

    rows: Array
    basis: Array
    start: Array
    shift: Array

    @property
    def free(self) -> Array:
        return self.basis[:, : -len(self.rows)]

    def take(self, outcomes: Array | slice) -> Restriction:
        return replace(self, start=self.start[:, outcomes], shift=self.shift[outcomes])


def estimable_part(rows: Array, aliases: Array) -> Array:
    """Give the combinations (K', K) of `rows` that do not depend on what `aliases` leaves open."""
    leak = rows @ aliases
    leak[np.abs(leak) <= 1e-8 * (np.abs(rows) @ np.abs(aliases))] = 0
    leak = leak[:, leak.any(axis=0)]
    if not leak.size:
        return np.eye(len(rows))
    return null_space((leak / np.linalg.norm(leak, axis=0)).T, 1e-8).T


def restrict(coordinates: Coordinates, rows: Array, null: Array) -> Restriction | None:
    """Express `rows` (K, coefficients) = `null` (K, outcomes); None if no part is estimable."""
    if np.isnan(rows).any():
        return None
    part = estimable_part(rows, coordinates.aliases)
    if not len(part):
        return None
    rows, k = (part @ rows)[:, coordinates.kept], len(part)
    rotated, start = rows @ coordinates.to_kept, rows @ coordinates.start
    axes, triangle = np.linalg.qr(rotated.T, mode="complete")  # the K fixed directions come first
    along_fixed = np.linalg.solve(triangle[:k].T, start - part @ null)  # (K, outcomes)
    return Restriction(rotated, np.roll(axes, -k, axis=1), start, along_fixed.T @ axes[:, :k].T)
