"""What a hypothesis means on the rows that some outcomes have."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ..tools.arrays import Array, row_times, transpose
from .hypothesis import Statement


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

    `rows` is (outcomes or 1, K, p), and `basis` (outcomes or 1, p, p) has the free directions
    first. `start` (outcomes, K) holds the tested values at the starting estimates, and `shift`
    (outcomes, p) leads there from the null. `later` is as in Statement, and until `in_metric`
    the fit is taken to be that of independence.
    """

    rows: Array
    basis: Array
    start: Array
    shift: Array
    later: Restriction | None = None

    @classmethod
    def of(cls, rows: Array, start: Array, null: Array | float) -> Restriction:
        k = rows.shape[1]
        axes, triangle = np.linalg.qr(transpose(rows), mode="complete")  # the K fixed ones first
        to_shift = np.linalg.solve(triangle[:, :k], transpose(axes[:, :, :k]))  # (., K, p)
        return cls(rows, np.roll(axes, -k, axis=2), start, row_times(start - null, to_shift))

    @property
    def width(self) -> int:
        """K, the number of tested columns."""
        return int(self.rows.shape[1])

    @property
    def free(self) -> Array:
        return self.basis[:, :, : -self.width]

    def take(self, outcomes: Array | slice) -> Restriction:
        later = self.later and self.later.take(outcomes)
        return replace(self, start=self.start[outcomes], shift=self.shift[outcomes], later=later)

    def in_metric(self, gram: Array) -> Restriction:
        """Take from the rows what the `later` ones explain, by x'Wx (outcomes or 1, p, p)."""
        if (later := self.later) is None:
            return self
        weighted = np.linalg.solve(gram, transpose(later.rows))  # (., p, J)
        explained = np.linalg.solve(later.rows @ weighted, transpose(self.rows @ weighted))
        rows = self.rows - transpose(explained) @ later.rows
        return Restriction.of(rows, self.start - row_times(later.start, explained), 0.0)


def estimable_part(rows: Array, aliases: Array) -> Array:
    """Give the combinations (K', K) of `rows` that do not depend on what `aliases` leaves open."""
    leak = rows @ aliases
    leak[np.abs(leak) <= 1e-8 * (np.abs(rows) @ np.abs(aliases))] = 0
    leak = leak[:, leak.any(axis=0)]
    if not leak.size:
        return np.eye(len(rows))
    return null_space((leak / np.linalg.norm(leak, axis=0)).T, 1e-8).T


def restrict(coordinates: Coordinates, stated: Statement, outcomes: Array) -> Restriction | None:
    """Express a statement about a batch's `outcomes`; None if no part of it is estimable."""
    rows, null, later = stated.rows, stated.null[:, outcomes], None
    if stated.later is not None and len(stated.later):
        later = restrict(coordinates, Statement(stated.later, stated.null), outcomes)
        rows = np.vstack([rows, stated.later])
    if np.isnan(rows).any():
        return None
    part = estimable_part(rows, coordinates.aliases)
    if later is not None:  # leave out what involves the later rows alone
        part = np.linalg.svd(part[:, : len(stated.rows)])[0].T[: len(part) - later.width] @ part
    if not len(part):
        return None
    null = part @ np.broadcast_to(null, (len(rows), len(outcomes)))
    rows = (part @ rows)[:, coordinates.kept]
    plain = Restriction.of((rows @ coordinates.to_kept)[None], (rows @ coordinates.start).T, null.T)
    return replace(replace(plain, later=later).in_metric(np.eye(rows.shape[1])[None]), later=later)
