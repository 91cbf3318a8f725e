"""Cluster moments: what every working covariance gives and every test reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

import numpy as np

from ..arrays import Array
from .margins import Margins


@dataclass(frozen=True)
class MeanModels:
    """Mean models to fit, for the outcome `residual + x @ shift` on the columns `x @ free`.

    `outcomes` is (fits,), `shift` is (fits, p), and `free` (fits, p, p) has `n_free` orthonormal
    columns followed by zeros. The full model has free = I and shift = 0.
    """

    outcomes: Array
    free: Array
    n_free: Array
    shift: Array

    def __len__(self) -> int:
        return len(self.outcomes)

    @classmethod
    def of(cls, outcomes: Array, free: Array, shift: Array) -> MeanModels:
        """Make one fit per outcome, all on the columns `free` (p, n_free)."""
        p, n_free = free.shape
        padded = np.hstack([free, np.zeros((p, p - n_free))])
        count = len(outcomes)
        return cls(outcomes, np.broadcast_to(padded, (count, p, p)), np.full(count, n_free), shift)

    @classmethod
    def join(cls, parts: Sequence[MeanModels]) -> MeanModels:
        return cls(
            *(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0]))
        )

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
class Moments:
    """By unit: `gram` (fits or 1, units, p, p) is x'Wx, `cross` (fits, units, p) x'W residual.

    A generalised model adds its `mean_fit` and, for two flipped factors, its `plain` moments under
    independence.
    """

    gram: Array
    cross: Array
    components: Components | None = None
    margins: Margins | None = None
    mean_fit: MeanFit | None = None
    plain: Moments | None = None

    def take(self, fits: slice) -> Moments:
        return Moments(
            self.gram[fits] if len(self.gram) > 1 else self.gram,
            self.cross[fits],
            self.components and self.components.take(fits),
            self.margins and self.margins.take(fits),
            self.mean_fit and self.mean_fit.take(fits),
            self.plain and self.plain.take(fits),
        )


class WorkingCovariance(Protocol):
    """`cost` is about the number of floats that one fit holds while it runs."""

    depends_on_null: bool
    cost: int

    def moments(self, fits: MeanModels) -> Moments: ...


def profiled_criterion(log_determinants: Array | float, squares: Array, df: Array | int) -> Array:
    """Give -2 log-likelihood with the residual variance profiled out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return log_determinants + df * (1 + np.log(2 * np.pi * squares / df))
