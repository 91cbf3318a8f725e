"""Confidence limits for a result's terms, each by itself or for a whole family at once."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import Notes, listing
from ..inference.intervals import Rivals, at_estimates, invert
from ..inference.statistic import Statistic, orient
from ..progress import portion
from .refit_intervals import refitted_limits
from .run import Findings


def confidence_limits(
    findings: Findings,
    alpha: float,
    *,
    simultaneous: bool,
    only: int | None = None,
    outcomes: Array | None = None,
) -> Array:
    """Give the limits (2, terms, outcomes), on the terms' scale: all, or of `only` one term and
    some `outcomes`.
    """
    table, functions = findings.table, findings.functions
    terms = list(range(len(table.names)))
    wanted = terms if only is None else [only]
    chosen = np.arange(table.rows.shape[1]) if outcomes is None else outcomes
    limits = np.full((2, *table.rows.shape), np.nan)
    shared = _rivals(findings, terms) if simultaneous and functions.family is None else None
    with findings.progress("confint") as advance:
        for term in wanted:
            rivals = shared or (_rivals(findings, [term]) if simultaneous else None)
            best_other = partial(rivals.best_other, term) if rivals else None
            scored, share = table.hypotheses[term], portion(advance, 1 / len(wanted))
            if not findings.overview.working.family.is_linear:
                ran = table.rows[term, chosen] >= 0
                others = (
                    own.scores.outcomes for own in _at_estimates(findings, term, chosen[~ran])
                )
                own = np.concatenate([chosen[ran], *others])
                limits[:, term, own] = refitted_limits(
                    findings.tester, scored, own, alpha, best_other, share
                )
                continue
            nulls = scored.estimate if _holds_full_model(findings) else scored.nulls
            for statistic in _held(findings, term, chosen):
                own = statistic.scores.outcomes
                limits[:, term, own] = nulls[own] + invert(
                    statistic,
                    alpha,
                    alternative=table.alternative,
                    best_other=best_other,
                    advance=portion(share, len(own) / len(chosen)),
                )
    limits[:, functions.is_fixed] = 0
    return functions.scale.limits(limits + functions.offsets, findings.linear_estimate)


def _holds_full_model(findings: Findings) -> bool:
    """A mean of 0 is no null of interest, so its interval takes no weights from that fit."""
    depend_on_null = any(batch.working.depends_on_null for batch in findings.tester.batches)
    return findings.functions.kind == "means" and depend_on_null


def _held(findings: Findings, term: int, outcomes: Array) -> list[Statistic]:
    """Give the statistics whose weights a linear model's intervals hold."""
    if _holds_full_model(findings):
        return _at_estimates(findings, term, outcomes)
    rows = findings.table.rows[term, outcomes]
    if not (rows >= 0).any():
        return []
    whole = findings.table.statistics[term]
    if len(outcomes) == findings.table.rows.shape[1]:
        return [whole]
    return [type(whole)(whole.scores.take(rows[rows >= 0]), whole.flips)]


def _at_estimates(findings: Findings, term: int, outcomes: Array) -> list[Statistic]:
    scored = findings.table.hypotheses[term]
    outcomes = outcomes[np.isfinite(scored.estimate[outcomes])]
    return list(findings.tester.retest(scored, outcomes, scored.estimate[outcomes]))


def _rivals(findings: Findings, terms: list[int]) -> Rivals | None:
    """Gather the flips of all the tests in some terms, with each null at its estimate."""
    rivals, everything = Rivals(len(findings.tester.flips)), np.arange(findings.table.rows.shape[1])
    source = _held if findings.overview.working.family.is_linear else _at_estimates
    for term in terms:
        for statistic in source(findings, term, everything):
            for rows in statistic.blocks():
                values = orient(at_estimates(statistic, rows), findings.table.alternative)
                rivals.add(term, statistic.scores.outcomes[rows], values)
    return rivals if np.isfinite(rivals.second).all() else None  # a single test has none


def check_limits(findings: Findings, limits: Array, notes: Notes) -> None:
    lacking = (np.isnan(limits).any(axis=0) & (findings.table.rows >= 0)).any(axis=1)
    if lacking.any():
        notes.warn(
            "Under separation the test can reject every finite value, so a limit is NaN for "
            f"{listing(np.array(findings.table.names)[lacking])}. Report the p-value and the "
            "counts."
        )
