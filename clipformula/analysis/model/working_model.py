"""The full mixed fit of one outcome, in lme4's terms."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...covariance.working import Components
from ...errors import ClipError
from ...expressions.labels import make_unique
from ...fitting.batch import Batch, ScaledTerm
from ...fitting.records import FullFits
from ...tools.arrays import Array, transpose
from ..run import Findings
from .predictions import full_fit, own_rows, predicted_effects


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The full model of one outcome. The tests use fits under each null, not this one.

    Attributes
    ----------
    criterion : float
        The REML criterion, or the deviance if ``reml=False``. A generalised model has no
        likelihood here, so NaN.
    fixef : pandas.Series
        The fixed effects; NaN where the outcome's rows cannot estimate one.
    varcorr : pandas.DataFrame
        ``grp, var1, var2, vcov, sdcor``, as R's ``as.data.frame(VarCorr(fit))``. For a
        generalised model they are the working response's, and ``Residual`` is its dispersion.
    singular : bool
        Whether the random effects' covariance is on the boundary. Such a fit is usable.
    converged : bool
        If False, the other values are those of independence.
    messages : tuple of str
        With ``engine="lme4"``, what lme4 said about this outcome's full and null fits.
    ranef, coef : dict of pandas.DataFrame
        By grouping factor: each level's predicted effects, and those plus the fixed effects.
    sigma, loglik, aic, bic : float
        As lme4 gives them; under REML, from the REML criterion.
    icc : float
        The random effects' share of the variance that the fixed effects leave.
    r2 : dict
        Nakagawa's ``"marginal"`` and ``"conditional"`` R2. For a generalised model, these last
        are all NaN or empty but `sigma`.
    """

    criterion: float
    fixef: pd.Series
    varcorr: pd.DataFrame
    singular: bool
    converged: bool
    messages: tuple[str, ...]
    ranef: dict[str, pd.DataFrame]
    coef: dict[str, pd.DataFrame]
    sigma: float
    loglik: float
    aic: float
    bic: float
    icc: float
    r2: dict[str, float]


def term_covariances(
    batch: Batch, components: Components
) -> Iterator[tuple[str, Sequence[str], Array]]:
    """Yield each term's group, columns and covariances (fits, q, q), in lme4's order and names."""
    terms: list[ScaledTerm] = list(batch.random)
    if any(a.n_levels < b.n_levels for a, b in itertools.pairwise(terms)):
        terms = sorted(terms, key=lambda term: term.n_levels)[::-1]
    for group, term in zip(make_unique([term.term.group for term in terms]), terms, strict=True):
        columns = term.block.columns if term.block is not None else slice(0)
        root = term.scaling @ components.root[:, columns, columns]
        yield (
            group,
            term.term.layout.names,
            components.variance[:, None, None] * root @ transpose(root),
        )


def correlations(covariances: Array) -> Array:
    deviations = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(covariances / deviations[..., :, None] / deviations[..., None, :], -1, 1)


def working_model(findings: Findings, outcome: str | None) -> WorkingModel:
    overview = findings.overview
    found = full_fit(findings, outcome)
    index = int(found[0].outcomes[found[1]])
    if found[0].mean_fit is not None and not (
        found[0].components and np.isfinite(found[0].components.variance[found[1]])
    ):
        raise ClipError("No random effects were fitted here. The estimates are in tidy().")
    if found[0].components is None or overview.first_stage or overview.options.known is not None:
        raise ClipError("No mixed model was fitted here. The estimates are in tidy().")
    messages = [f"{label}: {said}" for label, said in findings.fits.messages.get(index, [])]
    return _describe(findings, *found, messages)


def _describe(
    findings: Findings, fits: FullFits, index: int, messages: Sequence[str]
) -> WorkingModel:
    batch, components = fits.batch, fits.components
    assert components is not None
    rows: list[tuple[str, str | None, str | None, float, float]] = []
    for group, names, covariances in term_covariances(batch, components):
        covariance, related = covariances[index], correlations(covariances[index])
        rows += [
            (group, name, None, covariance[i, i], np.sqrt(covariance[i, i]))
            for i, name in enumerate(names)
        ]
        pairs = itertools.combinations(range(len(names)), 2)
        rows += [(group, names[i], names[j], covariance[i, j], related[i, j]) for i, j in pairs]
    variance = components.variance[index]
    rows.append(("Residual", None, None, variance, np.sqrt(variance)))
    fixef = np.full(len(batch.model.kept), np.nan)
    fixef[batch.coordinates.kept] = fits.values(np.eye(len(batch.coordinates.kept)), index)
    fixef[batch.coordinates.aliases.any(axis=1)] = np.nan
    fixed = pd.Series(fixef, index=batch.model.coefficients)
    criterion = float(components.criterion[index] + batch.criterion_shift)
    n_parameters = len(batch.coordinates.kept) + len(rows)
    n_obs = findings.overview.outcome_n_obs[fits.outcomes[index]]
    ranef = _ranef(findings, fits, index) if fits.mean_fit is None else {}
    explained, between = (
        _variances(findings, fits, index) if fits.mean_fit is None else (np.nan, np.nan)
    )
    total = explained + between + variance
    return WorkingModel(
        ranef=ranef,
        coef={group: _plus_fixed(effects, fixed) for group, effects in ranef.items()},
        sigma=float(np.sqrt(variance)),
        loglik=-criterion / 2,
        aic=criterion + 2 * n_parameters,
        bic=float(criterion + np.log(n_obs) * n_parameters),
        icc=float(between / (between + variance)),
        r2={"marginal": float(explained / total), "conditional": float(1 - variance / total)},
        criterion=criterion,
        fixef=fixed,
        varcorr=pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"]),
        singular=bool(components.singular[index]),
        converged=bool(components.converged[index]),
        messages=tuple(messages),
    )


def _ranef(findings: Findings, fits: FullFits, index: int) -> dict[str, pd.DataFrame]:
    groups, tables = findings.overview.rows.groups, defaultdict(list)
    for scaled, effects in zip(
        fits.batch.random, predicted_effects(fits, index, groups), strict=True
    ):
        table = pd.DataFrame(
            effects, list(groups[scaled.term.group].levels), list(scaled.term.layout.names)
        )
        tables[scaled.term.group].append(
            table.iloc[np.unique(scaled.cell_levels)] if scaled.block else table
        )
    return {group: pd.concat(parts, axis=1, join="inner") for group, parts in tables.items()}


def _plus_fixed(effects: pd.DataFrame, fixed: pd.Series) -> pd.DataFrame:
    """As in lme4, effects that have no fixed counterpart come first."""
    summed = effects.T.groupby(level=0, sort=False).sum().T
    names = [*(name for name in summed if name not in fixed.index), *fixed.index]
    return summed.reindex(columns=names, fill_value=0.0) + fixed.reindex(names, fill_value=0.0)


def _variances(findings: Findings, fits: FullFits, index: int) -> tuple[float, float]:
    """Give the variance of the fixed part, and the mean variance of the random part, over rows."""
    batch, record = fits.batch, findings.overview.rows
    assert fits.components is not None
    rows = own_rows(findings, batch.model, bool(batch.random))
    present = np.ones(len(rows.x), dtype=bool)
    if record.observed is not None and len(record.responses) == len(findings.overview.outcomes):
        present = ~np.isnan(record.observed[batch.model.data_rows[:, 0], fits.outcomes[index]])
    fixed = fits.values(rows.x[present][:, batch.coordinates.kept], index)
    between = 0.0
    for scaled, z in zip(batch.random, rows.z, strict=True):
        columns = scaled.block.columns if scaled.block else slice(0)
        root = scaled.scaling @ fits.components.root[index, columns, columns]
        between += np.square(z[present] @ root).sum(axis=1).mean()
    return float(fixed.var(ddof=1)), float(between * fits.components.variance[index])
