"""Confidence limits for a result's terms, each by itself or for a whole family at once."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ...inference.intervals import Rivals, invert
from ...inference.statistic import SignedStatistic, orient
from ...tools.arrays import Array
from ...tools.progress import portion
from ..run import Findings
from .refitted_limits import refitted_limits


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
    terms = range(len(table.names))
    chosen = np.arange(table.rows.shape[1]) if outcomes is None else outcomes
    limits = np.full((2, *table.rows.shape), np.nan)
    shared = _rivals(findings, terms) if simultaneous and functions.family is None else None
    with findings.progress("confint") as advance:
        for term in (wanted := terms if only is None else [only]):
            rivals = shared or (_rivals(findings, [term]) if simultaneous else None)
            best_other = partial(rivals.best_other, term) if rivals else None
            scored, share = table.hypotheses[term], portion(advance, 1 / len(wanted))
            statistic, nulls = _held(findings, term, chosen)
            found = chosen[:0] if statistic is None else statistic.scores.outcomes
            if not findings.overview.options.family.is_linear:
                found = np.union1d(found, chosen[table.rows[term, chosen] >= 0])
                limits[:, term, found] = refitted_limits(
                    findings.tester, scored, found, alpha, best_other, share
                )
            elif statistic is not None:
                limits[:, term, found] = nulls[found] + invert(
                    statistic, alpha, table.alternative, best_other, share
                )
    limits[:, functions.is_fixed] = 0
    return functions.scale.limits(limits + functions.offsets, findings.linear_estimate)


def _held(findings: Findings, term: int, outcomes: Array) -> tuple[SignedStatistic | None, Array]:
    """Give the statistic that intervals start from, and its null values.

    That is the test's own, or the one at the estimates where its null is of no interest, as a mean
    of 0 is, or its weights cannot be held: they depend on the mean, or an effect can pass for the
    variance of a factor that is not flipped.
    """
    scored, tester = findings.table.hypotheses[term], findings.tester
    is_refitted = (
        findings.functions.kind == "means" or not findings.overview.options.family.is_linear
    )
    is_refitted |= any(batch.has_unflipped_effects for batch in tester.batches)
    if is_refitted and any(batch.working.depends_on_null for batch in tester.batches):
        outcomes = outcomes[np.isfinite(scored.estimate[outcomes])]
        return tester.retest(scored, outcomes, scored.estimate[outcomes]), scored.estimate
    rows = findings.table.rows[term, outcomes]
    if scored.scores is None or not (rows >= 0).any():
        return None, scored.nulls
    scores = (
        scored.scores if len(rows) == len(scored.nulls) else scored.scores.take(rows[rows >= 0])
    )
    return scored.score.statistic(scores, tester.flips), scored.nulls


def _rivals(findings: Findings, terms: Iterable[int]) -> Rivals | None:
    """Gather the flips of all the tests in some terms, with each null at its estimate."""
    rivals, everything = Rivals(len(findings.tester.flips)), np.arange(findings.table.rows.shape[1])
    for term in terms:
        if statistic := _held(findings, term, everything)[0]:
            for rows in statistic.blocks():
                values = orient(statistic.at_estimates(rows), findings.table.alternative)
                rivals.add(term, statistic.scores.outcomes[rows], values)
    return rivals if np.isfinite(rivals.second).all() else None  # a single test has none
