"""What lme4, performance and car report of a mixed fit."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...covariance.working import Components
from ...expressions.labels import make_unique
from ...fitting.batch import Batch, ScaledTerm
from ...tools.arrays import Array, transpose
from .mixed_fit import MixedFit

_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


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


def variance_table(fit: MixedFit) -> pd.DataFrame:
    rows: list[tuple[str, str | None, str | None, float, float]] = []
    for group, names, (covariance,) in term_covariances(fit.fits.batch, fit.components):
        related, variances = correlations(covariance), np.diag(covariance)
        rows += [(group, k, None, v, np.sqrt(v)) for k, v in zip(names, variances, strict=True)]
        pairs = itertools.combinations(range(len(names)), 2)
        rows += [(group, names[i], names[j], covariance[i, j], related[i, j]) for i, j in pairs]
    variance = fit.components.variance[0]
    rows += [("Residual", None, None, variance, np.sqrt(variance))] * fit.has_scale
    return pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"])


def by_coefficient(fit: MixedFit, values: Array) -> pd.Series:
    """Label values of the kept columns; NaN where the outcome's rows cannot estimate one."""
    coordinates, names = fit.fits.batch.coordinates, fit.rows.model.coefficients
    labelled = np.full(len(names), np.nan)
    labelled[coordinates.kept] = values
    return pd.Series(np.where(coordinates.aliases.any(axis=1), np.nan, labelled), names)


def effects_by_group(fit: MixedFit) -> dict[str, pd.DataFrame]:
    tables = defaultdict(list)
    for term, effects in zip(fit.rows.model.random, fit.effects, strict=False):
        factor = fit.rows.groups[term.group]
        table = pd.DataFrame(effects, list(factor.levels), list(term.layout.names))
        tables[term.group].append(table)
    occur = {s.term.group: np.unique(s.cell_levels) for s in fit.fits.batch.random if s.block}
    return {
        group: pd.concat(parts, axis=1).iloc[occur.get(group, slice(None))]
        for group, parts in tables.items()
    }


def plus_fixed(effects: pd.DataFrame, fixed: pd.Series) -> pd.DataFrame:
    """As in lme4, effects that have no fixed counterpart come first."""
    summed = effects.T.groupby(level=0, sort=False).sum().T
    names = [*(name for name in summed if name not in fixed.index), *fixed.index]
    return summed.reindex(columns=names, fill_value=0.0) + fixed.reindex(names, fill_value=0.0)


def variance_parts(fit: MixedFit) -> Array:
    """Give the variances of the fixed part, the random part and the rest, on the link scale.

    The last is Nakagawa, Johnson and Schielzeth's (2017), at the outcome's mean.
    """
    if not fit.has_likelihood:
        return np.full(3, np.nan)
    matrices, family, rest = fit.rows.matrices, fit.family, fit.components.variance[0]
    fixed = matrices.x[:, fit.fits.batch.coordinates.kept] @ fit.beta
    between = sum(
        np.square(z @ root).sum(axis=1).mean()
        for z, root in zip(matrices.z, fit.roots, strict=False)
    )
    if family.of_proportions:
        rest = _LATENT_VARIANCES.get(family.link, np.nan)
    elif not family.is_linear:
        mean = fit.rows.y.mean()
        rest *= family.variance(mean, family.excess) / family.slope(family.eta(mean), mean) ** 2
        rest = np.log1p(rest) if family.link == "log" else rest
    return np.array([fixed.var(ddof=1), between, rest])


def inflation_factors(fit: MixedFit) -> pd.Series:
    """Give each term's generalised variance inflation factor (Fox and Monette 1992)."""
    layout = fit.rows.model.layout
    owners = np.array(layout.owners)[fit.rows.model.kept][fit.fits.batch.coordinates.kept]
    slopes = np.array([bool(layout.terms[owner]) for owner in owners])
    related, owners = correlations(fit.covariance)[np.ix_(slopes, slopes)], owners[slopes]

    def size(columns: Array) -> float:
        return float(np.linalg.slogdet(related[np.ix_(columns, columns)])[1])

    logs = {
        layout.term_names[term]: size(owners == term) + size(owners != term) - size(owners >= 0)
        for term in np.unique(owners)
    }
    return np.exp(pd.Series(logs, dtype=float))
