"""Draw outcomes from a mixed model, each with new random effects."""

import numpy as np

from ...argument_types import Seed
from ...errors import ClipError, Notes
from ...fitting.options import checked_count, checked_seed
from ...tools.arrays import Array
from ...tools.limits import MAX_ARRAY_ENTRIES, MAX_DRAWS
from .mixed_fit import MixedFit
from .outcome_rows import OutcomeRows


def simulate_outcomes(fit: MixedFit, count: int, seed: Seed, notes: Notes) -> Array:
    """Give (the user's rows, count), with NaN where the model has no row."""
    count, n_rows = (
        checked_count("n", count, 1, 1000, MAX_DRAWS),
        len(fit.rows.findings.overview.rows.index),
    )
    if count * n_rows > MAX_ARRAY_ENTRIES:
        raise ClipError(f"{count:,} outcomes of {n_rows:,} rows are too many at once. Lower n.")
    check_drawable(fit, notes)
    values, rng = np.full((n_rows, count), np.nan), np.random.default_rng(checked_seed(seed))
    values[fit.rows.at] = draw_outcomes(fit, fit.rows, fit.beta, count, rng)
    return values


def check_drawable(fit: MixedFit, notes: Notes) -> None:
    family, prior = fit.family, fit.rows.checked().prior
    if not fit.rows.model.random:
        raise ClipError(
            "The formula has no random effects, so simulated rows would be independent. Add them, "
            f'as with update(". ~ . + (1 | {fit.rows.findings.overview.flipped[0]})").'
        )
    if family.of_proportions and (prior % 1).any():
        raise ClipError(
            "These weights are no numbers of trials, so nothing can be drawn. Round them."
        )
    if family.of_counts and np.ptp(prior):
        notes.warn("As in lme4, counts are simulated without their prior weights.")


def draw_outcomes(
    fit: MixedFit, rows: OutcomeRows, beta: Array, count: int, rng: np.random.Generator
) -> Array:
    """Give (rows, count) on any `rows` of the model. A binomial outcome is a proportion."""
    eta = np.repeat(fit.fixed_part(rows, beta)[:, None], count, axis=1)
    for term, z, root in zip(rows.model.random, rows.matrices.z, fit.roots, strict=True):
        factor = rows.groups[term.group]
        for column in (z @ root).T:
            eta += column[:, None] * rng.standard_normal((len(factor.levels), count))[factor.codes]
    family, prior = fit.family, rows.prior[:, None]
    with np.errstate(all="ignore"):
        mean, precision = family.mean(eta), prior / fit.components.variance[0]
    if not family.is_valid(eta.T, mean.T).all() or (family.of_counts and mean.max() > 1e15):
        raise ClipError(
            f"Some simulated means are impossible under {family}. Check that the effect is on the "
            "link scale, or use the log or logit link."
        )
    if family.of_proportions:
        return np.asarray(rng.binomial(prior.astype(int), mean) / prior)
    if family.of_counts:
        mean *= rng.gamma(family.theta, family.excess, mean.shape) if family.theta else 1
        return rng.poisson(mean).astype(float)
    if family.name == "Gamma":
        return np.maximum(rng.gamma(precision, mean / precision), 1e-300)
    if family.name == "inverse.gaussian":
        return rng.wald(mean, precision)
    return np.asarray(mean + rng.standard_normal(mean.shape) / np.sqrt(precision))
