"""What a working covariance is given, and what it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..glm.separation import MeanFit
from ..tools.arrays import Array, take_fits
from .moments import Moments
from .reduction import Reduced

ONE_AT_A_TIME = 1 << 40  # a cost that keeps fits from being batched
WORKINGS: dict[str, type[WorkingCovariance]] = {}  # by the name that working= takes


class WorkingCovariance(ABC):
    """Fits W to some outcomes' reduced rows. A subclass with a `name` is a choice of working=.

    `description` is for the summary, with {cluster} for the flipped factor. With `shares_weights`,
    all fits have the same W. `under_family` does the same job for generalised models, if anything
    does, and `cost` is about the number of floats that one fit holds while it runs.
    """

    name: ClassVar[str]
    under_family: ClassVar[Any] = None
    description: str
    uses_bars, depends_on_null, shares_weights = False, True, False
    fits_each_outcome = False  # with variance components of its own
    starts_from_full = False  # the nulls' fits do

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            WORKINGS[cls.name] = cls

    def __init__(self, data: Reduced, setup: Setup) -> None:
        self.data, self.setup = data, setup
        self.cost = 2 * len(data.x) + data.units.rows.count * data.x.shape[1] ** 2

    @abstractmethod
    def fit(self, models: MeanModels) -> WorkingFit:
        """Fit W under each of the `models`, and give the moments of its outcome's residuals."""

    def with_outcomes(self, data: Reduced, setup: Setup) -> WorkingCovariance:
        """Serve other outcomes on the same rows, sharing what the design decides if that pays."""
        return type(self)(data, setup)

    def without_bars(self) -> WorkingCovariance | None:
        """Give independence on the same outcomes, if this has random effects and can."""
        return None

    def effects(self, outcome: int, root: Array, step: Array) -> list[Array]:
        """Predict each block's effects (levels, width), after a `step` from least squares."""
        return []


@dataclass(frozen=True)
class Block:
    """One random term: its `columns` in z, and its factor's index and number of levels."""

    columns: slice
    factor: int
    n_levels: int

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start


# Gives each fit's root (fits, q, q), whether it succeeded, and the fitter's messages by fit.
OutsideFitter = Callable[["MeanModels"], tuple[Array, Array, dict[int, list[str]]]]


@dataclass(frozen=True)
class Setup:
    """What the call says of the covariance. Arrays number the levels that occur, cell by cell.

    `clusters` is the larger flipped factor, and `levels` has each factor of the random `blocks`.
    A model `lacks_mean` if its columns do not span the constant.
    """

    clusters: Array
    blocks: Sequence[Block]
    levels: Sequence[Array]
    reml: bool
    lacks_mean: bool
    fitter: OutsideFitter | None = None


@dataclass(frozen=True)
class WorkingFit:
    """The `moments` of some fits, with any variance `components` and generalised `mean_fit`."""

    moments: Moments
    components: Components | None = None
    mean_fit: MeanFit | None = None

    def take(self, fits: slice) -> WorkingFit:
        components, mean_fit = self.components, self.mean_fit
        return WorkingFit(
            self.moments.take(fits),
            components and components.take(fits),
            mean_fit and take_fits(mean_fit, fits),
        )


@dataclass(frozen=True)
class MeanModels:
    """Mean models to fit, for the outcome `residual + x @ shift` on the columns `x @ free`.

    `outcomes` is (fits,), `shift` is (fits, p), and `free` (fits, p, p) has `n_free` orthonormal
    columns followed by zeros. The full model has free = I and shift = 0. `memo` is shared by all
    the models of these outcomes, which are fitted after the full ones: it keeps what can be used
    again.
    """

    outcomes: Array
    free: Array
    n_free: Array
    shift: Array
    memo: dict[str, Any] = field(default_factory=dict)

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
    def full(cls, outcomes: Array, p: int) -> MeanModels:
        return cls.of(outcomes, np.eye(p)[None], np.zeros((len(outcomes), p)))

    @classmethod
    def join(cls, parts: Sequence[MeanModels], memo: dict[str, Any]) -> MeanModels:
        names = ("outcomes", "free", "n_free", "shift")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**arrays, memo=memo)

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
        said = {i - fits.start: m for i, m in self.messages.items() if fits.start <= i < fits.stop}
        return take_fits(self, fits, messages=said)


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
