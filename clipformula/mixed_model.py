"""One outcome's mixed model, in lme4's terms."""

from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from .analysis.model import quantities
from .analysis.model.mixed_fit import MixedFit
from .analysis.model.predictions import new_rows
from .argument_types import Data
from .data.frame import Frame
from .errors import ClipError, choose, noting, switch
from .r_habits import methods_naming_counterparts
from .report.document import Summary
from .report.model_summary import summarise_model
from .tools.arrays import Array

_NO_LIKELIHOOD = "Under family= the working model has no {}. mixed_model() has glmer's."


class _NoSuchEffects(ClipError, KeyError):
    pass


class _NoEffects(dict[str, pd.DataFrame]):
    def __missing__(self, key: str) -> NoReturn:
        raise _NoSuchEffects(_NO_LIKELIHOOD.format("predicted effects"))


@methods_naming_counterparts
class MixedModel:
    """What `ClipResult.mixed_model` and `ClipResult.working_model` give. It prints as in lme4.

    Everything here rests on the model being right. The tests do not.
    """

    def __init__(self, fit: MixedFit) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def fixef(self) -> pd.Series:
        """The fixed effects; NaN where the outcome's rows cannot estimate one."""
        return quantities.by_coefficient(self._fit, self._fit.beta)

    @property
    def std_error(self) -> pd.Series:
        """The model's own standard errors of `fixef`."""
        return quantities.by_coefficient(self._fit, np.sqrt(np.diag(self._fit.covariance)))

    @property
    def varcorr(self) -> pd.DataFrame:
        """``grp, var1, var2, vcov, sdcor``, as R's ``as.data.frame(VarCorr(fit))``."""
        return quantities.variance_table(self._fit)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """Each level's predicted effects, by grouping factor."""
        return quantities.effects_by_group(self._fit) if self._fit.has_likelihood else _NoEffects()

    @property
    def coef(self) -> dict[str, pd.DataFrame]:
        """`ranef` plus the fixed effects."""
        found = {k: quantities.plus_fixed(effects, self.fixef) for k, effects in self.ranef.items()}
        return found if self._fit.has_likelihood else _NoEffects()

    @property
    def sigma(self) -> float:
        """The residual standard deviation, or the root of the dispersion."""
        return float(np.sqrt(self._fit.components.variance[0]))

    @property
    def theta(self) -> float | None:
        """The negative binomial's theta."""
        mean_fit, family = self._fit.fits.mean_fit, self._fit.family
        return float(mean_fit.theta[0]) if mean_fit and family.estimates_theta else family.theta

    @property
    def criterion(self) -> float:
        """The REML criterion, or else -2 times the log-likelihood."""
        return self._of_likelihood(self._fit.criterion)

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted under REML."""
        return -self.criterion / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion; as in lme4, under REML it comes from the REML criterion."""
        return self._of_likelihood(self._fit.information_criteria[0])

    @property
    def bic(self) -> float:
        """Schwarz's criterion, likewise."""
        return self._of_likelihood(self._fit.information_criteria[1])

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed effects leave."""
        _, between, rest = quantities.variance_parts(self._fit)
        return self._of_likelihood(between / (between + rest))

    @property
    def r2(self) -> dict[str, float]:
        """Nakagawa's ``"marginal"`` and ``"conditional"`` R2, on the link scale."""
        parts = quantities.variance_parts(self._fit)
        shares = map(self._of_likelihood, np.cumsum(parts[:2]) / parts.sum())
        return dict(zip(("marginal", "conditional"), shares, strict=True))

    @property
    def overdispersion(self) -> float:
        """The squared Pearson residuals' sum, over the residual degrees of freedom."""
        fit = self._conditional()
        squares = np.square(fit.residuals("pearson", random=True)).sum()
        return float(squares / df) if (df := fit.n_obs - fit.n_parameters) > 0 else np.nan

    @property
    def vif(self) -> pd.Series:
        """Each term's generalised variance inflation factor, as in ``car::vif``."""
        return quantities.inflation_factors(self._fit)

    @property
    def singular(self) -> bool:
        """Whether the random effects' covariance is on the boundary. Such a fit is usable."""
        return bool(self._fit.components.singular[0])

    @property
    def converged(self) -> bool:
        """Whether a maximum was found. If not, a linear model is that of independence."""
        return bool(self._fit.components.converged[0])

    @property
    def messages(self) -> tuple[str, ...]:
        """With ``engine="lme4"``, what lme4 said about this outcome's full and null fits."""
        said = self._fit.rows.findings.fits.messages.get(self._fit.outcome, [])
        return tuple(f"{label}: {message}" for label, message in said)

    def summary(self) -> Summary:
        """Make lme4's report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> "REML criterion at convergence: 1743.6" in str(sleep.mixed_model().summary())
        True
        """
        return summarise_model(self._fit)

    def vcov(self) -> pd.DataFrame:
        """Give the model's own covariance of `fixef`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> sleep.mixed_model().vcov().round(2).to_numpy().tolist()
        [[46.57, -1.45], [-1.45, 2.39]]
        """
        names = self.fixef.index[self._fit.fits.batch.coordinates.kept]
        known = self.fixef.dropna().index
        table = pd.DataFrame(self._fit.covariance, names, names).loc[known, known]
        return table.reindex(index=self.fixef.index, columns=self.fixef.index)

    def predict(
        self,
        newdata: Data | None = None,
        random: bool = True,
        *,
        type: Literal["link", "response"] = "link",
    ) -> pd.Series:
        """Predict, given the random effects.

        Parameters
        ----------
        newdata : data frame, optional
            By default the fit's own rows, with NaN for those that were dropped.
        random : bool
            Whether to add the predicted random effects. False is R's ``re.form = NA``.
        type : {"link", "response"}

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> sleep.mixed_model().predict({"Days": [0, 10]}, random=False).round().tolist()
        [251.0, 356.0]
        """
        fit, random = self._conditional(), switch("random", random)
        if newdata is None:
            eta = self._on_the_data(fit.eta(random=random))
        else:
            frame, values = Frame(newdata), np.empty(0)
            if frame.n_rows:
                rows = new_rows(fit.rows.findings, fit.rows.model, frame, random)
                values = rows.predict(fit.fits, 0, fit.rows.groups, fit.effects)
            eta = pd.Series(values, frame.index)
        if choose("type", type, ["link", "response"]) == "link":
            return eta
        return pd.Series(fit.family.mean(eta.to_numpy()), eta.index)

    def fitted(self, *, random: bool = True) -> pd.Series:
        """Give the fitted means, as ``predict(type="response")`` does.

        Parameters
        ----------
        random : bool
            As in `predict`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> sleep.mixed_model().fitted()[:2].round(1).tolist()
        [253.7, 273.3]
        """
        return self.predict(None, random, type="response")

    def residuals(
        self, type: Literal["response", "pearson", "deviance"] | None = None, *, random: bool = True
    ) -> pd.Series:
        """Give the residuals from `fitted`.

        Parameters
        ----------
        type : {"response", "pearson", "deviance"}, optional
            As in lme4, by default the first for a linear model and the last for others.
        random : bool
            As in `predict`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> sleep.mixed_model().residuals()[:2].round(1).tolist()
        [-4.1, -14.6]
        """
        fit = self._conditional()
        return self._on_the_data(fit.residuals(fit.family.residual_kind(type), random=random))

    def _on_the_data(self, values: Array) -> pd.Series:
        rows = self._fit.rows.checked()
        whole = np.full(len(index := rows.findings.overview.rows.index), np.nan)
        whole[rows.at] = values
        return pd.Series(whole, index)

    def _conditional(self) -> MixedFit:
        if not self._fit.has_likelihood:
            raise ClipError(_NO_LIKELIHOOD.format("conditional values"))
        return self._fit

    def _of_likelihood(self, value: float) -> float:
        if not self._fit.has_likelihood:
            with noting() as notes:
                notes.warn(_NO_LIKELIHOOD.format("likelihood, so this is NaN"))
        return float(value)
