"""The full mixed fit of one outcome, in lme4's terms."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array, transpose
from ..covariance.moments import Components
from ..errors import ClipError
from ..expressions.labels import make_unique
from ..fitting.batch import Batch, ScaledTerm
from ..fitting.records import FullFits
from .overview import outcome_index
from .run import Findings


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
    """

    criterion: float
    fixef: pd.Series
    varcorr: pd.DataFrame
    singular: bool
    converged: bool
    messages: tuple[str, ...]


def term_covariances(
    batch: Batch, components: Components
) -> Iterator[tuple[str, Sequence[str], Array]]:
    """Yield each term's group, columns and covariances (fits, q, q), in lme4's order and names."""
    terms: list[ScaledTerm] = list(batch.random)
    if any(a.n_levels < b.n_levels for a, b in itertools.pairwise(terms)):
        terms = sorted(terms, key=lambda term: term.n_levels)[::-1]
    for group, term in zip(make_unique([term.term.group for term in terms]), terms, strict=True):
        own = term.block.columns if term.block is not None else slice(0)
        root = term.scaling @ components.root[:, own, own]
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
    index = outcome_index(overview.grid, outcome)
    if (found := findings.fits.find(index)) is None:
        raise ClipError(f"{overview.outcomes[index]} was not fitted. The summary says why.")
    if found[0].mean_fit is not None and not (
        found[0].components and np.isfinite(found[0].components.variance[found[1]])
    ):
        raise ClipError("No random effects were fitted here. The estimates are in tidy().")
    if found[0].components is None or overview.first_stage or overview.working.kind == "known":
        raise ClipError("No mixed model was fitted here. The estimates are in tidy().")
    messages = [f"{label}: {said}" for label, said in findings.fits.messages.get(index, [])]
    return _describe(*found, messages)


def _describe(fits: FullFits, index: int, messages: Sequence[str]) -> WorkingModel:
    batch, components = fits.batch, fits.components
    assert components is not None
    rows: list[tuple[str, str | None, str | None, float, float]] = []
    for group, names, covariances in term_covariances(batch, components):
        own, related = covariances[index], correlations(covariances[index])
        rows += [(group, name, None, own[i, i], np.sqrt(own[i, i])) for i, name in enumerate(names)]
        pairs = itertools.combinations(range(len(names)), 2)
        rows += [(group, names[i], names[j], own[i, j], related[i, j]) for i, j in pairs]
    variance = components.variance[index]
    rows.append(("Residual", None, None, variance, np.sqrt(variance)))
    fixef = np.full(len(batch.model.kept), np.nan)
    fixef[batch.coordinates.kept] = fits.coefficients[index]
    fixef[batch.coordinates.aliases.any(axis=1)] = np.nan
    return WorkingModel(
        criterion=float(components.criterion[index] + batch.criterion_shift),
        fixef=pd.Series(fixef, index=batch.model.coefficients),
        varcorr=pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"]),
        singular=bool(components.singular[index]),
        converged=bool(components.converged[index]),
        messages=tuple(messages),
    )
