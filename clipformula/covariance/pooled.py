"""One random-effects covariance for all outcomes and nulls, pooled from a sample of them."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ..glm.irls import Problems, Solution
from ..tools.arrays import Array, spans, take_fits, transpose
from .mixed.profile import Solver
from .mixed.random_effects import RandomEffects
from .mixed.several_factors import SeveralFactors
from .mixed.solvers import fit_components, several_factors
from .mixed.weighted import RandomResponse
from .reduction import Reduced
from .working import Components, MeanModels, Setup, WorkingFit
from .working_response import Responses

_SAMPLE = 12  # outcomes
_MOST_WEIGHT = 3  # times the median outcome's
_DESCRIPTION = "random effects, pooled over the outcomes that have the same rows"


def _sample(n_outcomes: int) -> Array:
    return np.sort(np.random.default_rng(0).permutation(n_outcomes)[:_SAMPLE])


def pooled_root(roots: Array) -> Array:
    """Average the relative covariances of (fits, q, q), none counting for much more than most."""
    sizes = np.square(roots).sum(axis=(1, 2))
    most = _MOST_WEIGHT * np.median(sizes)
    shrunk = roots * np.sqrt(np.minimum(1, most / np.maximum(sizes, 1e-300)))[:, None, None]
    # The symmetric root keeps the blocks of the random terms apart.
    covariance = (shrunk @ transpose(shrunk)).mean(axis=0)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return np.where(covariance == 0, 0, root)[None]


class PooledResponse(RandomResponse):
    """The variances are relative to each fit's typical one of the working response."""

    description, fits_each_outcome = _DESCRIPTION, False

    def __init__(self, data: Reduced, setup: Setup, responses: Responses) -> None:
        super().__init__(data, setup, responses)
        self.root: Array | None = None
        roots, q = [], data.z.shape[1]
        for outcome in _sample(responses.y.shape[0]):
            self._latest = np.zeros((1, q, q))
            self.fit(MeanModels.full(np.array([outcome]), data.x.shape[1]))
            roots.append(self._latest)
        self.root = pooled_root(np.concatenate(roots))

    def search(self, solver: Solver, fits: MeanModels, start: Array | None) -> Components:
        if self.root is None:
            found = super().search(solver, fits, start)
            self._latest = found.root
            return found
        ones = np.ones(len(fits))
        return Components(np.repeat(self.root, len(fits), axis=0), ones, ones, ones > 0, ones < 0)

    def settle(self, problems: Problems, solution: Solution) -> Components:
        found = super().settle(problems, solution)
        return replace(found, variance=np.full_like(found.variance, np.nan))  # none was estimated


class Pooled(RandomEffects):
    name, under_family = "pooled", PooledResponse
    depends_on_null, shares_weights, fits_each_outcome = False, True, False

    def __init__(self, data: Reduced, setup: Setup) -> None:
        super().__init__(data, setup)
        sample = MeanModels.full(_sample(data.residuals.shape[1]), data.x.shape[1])
        roots = [
            fit_components(self.solver, setup, take_fits(sample, part), data.n_obs).root
            for part in spans(len(sample), (1 << 20) // self.cost)
        ]
        self.root, self.description = pooled_root(np.concatenate(roots)), _DESCRIPTION
        is_general = isinstance(self.solver, SeveralFactors)
        self.general = self.solver if is_general else several_factors(data, setup)
        self.cost = len(data.x) + data.units.rows.count * data.x.shape[1] // 4

    def with_outcomes(self, data: Reduced, setup: Setup) -> Self:
        other = copy.copy(self)
        other.data, other.setup, other.general = data, setup, self.general.with_outcomes(data)
        return other

    def fit(self, models: MeanModels) -> WorkingFit:
        return WorkingFit(self.general.moments(models.outcomes, self.root, models.memo))
