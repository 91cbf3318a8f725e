"""Generalised mixed models by Laplace's approximation, which the package mixedlm computes."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ...covariance.working import Components
from ...errors import ClipError, missing_extra
from ...fitting.records import FullFits
from ...glm.families import ResponseFamily
from ...tools.arrays import Array, Groups, renumber
from .outcome_rows import OutcomeRows

_FAMILIES = {
    "binomial": "Binomial",
    "poisson": "Poisson",
    "negative.binomial": "NegativeBinomial",
    "Gamma": "Gamma",
    "inverse.gaussian": "InverseGaussian",
    "gaussian": "Gaussian",
}
_STEP = 1e-3  # of the finite differences; every parameter is of order 1
_INNER = {"pirls_tol": 1e-10, "pirls_maxiter": 100}
_OUTER = {"gtol": 1e-3, "maxiter": 60}
_SINGULAR = 1e-4
_LARGEST_LOG = 16  # beyond it a negative binomial is a Poisson


@dataclass(frozen=True)
class Laplace:
    """`fits` holds the conditional coefficients, with their `covariance`. `effects` has each random
    term's modes (levels that occur, columns), and `family` any theta that was estimated.
    """

    fits: FullFits
    covariance: Array
    effects: list[Array]
    family: ResponseFamily


def fit_laplace(rows: OutcomeRows, marginal: FullFits, family: ResponseFamily) -> Laplace:
    """Start from the `marginal` fit under independence, whose batch has the bars."""
    if family.name not in _FAMILIES:
        raise ClipError(
            f"The {family.name} family has no likelihood, so glmer has no such model. Use "
            'update(family=...) with "binomial", "poisson" or "negative.binomial".'
        )
    if not np.isfinite(marginal.values(np.eye(marginal.coefficients.shape[1]), 0)).all():
        raise ClipError(
            "Some estimates are infinite or did not converge, so there is no likelihood fit. Merge "
            "the levels in which the outcome never varies, or use a simpler model."
        )
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _Problem(rows, marginal, family).solve()
    except ImportError:
        raise missing_extra("mixedlm", "glmm") from None
    except (ValueError, RuntimeError) as error:
        raise ClipError(
            f"mixedlm could not fit this model ({error}). Try the family's default link, the log "
            "link, or fewer random slopes. The tests do not depend on this fit."
        ) from error


class _Problem:
    """The parameters are each term's Cholesky factor, the coefficients of orthogonal columns and,
    if the family has one, the log of theta or of the precision.
    """

    def __init__(self, rows: OutcomeRows, marginal: FullFits, family: ResponseFamily) -> None:
        from mixedlm.matrices.design import ModelMatrices, RandomEffectStructure

        self.marginal, self.family, batch = marginal, family, marginal.batch
        self.terms = [scaled for scaled in batch.random if scaled.block]
        self.has_scale = not (family.of_counts or family.of_proportions)
        self.to_kept = batch.coordinates.to_kept * np.sqrt(rows.prior.sum())
        x = rows.matrices.x[:, batch.coordinates.kept]
        offset = np.zeros(len(x)) if rows.matrices.offset is None else rows.matrices.offset
        eta = x @ marginal.coefficients[0] + offset
        mean = family.mean(eta)
        excess = 1 / marginal.mean_fit.theta[0] if marginal.mean_fit else 0.0
        variance = family.variance(mean, excess)
        # Under other links than the log, eta has the outcome's units.
        self.unit = 1.0
        if family.link in ("identity", "inverse", "1/mu^2", "sqrt"):
            self.unit = float(np.median(np.sqrt(variance) / np.abs(family.slope(eta, mean))))
        precision = 1 / np.mean(rows.prior * np.square(rows.y - mean) / variance)
        self.unit /= np.sqrt(precision) if self.has_scale and self.unit != 1 else 1
        self.to_kept *= self.unit
        self.extra = [np.log(precision)] if self.has_scale else []
        self.extra += [np.log(min(1 / excess, 100))] if family.estimates_theta else []
        columns, structures = [sparse.csr_array((len(x), 0))], list[Any]()
        for scaled, z in zip(batch.random, rows.matrices.z, strict=True):
            if block := scaled.block:
                levels = Groups(renumber(rows.groups[scaled.term.group].codes))
                columns.append(levels.spread(self.unit * z @ scaled.scaling))
                names = list(map(str, range(block.width)))
                structures.append(
                    RandomEffectStructure(
                        str(len(structures)), names, levels.count, block.width, True, {}
                    )
                )
        z, p = sparse.csc_matrix(sparse.hstack(columns)), x.shape[1]
        design = x @ self.to_kept, z, list(map(str, range(p))), structures
        self.matrices = ModelMatrices(rows.y, *design, len(x), p, z.shape[1], rows.prior, offset)
        self.n_roots = sum(each.n_terms * (each.n_terms + 1) // 2 for each in structures)
        self.count = self.n_roots + p
        self.given = lru_cache(4)(self._given)

    def _given(self, *extra: float) -> tuple[Any, Any, float]:
        """Give mixedlm's optimiser and objective, and what turns its deviance into -2 log L."""
        from mixedlm import families
        from mixedlm.estimation.laplace import GLMMOptimizer

        value, matrices = (
            np.exp(np.clip(extra, -30, 60 if self.has_scale else _LARGEST_LOG)),
            self.matrices,
        )
        theta = {"theta": self.family.theta or value[0]} if "negative" in self.family.name else {}
        family = getattr(families, _FAMILIES[self.family.name])(link=self.family.link, **theta)
        if self.has_scale:
            matrices = replace(matrices, weights=matrices.weights * value[0])
        optimiser = GLMMOptimizer(matrices, family, **_INNER)
        saturated = family.log_likelihood(matrices.y, matrices.y, matrices.weights)
        return optimiser, optimiser.joint_objective(), -2 * saturated

    def criterion(self, parameters: Array) -> float:
        _, objective, constant = self.given(*parameters[self.count :])
        return float(objective(parameters[: self.count]) + constant)

    def solve(self) -> Laplace:
        from scipy.optimize import minimize

        optimiser = self.given(*self.extra)[0]
        found = optimiser.optimize(optimiser.get_start_theta() / 2, maxiter=100)
        at = np.r_[found.theta, found.beta, self.extra]
        # On the boundary a gradient is 0 even at a maximum, so the last search starts inside it.
        at[: self.n_roots] += 0.02 * (np.abs(at[: self.n_roots]) < 0.02)
        if self.extra or self.criterion(at) > found.deviance + self.given()[2]:
            at = minimize(self.criterion, at, method="BFGS", jac="3-point", options=_OUTER).x
        slope, bend = _derivatives(self.criterion, at)
        step = np.linalg.pinv(bend, 1e-9, hermitian=True) @ slope
        at = min(at, at - step, key=self.criterion)
        for place in range(self.n_roots):
            if abs(at[place]) < 10 * _STEP:
                at = min(
                    at * (np.arange(len(at)) != place),
                    at,
                    key=lambda v: round(self.criterion(v), 6),
                )
        if not np.isfinite(self.criterion(at) + bend.sum()):
            raise ValueError("the likelihood has no maximum among possible means")
        return self._describe(at, bend, converged=abs(float(step @ slope)) < 1e-3)

    def _describe(self, at: Array, bend: Array, *, converged: bool) -> Laplace:
        beta, extra = slice(self.n_roots, self.count), np.exp(at[self.count :])
        held = len(at) if self.has_scale else self.count  # as in glmer.nb, theta counts as known
        covariance = 2 * np.linalg.pinv(bend[:held, :held], 1e-9, hermitian=True)[beta, beta]
        modes = self.given(*at[self.count :])[1].evaluate(at[: self.count])[2] * self.unit
        q = sum(scaled.scaling.shape[1] for scaled in self.terms)
        root, effects, entries = np.zeros((q, q)), [], at
        for scaled in self.terms:
            assert scaled.block is not None
            square, lower = (
                root[scaled.block.columns, scaled.block.columns],
                np.tril_indices(scaled.block.width),
            )
            square[lower], entries = np.split(entries, [len(lower[0])])
            own, modes = np.split(modes, [scaled.n_levels * len(square)])
            effects.append(own.reshape(-1, len(square)))
        variance = 1 / extra if self.has_scale else np.ones(1)
        components = Components(
            root[None] * self.unit / np.sqrt(variance),
            variance,
            np.array([self.criterion(at) - self.marginal.batch.criterion_shift]),
            np.array([converged and (np.diag(covariance) > 0).all()]),
            np.array([np.linalg.svd(root, compute_uv=False).min(initial=1) < _SINGULAR]),
        )
        coefficients = (self.to_kept @ at[beta])[None]
        return Laplace(
            replace(self.marginal, coefficients=coefficients, components=components, mean_fit=None),
            self.to_kept @ covariance @ self.to_kept.T,
            effects,
            replace(self.family, theta=float(extra[0]))
            if self.family.estimates_theta
            else self.family,
        )


def _derivatives(function: Callable[[Array], float], at: Array) -> tuple[Array, Array]:
    """Give the gradient and the Hessian by central differences; glmer's errors come from these."""
    steps, middle = _STEP * np.eye(len(at)), function(at)
    up, down = (np.array([function(at + sign * step) for step in steps]) for sign in (1, -1))
    along = up + down - 2 * middle
    bend = np.diag(along)
    for a, b in itertools.combinations(range(len(at)), 2):
        both = function(at + steps[a] + steps[b]) + function(at - steps[a] - steps[b]) - 2 * middle
        bend[a, b] = bend[b, a] = (both - along[a] - along[b]) / 2
    return (up - down) / (2 * _STEP), bend / _STEP**2
