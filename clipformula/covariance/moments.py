"""Cluster moments: what every working covariance gives and every test reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

import numpy as np

from ..arrays import Array, Groups, apply_per_cluster, transpose
from ..threads import cached_property
from .margins import Margins, RowSums, TwoWayRows

ONE_AT_A_TIME = 1 << 40  # a cost that keeps fits from being batched


@dataclass(frozen=True)
class MeanModels:
    """Mean models to fit, for the outcome `residual + x @ shift` on the columns `x @ free`.

    `outcomes` is (fits,), `shift` is (fits, p), and `free` (fits, p, p) has `n_free` orthonormal
    columns followed by zeros. The full model has free = I and shift = 0. `near` holds the roots of
    the outcomes' full models, if they are known.
    """

    outcomes: Array
    free: Array
    n_free: Array
    shift: Array
    near: Array | None = None

    def __len__(self) -> int:
        return len(self.outcomes)

    @classmethod
    def of(cls, outcomes: Array, free: Array, shift: Array) -> MeanModels:
        """Make one fit per outcome, on the columns `free` (outcomes or 1, p, n_free)."""
        _, p, n_free = free.shape
        padded = np.concatenate([free, np.zeros((len(free), p, p - n_free))], axis=2)
        count = len(outcomes)
        return cls(outcomes, np.broadcast_to(padded, (count, p, p)), np.full(count, n_free), shift)

    @classmethod
    def join(cls, parts: Sequence[MeanModels]) -> MeanModels:
        names = ("outcomes", "free", "n_free", "shift")
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def mixing(self) -> Array:
        """The (fits, p + 1, p + 1) map from [x, residual] to each fit's columns and outcome."""
        count, p = self.shift.shape
        mixing = np.zeros((count, p + 1, p + 1))
        mixing[:, :p, :p], mixing[:, :p, p], mixing[:, p, p] = self.free, self.shift, 1
        return mixing

    @property
    def padding(self) -> Array:
        """Ones on the diagonal where `mixing` has a column of zeros, to keep a Gram definite."""
        p = self.shift.shape[1]
        unused = (np.arange(p + 1) >= self.n_free[:, None]) & (np.arange(p + 1) < p)
        return unused[:, :, None] * np.eye(p + 1)


@dataclass(frozen=True)
class Components:
    """Fitted variance components, one entry per fit.

    The random effects have covariance `variance * root @ root'` on the reduced data's z columns.
    `criterion` is -2 times the (restricted) log-likelihood on its x columns. `messages` holds
    what an outside fitter said, by fit.
    """

    root: Array
    variance: Array
    criterion: Array
    converged: Array
    singular: Array
    messages: dict[int, list[str]] = field(default_factory=dict)

    def take(self, fits: slice) -> Components:
        arrays = (self.root, self.variance, self.criterion, self.converged, self.singular)
        root, variance, criterion, converged, singular = (array[fits] for array in arrays)
        said = {i - fits.start: m for i, m in self.messages.items() if fits.start <= i < fits.stop}
        return Components(root, variance, criterion, converged, singular, said)


class MeanStatus(IntEnum):
    """How the fit of a generalised model ended."""

    FOUND = 0
    SEPARATED = 1
    UNSETTLED = 2
    IMPOSSIBLE = 3


@dataclass(frozen=True)
class MeanFit:
    """Each generalised fit's `status` and negative binomial `theta`.

    `heading` (fits, p) is the direction in which a separated fit goes to infinity.
    """

    status: Array
    heading: Array
    theta: Array

    def take(self, fits: slice) -> MeanFit:
        return MeanFit(self.status[fits], self.heading[fits], self.theta[fits])


@dataclass(frozen=True)
class LevelRows:
    """Whitened rows (fits, p, q, levels) whose products add to x'Wx; `units` groups the levels."""

    x: Array
    units: Groups

    @property
    def flat(self) -> Array:
        return self.x.reshape(*self.x.shape[:2], -1)

    def times(self, matrix: Array) -> Array:
        along = (transpose(matrix) @ self.flat).reshape(len(self.x), -1, *self.x.shape[2:])
        return np.moveaxis(self.units.sum_last(np.einsum("faqn,fbqn->fabn", self.x, along)), 3, 1)


class PendingCells(Protocol):
    """Moments by cell that are formed only on demand. `rows` and `start` are as in Margins."""

    @property
    def rows(self) -> TwoWayRows: ...

    @property
    def start(self) -> Array: ...

    @property
    def by_cell(self) -> Moments: ...

    def row_sums(self, tested: Array, left: Array) -> RowSums:
        """Sum for one `tested` column (fits, p); `left` is what the own fits leave."""

    def take(self, fits: slice) -> PendingCells: ...


@dataclass(frozen=True)
class Moments:
    """By unit: `gram` (fits or 1, units, p, p) is x'Wx, `cross` (fits, units, p) x'W residual.

    A generalised model adds its `mean_fit` and, for two flipped factors, its `plain` moments under
    independence. Random effects leave x'Wx as `rows`, in part or, with no units in `gram`, wholly;
    so use `total` and `times`. While cells are `pending`, there is one unit, with the totals.
    """

    gram: Array
    cross: Array
    components: Components | None = None
    margins: Margins | None = None
    mean_fit: MeanFit | None = None
    plain: Moments | None = None
    rows: LevelRows | None = None
    pending: PendingCells | None = None

    @cached_property
    def total(self) -> Array:
        """G, the sum over units: (fits or 1, p, p)."""
        total = self.gram.sum(axis=1)
        return total if self.rows is None else total + self.rows.flat @ transpose(self.rows.flat)

    @property
    def shares_weights(self) -> bool:
        return self.rows is None and self.pending is None and len(self.gram) == 1

    def times(self, matrix: Array) -> Array:
        """Give G_j times a matrix (fits or 1, p, k): (fits or 1, units, p, k)."""
        if self.rows is not None and not self.gram.size:
            return self.rows.times(matrix)
        product = apply_per_cluster(self.gram, matrix)
        return product if self.rows is None else product + self.rows.times(matrix)

    def take(self, fits: slice) -> Moments:
        return Moments(
            self.gram[fits] if len(self.gram) > 1 else self.gram,
            self.cross[fits],
            self.components and self.components.take(fits),
            self.margins and self.margins.take(fits),
            self.mean_fit and self.mean_fit.take(fits),
            self.plain and self.plain.take(fits),
            self.rows and LevelRows(self.rows.x[fits], self.rows.units),
            self.pending and self.pending.take(fits),
        )

    def by_unit(self) -> Moments:
        return self if self.pending is None else self.pending.by_cell


class WorkingCovariance(Protocol):
    """`cost` is about the number of floats that one fit holds while it runs.

    With `shares_weights`, all fits have the same x'Wx.
    """

    depends_on_null: bool
    shares_weights: bool
    cost: int

    def moments(self, fits: MeanModels) -> Moments: ...


def profiled_criterion(log_determinants: Array | float, squares: Array, df: Array | int) -> Array:
    """Give -2 log-likelihood with the residual variance profiled out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return log_determinants + df * (1 + np.log(2 * np.pi * squares / df))


def without_random_effects(squares: Array, df: Array | int) -> Components:
    """Describe least-squares fits with these residual sums of squares."""
    return Components(
        root=np.zeros((len(squares), 0, 0)),
        variance=squares / df,
        criterion=profiled_criterion(0.0, squares, df),
        converged=np.ones(len(squares), dtype=bool),
        singular=np.zeros(len(squares), dtype=bool),
    )
