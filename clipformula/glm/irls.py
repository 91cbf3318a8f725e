"""Fit many generalised linear models at once, by iteratively reweighted least squares."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.special import digamma

from ..tools.arrays import Array, row_times, some_fits, take_fits, transpose, whitener
from ..tools.caching import cached_property
from ..tools.roots import last_positive
from .families import ResponseFamily

_ITERATIONS = 200
_SCORING_STEPS = 30  # where a model fits badly they crawl, and Newton's take over
_HALVINGS = 30
_THETA_ROUNDS = 25
_SETTLED = 1e-16  # a step's squared length, in standard errors
_VANISHING = 1e-8  # the information left about an eta that marches on
_LOG_EXCESS = (np.log(1e-7), np.log(1e4))


class MeanStatus(IntEnum):
    """How a fit ended."""

    FOUND = 0
    SEPARATED = 1
    UNSETTLED = 2
    IMPOSSIBLE = 3


@dataclass(frozen=True)
class Problems:
    """Models with eta = offset + x @ beta, for `y`, `offset` and `prior` weights (fits or 1, rows).

    In each, beta is `fixed` (fits, p) plus a combination of the columns of `free` (fits, p, p).
    `x` is (fits or 1, rows, p), and `excess` (fits, 1) is 1 / theta of a negative binomial. Where a
    row stands for several, `scatter` (fits or 1, rows) has their weighted squares about its `y`.
    """

    family: ResponseFamily
    x: Array
    offset: Array
    y: Array
    prior: Array
    fixed: Array
    free: Array
    excess: Array
    scatter: Array = field(default_factory=lambda: np.zeros((1, 1)))

    def take(self, fits: Array) -> Self:
        return self if len(fits) == len(self.y) else take_fits(self, fits)

    def eta(self, beta: Array) -> Array:
        return np.asarray(row_times(beta, transpose(self.x)) + self.offset)

    def reach(self, step: Array, fits: Array) -> Array:
        """Give the largest change in eta that the steps of some `fits` make, in rows that count."""
        x, prior = some_fits(self.x, fits), some_fits(self.prior, fits)
        return np.asarray(np.abs(row_times(step[fits], transpose(x)) * (prior > 0)).max(axis=1))

    def linearise(self, eta: Array, mean: Array | None = None) -> tuple[Array, Array]:
        """Give the working weights, and the working response less eta: both (fits, rows)."""
        mean = self.family.mean(eta) if mean is None else mean
        slope = self.family.slope(eta, mean)
        weights = self.prior * slope
        weights *= slope / self.family.variance(mean, self.excess)
        return weights, (self.y - mean) / slope

    def curvature(self, eta: Array, mean: Array, weights: Array) -> Array:
        """Give each row's observed information, kept positive; `weights` is the expected one."""

        def pull(eta: Array) -> Array:
            mean = self.family.mean(eta)
            return self.family.slope(eta, mean) / self.family.variance(mean, self.excess)

        step = 1e-6 * (np.abs(eta) + 1e-3)
        bend = self.prior * (self.y - mean) * (pull(eta + step) - pull(eta - step)) / (2 * step)
        return np.fmax(weights - bend, 1e-3 * weights)

    def misfit(self, eta: Array, mean: Array) -> Array:
        """Give each fit's negative log-likelihood, and inf where a mean is not possible."""
        total = (self.prior * self.family.misfit(self.y, mean, self.excess)).sum(axis=1)
        return np.where(self.family.is_valid(eta, mean) & np.isfinite(total), total, np.inf)

    @cached_property
    def dispersion(self) -> Array:
        """A rough scale (fits,) for squared Pearson residuals, to judge steps by."""
        mean = ((self.prior * self.y).sum(axis=1) / self.prior.sum(axis=1))[:, None]
        squares = self.prior * np.square(self.y - mean) / self.family.variance(mean, self.excess)
        return np.asarray(squares.mean(axis=1))

    def step(self, gram: Array, cross: Array) -> tuple[Array, Array]:
        """Solve x'Wx step = x'W r in the free directions; give step' x'Wx step (fits,) too."""
        reduced = transpose(self.free) @ gram @ self.free
        unused = ~self.free.any(axis=1)
        size = np.trace(gram, axis1=1, axis2=2)[:, None]
        reduced += (size * (unused + 1e-15))[:, :, None] * np.eye(gram.shape[1])
        root = whitener(reduced)[0]
        whitened = root @ (transpose(self.free) @ cross[:, :, None])
        step = self.free @ (transpose(root) @ whitened)
        return step[..., 0], np.square(whitened).sum(axis=(1, 2))

    def weighted_step(self, weights: Array, response: Array) -> tuple[Array, Array]:
        """Regress `response` on x, under independence."""
        return self.step(self.gram(weights), row_times(weights * response, self.x))

    def gram(self, weights: Array) -> Array:
        return np.asarray((transpose(self.x) * weights[:, None, :]) @ self.x)

    def with_firths_trials(self, weights: Array) -> Self:
        """Add what Firth's correction does under a canonical link: half an event per leverage."""
        root = whitener(self.gram(weights))[0]
        leverage = weights * np.square(self.x @ transpose(root)).sum(axis=2)
        prior = self.prior + leverage * self.family.of_proportions
        return replace(
            self, prior=prior, y=(self.prior * self.y + leverage / 2) / (prior + (prior == 0))
        )


@dataclass
class Solution:
    """`beta` is (fits, p) and `status` a MeanStatus. `heading` is a separated fit's last step."""

    beta: Array
    status: Array
    heading: Array


def solve(problems: Problems) -> tuple[Problems, Solution]:
    """Fit by maximum likelihood under independence. The problems come back with their theta."""
    with np.errstate(all="ignore"):
        solution = iterate(problems, _first_guess(problems))
        for _ in range(_THETA_ROUNDS if problems.family.estimates_theta else 0):
            before, excess = problems.excess, _likeliest_excess(problems, solution.beta)
            problems = replace(problems, excess=excess)
            solution = iterate(problems, solution.beta)
            if np.allclose(excess, before, 1e-6, 1e-9):
                break
    return problems, solution


def _first_guess(problems: Problems) -> Array:
    """Regress the outcomes' own eta or, if that gives impossible means, a constant one."""
    family, origin = problems.family, problems.eta(problems.fixed)
    mean = family.starting_mean(problems.y, problems.prior[0])
    eta = family.eta(mean)
    weights, residual = problems.linearise(eta, mean)
    beta = problems.fixed + problems.weighted_step(weights, eta + residual - origin)[0]
    eta = problems.eta(beta)
    if not (valid := family.is_valid(eta, family.mean(eta))).all():
        level = family.eta(mean.mean(axis=1, keepdims=True))
        constant = problems.fixed + problems.weighted_step(np.ones_like(eta), level - origin)[0]
        beta[~valid] = constant[~valid]
    return np.asarray(beta)


def iterate(
    problems: Problems, beta: Array, *, dispersions: Array | None = None, firth: bool = False
) -> Solution:
    """Take Fisher scoring steps from `beta`, halving any that makes the fit worse.

    Steps are judged by the `dispersions` (fits,), if they are known.
    """
    dispersions = problems.dispersion if dispersions is None else dispersions
    family, count = problems.family, len(beta)
    found = Solution(beta.copy(), np.full(count, MeanStatus.UNSETTLED), np.zeros(beta.shape))
    active, moved, eta = np.arange(count), problems, problems.eta(beta)
    mean = family.mean(eta)
    misfit = problems.misfit(eta, mean)
    found.status[np.isinf(misfit)] = MeanStatus.IMPOSSIBLE
    moving = np.isfinite(misfit)
    has_edge = (family.of_proportions or family.of_counts) and not firth
    can_separate = has_edge and family.link not in ("identity", "sqrt")
    for iteration in range(_ITERATIONS * (1 + 9 * firth)):
        if not moving.all():
            moved = moved.take(np.flatnonzero(moving))
            active, eta, mean, misfit = active[moving], eta[moving], mean[moving], misfit[moving]
        if not len(active):
            break
        weights, residual = (current := moved).linearise(eta, mean)
        if firth:
            current = moved.with_firths_trials(weights)
            (weights, residual), misfit = current.linearise(eta, mean), current.misfit(eta, mean)
        elif iteration >= _SCORING_STEPS:
            curvature = current.curvature(eta, mean, weights)
            weights, residual = curvature, residual * weights / curvature
        step, length = current.weighted_step(weights, residual)
        dispersion = dispersions[active]
        rounding = 1e-26 * np.einsum("fn,fn,fn->f", weights, eta, eta)
        settled = length <= _SETTLED * dispersion + rounding
        # Under separation eta marches on for ever, while the fit gains nothing more.
        separated = can_separate & (length < 1e-3 * dispersion)
        march = current.reach(step, separated)
        gains_nothing = length[separated] < _VANISHING * dispersion[separated] * march**2
        separated[separated] = gains_nothing & (march > 0.01)
        found.status[active[settled]] = MeanStatus.FOUND
        found.status[active[separated]] = MeanStatus.SEPARATED
        found.heading[active] = step
        found.beta[active[settled]] += step[settled]
        moving = ~(settled | separated) & np.isfinite(length)
        if not moving.any():
            break
        step[~moving] = 0
        for _ in range(_HALVINGS):
            eta = current.eta(found.beta[active] + step)
            mean = family.mean(eta)
            trial = current.misfit(eta, mean)
            worse = trial > misfit + 1e-12 * (np.abs(misfit) + current.y.shape[1] * dispersion)
            if not worse.any():
                break
            step[worse] /= 2
        moving &= ~worse
        found.beta[active[moving]] += step[moving]
        misfit = trial
    return found


def _likeliest_excess(problems: Problems, beta: Array) -> Array:
    """Maximise the negative binomial likelihood over 1 / theta, with the means held."""
    means = problems.family.mean(problems.eta(beta))

    def score(log_excess: Array, fits: Array) -> Array:
        theta, y, mean = np.exp(-log_excess)[:, None], problems.y[fits], means[fits]
        by_theta = digamma(y + theta) - digamma(theta) - np.log1p(mean / theta)
        by_theta += (mean - y) / (theta + mean)
        # Near the Poisson limit those terms cancel, and their expansion is more accurate.
        limit = (y - np.square(y - mean)) / (2 * theta**2)
        by_theta = np.where(theta > 1e4 * (1 + y + mean), limit, by_theta)
        scaled = -by_theta * theta * (theta + mean.mean(axis=1, keepdims=True))
        return np.nan_to_num((problems.prior * scaled).sum(axis=1) / problems.prior.sum(axis=1))

    fits = np.arange(len(beta))
    ends = np.repeat(np.array(_LOG_EXCESS)[:, None], len(beta), axis=1)
    heights = np.array([score(end, fits) for end in ends])
    found = last_positive(
        score, ends, heights, first_try=np.log(problems.excess[:, 0]), tolerance=1e-9
    )
    return np.exp(np.minimum(found, _LOG_EXCESS[1]))[:, None]
