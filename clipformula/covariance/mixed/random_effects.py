"""A random-effects working covariance, fitted afresh under each null."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ...tools.arrays import Array
from ..independence import Independence
from ..reduction import Reduced
from ..working import Block, MeanModels, Setup, WorkingCovariance, WorkingFit
from .levels import SharedLevels
from .newton import is_sparse
from .one_factor import OneFactor
from .profile import Solver
from .solvers import fit_components, is_one_factor, several_factors
from .weighted import RandomResponse

_WORTH_A_START = 1 << 17  # cheaper fits run side by side, and can afford to try several starts


class RandomEffects(WorkingCovariance):
    name, uses_bars, fits_each_outcome = "auto", True, True
    under_family = RandomResponse

    def __init__(self, data: Reduced, setup: Setup, solver: Solver | None = None) -> None:
        super().__init__(data, setup)
        if solver is None and is_one_factor(data, setup):
            solver = OneFactor(SharedLevels(data))
        solver = solver or several_factors(data, setup)
        self.solver, self.description = solver, describe_fit(setup)
        self.cost = solver.cost + 3 * data.z.shape[1] ** 4
        # With one factor and many rows for each effect there is one minimum, whatever the start.
        is_plain = isinstance(solver, OneFactor) and not is_sparse(setup.blocks, data.n_obs)
        are_many = data.z.shape[1] > 1 and data.residuals.shape[1] * self.cost > 8 * _WORTH_A_START
        self.starts_from_full = self.cost > _WORTH_A_START or (is_plain and are_many)

    def with_outcomes(self, data: Reduced, setup: Setup) -> Self:
        return type(self)(data, setup, self.solver.with_outcomes(data))

    def fit(self, models: MeanModels) -> WorkingFit:
        start = models.memo.get("root") if self.starts_from_full else None
        start = start if start is None else np.resize(start, (len(models), *start.shape[1:]))
        found = fit_components(self.solver, self.setup, models, self.data.n_obs, start)
        models.memo.setdefault("root", found.root)
        return WorkingFit(self.solver.moments(models.outcomes, found.root, models.memo), found)

    def without_bars(self) -> Independence:
        return Independence(self.data, self.setup)

    def effects(self, outcome: int, root: Array, step: Array) -> list[Array]:
        return by_block(self.solver.effects(outcome, root, step), self.setup.blocks)


def describe_fit(setup: Setup) -> str:
    how = ("REML" if setup.reml else "ML") + " in lme4" * (setup.fitter is not None)
    return f"random effects, fitted by {how} under each null"


def by_block(effects: Array, blocks: Sequence[Block]) -> list[Array]:
    return [effects[: block.n_levels, block.columns] for block in blocks]
