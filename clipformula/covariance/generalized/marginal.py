"""The marginal model g(E y) = offset + x beta, fitted under each null."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Groups
from ...families import ResponseFamily
from ..diagonal import shrunk_variances
from ..moments import Components, MeanFit, MeanModels, MeanStatus, Moments
from .irls import Problems, Solution, iterate, solve
from .weighted import WeightedRandomEffects

_ALTERNATIONS = 40
_SINGULAR = 1e-14
_SETTLED = 1e-9  # a step's squared length, in standard errors


@dataclass(frozen=True)
class GeneralizedRows:
    """The data's own rows. `y` is (outcomes, rows), and `start` (outcomes, p) the coefficients
    that all fits are steps from. `units` groups the rows by what is flipped.
    """

    family: ResponseFamily
    x: Array
    offset: Array
    prior: Array
    y: Array
    start: Array
    units: Groups


class Marginal:
    """Gives the moments of each fit's working response, under its working weights.

    `diagonal` groups the rows by the clusters that get a variance each, and `random` fits random
    effects to the working response. With neither, the rows are independent.
    """

    depends_on_null, shares_weights = True, False

    def __init__(
        self,
        rows: GeneralizedRows,
        *,
        two_way: bool,
        diagonal: Groups | None = None,
        random: WeightedRandomEffects | None = None,
    ) -> None:
        self.rows, self.two_way, self.diagonal, self.random = rows, two_way, diagonal, random
        n, p = rows.x.shape
        self.cost = max(n * (p + 1) + rows.units.count * p * p, random.cost if random else 0)

    def moments(self, fits: MeanModels) -> Moments:
        rows, start = self.rows, self.rows.start[fits.outcomes]
        problems, solution = solve(
            Problems(
                family=rows.family,
                x=rows.x,
                offset=rows.offset,
                y=rows.y[fits.outcomes].astype(float),
                prior=rows.prior[None],
                fixed=start - fits.shift,
                free=fits.free,
                excess=np.full((len(fits), 1), 1 / (rows.family.theta or 1e7)),
            )
        )
        with np.errstate(all="ignore"):
            if self.diagonal is not None:
                problems = self._with_cluster_variances(problems, solution, self.diagonal)
                solution = iterate(problems, solution.beta)
            _reject_degenerate(problems, solution)
            components = None
            if self.random is not None:
                components = self._alternate(problems, solution, fits, self.random)
                _reject_degenerate(problems, solution)
            weights, residual = _working_rows(problems, solution.beta, solution.status)
        residual += (solution.beta - start) @ rows.x.T
        moments = plain = (
            self._independent(weights, residual) if self.two_way or not components else None
        )
        if self.random is not None and components is not None:
            moments = self.random.moments(weights, residual, components.root)
        assert moments is not None
        mean_fit = MeanFit(solution.status, solution.heading, 1 / problems.excess[:, 0])
        return replace(
            moments, components=components, plain=plain if self.two_way else None, mean_fit=mean_fit
        )

    def _independent(self, weights: Array, residual: Array) -> Moments:
        x, units = self.rows.x, self.rows.units
        cross = np.moveaxis(units.crossprod(x, (weights * residual).T), 2, 0)
        return Moments(units.crossprod(x * weights[:, :, None], x), cross)

    @staticmethod
    def _with_cluster_variances(
        problems: Problems, solution: Solution, clusters: Groups
    ) -> Problems:
        weights, residual = _working_rows(problems, solution.beta, solution.status)
        variances = shrunk_variances(clusters.sum((weights * residual**2).T), clusters.sizes)
        return replace(problems, prior=problems.prior / variances[clusters.codes].T)

    @staticmethod
    def _alternate(
        problems: Problems, solution: Solution, fits: MeanModels, random: WeightedRandomEffects
    ) -> Components:
        """Fit the random effects and step beta in turn, updating `solution`.

        A fit that does not settle keeps its beta, and falls back on independence.
        """
        count, q = len(fits), random.z.shape[1]
        found = Components(
            root=np.zeros((count, q, q)),
            variance=np.full(count, np.nan),
            criterion=np.full(count, np.nan),
            converged=solution.status != MeanStatus.FOUND,  # those are reported as what they are
            singular=np.zeros(count, dtype=bool),
        )
        active = np.flatnonzero(solution.status == MeanStatus.FOUND)
        beta, root, previous = solution.beta[active], None, np.zeros(solution.beta[active].shape)
        pace = np.ones(len(active))
        for _ in range(_ALTERNATIONS):
            if not len(active):
                break
            own = problems.take(active)
            weights, residual = _working_rows(own, beta, solution.status[active])
            models = MeanModels(np.arange(len(active)), own.free, fits.n_free[active], 0 * beta)
            components, gram, cross = random.fit(weights, residual, models, root)
            step, length = own.step(gram, cross)
            settled = components.converged & (length < _SETTLED * components.variance)
            solution.beta[active[settled]] = beta[settled]
            for name in ("root", "variance", "converged", "singular"):
                getattr(found, name)[active[settled]] = getattr(components, name)[settled]
            # A step that undoes most of the last one is oscillating, and is damped from then on.
            pace[(step * previous).sum(axis=1) < -0.5 * np.square(previous).sum(axis=1)] /= 2
            beta = beta + pace[:, None] * step
            eta = own.eta(beta)
            going = ~settled & components.converged & own.family.is_valid(eta, own.family.mean(eta))
            active, beta, previous, pace = active[going], beta[going], step[going], pace[going]
            root = components.root[going]
        return found


def _reject_degenerate(problems: Problems, solution: Solution) -> None:
    """A fit whose weights are so uneven that x'Wx is singular has only seemed to settle."""
    weights = _working_rows(problems, solution.beta, solution.status)[0]
    uneven = ~(weights.min(axis=1) > _SINGULAR * weights.max(axis=1))
    for fit in np.flatnonzero(uneven).tolist():
        sizes = np.linalg.eigvalsh(
            np.nan_to_num(problems.x.T * weights[fit] @ problems.x, posinf=0, neginf=0)
        )
        if not (np.isfinite(weights[fit]).all() and sizes[0] > _SINGULAR * sizes[-1]):
            solution.status[fit] = MeanStatus.UNSETTLED


def _working_rows(problems: Problems, beta: Array, status: Array) -> tuple[Array, Array]:
    """Give weights and residuals (fits, rows); a fit that failed gets harmless ones."""
    weights, residual = problems.linearise(problems.eta(beta))
    failed = status > MeanStatus.SEPARATED
    weights[failed], residual[failed] = 1, 0
    separated = status == MeanStatus.SEPARATED
    # Weights that have all but vanished would make x'Wx singular.
    weights[separated] += 1e-12 * weights[separated].max(axis=1, keepdims=True)
    return weights, residual
