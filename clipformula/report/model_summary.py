"""Lay out a mixed model as lme4's summary does."""

import numpy as np
from scipy.special import ndtr

from ..analysis.model.mixed_fit import MixedFit
from ..analysis.model.quantities import by_coefficient, correlations
from . import numbers
from .blocks import Lines, Table
from .document import Summary
from .random_effects import variance_block
from .shared_blocks import describe_counts

_MOST_CORRELATED = 12  # coefficients, as in lme4


def summarise_model(fit: MixedFit) -> Summary:
    overview, family, batch = fit.rows.findings.overview, fit.family, fit.fits.batch
    title = f"Linear mixed model fit by {'REML' if fit.reml else 'maximum likelihood'}"
    if fit.laplace:
        title = "Generalized linear mixed model fit by maximum likelihood (Laplace Approximation)"
    elif not fit.has_likelihood:
        title = "Working model of the tests, fit by marginal quasi-likelihood"
    above = [f"Family: {family}"] * (not family.is_linear)
    above += [f"Formula: {overview.formulas[0]}"] * (len(overview.formulas) == 1)
    above += [f"Outcome: {overview.outcomes[fit.outcome]}"] * (len(overview.outcomes) > 1)
    blocks: list[Table | Lines] = [Lines(above, attached=True), *_likelihood(fit)]
    if batch.random:
        blocks.append(
            variance_block("Random effects:", [(batch, fit.components)], has_residual=fit.has_scale)
        )
    groups = {name: len(np.unique(factor.codes)) for name, factor in fit.rows.groups.items()}
    below = ["These errors rest on the model. The fit's own summary() has robust ones."]
    if not fit.has_likelihood:
        below.append("The estimates are population averages. For glmer's, use mixed_model().")
    if fit.laplace and fit.has_scale:
        below.append("The dispersion is estimated by ML, as in glmmTMB; glmer's variances differ.")
    below += ["The fit is singular (on the boundary)."] * bool(fit.components.singular[0])
    below += ["The fit did not converge."] * (not fit.components.converged[0])
    counts = Lines([describe_counts(fit.n_obs, groups)], attached=bool(batch.random))
    return Summary(title, [*blocks, counts, *_fixed_effects(fit), Lines(below)])


def _likelihood(fit: MixedFit) -> list[Table | Lines]:
    if not fit.has_likelihood:
        return []
    blocks: list[Table | Lines] = [Lines([f"REML criterion at convergence: {fit.criterion:.1f}"])]
    if not fit.reml:
        values = [*fit.information_criteria, -fit.criterion / 2, fit.criterion]
        cells = [*(numbers.fixed(value, 1) for value in values), str(fit.n_obs - fit.n_parameters)]
        blocks = [Table("", ["AIC", "BIC", "logLik", "deviance", "df.resid"], [cells], "rrrrr")]
    if fit.rows.kept_y is not None:
        scaled = fit.residuals("pearson", random=True) / np.sqrt(fit.components.variance[0])
        cells = [numbers.fixed(value, 4) for value in np.quantile(scaled, np.linspace(0, 1, 5))]
        blocks.append(
            Table("Scaled residuals:", ["Min", "1Q", "Median", "3Q", "Max"], [cells], "rrrrr")
        )
    return blocks


def _fixed_effects(fit: MixedFit) -> list[Table | Lines]:
    estimate, error = (by_coefficient(fit, v) for v in (fit.beta, np.sqrt(np.diag(fit.covariance))))
    ratio, names = estimate / error, list(estimate.index)
    both = numbers.column([*estimate, *error])
    columns = {"": names, "Estimate": both[: len(names)], "Std. Error": both[len(names) :]}
    columns[f"{'t' if fit.has_scale else 'z'} value"] = [numbers.fixed(v, 3) for v in ratio]
    if fit.laplace:
        columns["Pr(>|z|)"] = list(map(numbers.model_p_value, 2 * ndtr(-np.abs(ratio))))
    rows = list(zip(*columns.values(), strict=True))
    blocks: list[Table | Lines] = [
        Table("Fixed effects:", list(columns), rows, "l".ljust(len(columns), "r"))
    ]
    if 1 < len(fit.beta) <= _MOST_CORRELATED:
        names = [names[k] for k in fit.fits.batch.coordinates.kept]
        cells = [
            [name, *(numbers.fixed(v, 3) if j < i else "" for j, v in enumerate(row[:-1]))]
            for i, (name, row) in enumerate(zip(names, correlations(fit.covariance), strict=True))
        ]
        header = [
            "",
            *(name if len(name) < 8 else f"{name[:4]}~{name[-2:]}" for name in names[:-1]),
        ]
        blocks.append(
            Table("Correlation of Fixed Effects:", header, cells[1:], "l".ljust(len(names), "r"))
        )
    return blocks
