"""One outcome's mixed model: the fit in hand where that is lmer's, and else a new one."""

from dataclasses import dataclass, replace

import numpy as np

from ...covariance.mixed.random_effects import RandomEffects
from ...covariance.working import Components, MeanModels
from ...errors import ClipError, Notes
from ...fitting.null_fits import fit_hypotheses
from ...fitting.options import WorkingOptions
from ...fitting.reading import Reader
from ...fitting.records import FullFits
from ...fitting.two_stage import one_stage_call
from ...glm.families import ResponseFamily
from ...tools.arrays import Array, take_fits
from ...tools.caching import cached_property
from ...tools.progress import silent
from ..run import Findings
from .laplace import Laplace, fit_laplace
from .outcome_rows import OutcomeRows
from .predictions import full_fit, on_all_levels, predicted_effects


@dataclass(frozen=True)
class MixedFit:
    """`fits` holds this `outcome` alone. Without a `laplace` fit, a generalised model is that of
    the working response.
    """

    outcome: int
    rows: OutcomeRows
    fits: FullFits
    reml: bool
    laplace: Laplace | None = None

    @property
    def family(self) -> ResponseFamily:
        return self.laplace.family if self.laplace else self.rows.findings.overview.family

    @property
    def has_likelihood(self) -> bool:
        return self.fits.mean_fit is None

    @property
    def has_scale(self) -> bool:
        """Whether a residual variance or dispersion was estimated."""
        return not (self.laplace and (self.family.of_counts or self.family.of_proportions))

    @property
    def components(self) -> Components:
        assert self.fits.components is not None
        return self.fits.components

    @property
    def n_obs(self) -> int:
        return int(self.rows.findings.overview.outcome_n_obs[self.outcome])

    @property
    def criterion(self) -> float:
        return float(self.components.criterion[0] + self.fits.batch.criterion_shift)

    @property
    def n_parameters(self) -> int:
        widths = [len(term.layout.names) for term in self.rows.model.random]
        has_extra = self.has_scale or self.family.name == "negative.binomial"  # as lme4 counts
        return len(self.beta) + sum(k * (k + 1) // 2 for k in widths) + has_extra

    @property
    def information_criteria(self) -> tuple[float, float]:
        """AIC and BIC; under REML, from the REML criterion."""
        count = self.n_parameters
        return self.criterion + 2 * count, float(self.criterion + np.log(self.n_obs) * count)

    @property
    def beta(self) -> Array:
        return self.fits.values(np.eye(self.fits.coefficients.shape[1]), 0)

    @cached_property
    def covariance(self) -> Array:
        """The model's own covariance of `beta`."""
        if self.laplace:
            return self.laplace.covariance
        batch, to_kept = self.fits.batch, self.fits.batch.coordinates.to_kept
        total = batch.working.fit(MeanModels.full(self.fits.columns, len(to_kept))).moments.total
        return np.asarray(
            self.components.variance[0] * to_kept @ np.linalg.solve(total[0], to_kept.T)
        )

    @cached_property
    def effects(self) -> list[Array]:
        """Each random term's predicted effects: (all levels, columns)."""
        if not self.has_likelihood:
            return []
        if self.laplace:
            return on_all_levels(self.fits.batch, self.laplace.effects, self.rows.groups)
        return predicted_effects(self.fits, 0, self.rows.groups)

    @property
    def roots(self) -> list[Array]:
        """For each random term, R (columns, rank) with R R' its covariance."""
        root, found = self.components.root[0] * np.sqrt(self.components.variance[0]), []
        for scaled in self.fits.batch.random:
            columns = scaled.block.columns if scaled.block else slice(0)
            found.append(scaled.scaling @ root[columns, columns])
        return found

    def fixed_part(self, rows: OutcomeRows, beta: Array) -> Array:
        x, offset = rows.matrices.x[:, self.fits.batch.coordinates.kept], rows.matrices.offset
        return np.asarray(x @ beta + (0 if offset is None else offset))

    def eta(self, *, random: bool) -> Array:
        """Give the linear predictor on the outcome's own rows."""
        rows, eta = self.rows, self.fixed_part(self.rows, self.beta)
        for term, z, effects in zip(rows.model.random, rows.matrices.z, self.effects, strict=False):
            eta += random * (z * effects[rows.groups[term.group].codes]).sum(axis=1)
        return eta

    def residuals(self, kind: str, *, random: bool) -> Array:
        family, rows = self.family, self.rows
        mean = family.mean(self.eta(random=random))
        return family.residuals(kind, rows.y, mean, rows.prior, family.excess)


def working_fit(findings: Findings, outcome: str | None) -> MixedFit:
    """Give the full fit that the tests' working covariance has."""
    fit, overview = _in_hand(findings, outcome), findings.overview
    components = fit.fits.components
    if not (fit.has_likelihood or (components and np.isfinite(components.variance[0]))):
        raise ClipError("No random effects were fitted here. See tidy(), or mixed_model().")
    if components is None or overview.first_stage or overview.options.known is not None:
        raise ClipError("No mixed model was fitted here. See tidy(), or mixed_model().")
    return fit


def mixed_fit(
    findings: Findings, outcome: str | None, notes: Notes, *, reml: bool | None = None
) -> MixedFit:
    """Fit what lmer or glmer would, whatever the working covariance; by the fit's own `reml`."""
    overview, options = findings.overview, findings.overview.options
    if overview.first_stage is not None:
        raise ClipError(f"flip2sss has no mixed model. Use {one_stage_call(overview.family)}.")
    fit, family = _in_hand(findings, outcome), overview.family
    reml = family.is_linear and (options.reml if reml is None else reml)
    if not (family.is_linear and options.working is RandomEffects and reml == options.reml):
        rows, asked = fit.rows, WorkingOptions(RandomEffects, reml=reml, family=family)
        (batch,) = Reader(rows.study(rows.y[:, None]), asked, Notes()).read(silent)
        if not family.is_linear:  # only a start is wanted
            batch = replace(batch, working=batch.working.without_bars() or batch.working)
        (fits,) = fit_hypotheses([], [batch], "auto", tests=False)[1].full
        laplace = None if family.is_linear else fit_laplace(rows, fits, family)
        fit = replace(fit, fits=laplace.fits if laplace else fits, reml=reml, laplace=laplace)
    if not fit.components.converged[0]:
        notes.warn(
            f"The mixed model of {overview.outcomes[fit.outcome]} did not converge, so its values "
            "are not those of a maximum. Use fewer random slopes. The tests do not depend on it."
        )
    return fit


def _in_hand(findings: Findings, outcome: str | None) -> MixedFit:
    fits, row = full_fit(findings, outcome)
    one, index = slice(row, row + 1), int(fits.outcomes[row])
    alone = take_fits(
        fits,
        one,
        components=fits.components and fits.components.take(one),
        mean_fit=fits.mean_fit and take_fits(fits.mean_fit, one),
    )
    rows = OutcomeRows.of(findings, fits.batch.model, index)
    return MixedFit(index, rows, alone, findings.overview.options.reml)
