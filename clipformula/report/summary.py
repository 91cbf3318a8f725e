"""Lay out the lme4-style summary."""

from collections.abc import Sequence

import numpy as np

from ..analysis.overview import Overview
from ..analysis.questions.confidence_limits import confidence_limits
from ..analysis.run import Findings
from ..errors import ClipError, Notes, listing
from ..fitting.options import significance
from ..fitting.records import FullFits
from ..tools.arrays import Array
from . import numbers
from .blocks import Lines, Table
from .document import Summary
from .extents import display_names
from .random_effects import random_effects
from .shared_blocks import (
    describe_adjustment,
    describe_codings,
    describe_counts,
    describe_flips,
    describe_working,
    note_lines,
    results_table,
    shortened,
    strongest,
)
from .tables import exponentiated, tidy_columns
from .windows import window_table

_ATTENUATED = ("logit", "probit", "cloglog", "cauchit")
_OF_MEANS = "Standard errors are cluster-robust, and intervals invert the flip test."
_P_HEADERS = {"two-sided": "Pr(>|T|)", "greater": "Pr(>T)", "less": "Pr(<T)"}


def summarise(
    findings: Findings,
    max_rows: int | None,
    notes: Notes,
    *,
    level: float | None,
    simultaneous: bool,
    exponentiate: bool,
) -> Summary:
    if max_rows is not None and not (isinstance(max_rows, int | np.integer) and max_rows > 0):
        raise ClipError(f"max_rows={max_rows!r} must be a positive integer, or None for all.")
    findings = findings if exponentiate else findings.in_display_units()
    overview, tests, fits = findings.overview, findings.table, findings.fits.full
    are_means = findings.functions.kind == "means"
    level = level or (
        0.95 if findings.functions.kind in ("means", "slopes") or simultaneous else None
    )
    factors = findings.functions.scale.log_factors(notes) if exponentiate else None
    title = "Clusterwise sign-flip score test (clip)"
    if overview.first_stage is not None:
        title = f"Two-stage sign-flip test (flip2sss), {overview.first_stage.name} family"
    formulas = [f"Formula: {shortened(text)}" for text in overview.formulas[:5]]
    if len(overview.formulas) > 5:
        formulas.append(f"and {len(overview.formulas) - 5} more formulas")
    random = random_effects(overview, fits)
    blocks = [
        Lines(
            [
                *_family(overview, fits),
                *formulas,
                f"Working covariance: {describe_working(overview, fits)}",
            ],
            attached=True,
        ),
        *random,
        Lines(_counts(overview, fits), attached=bool(random)),
        *_fixed_effects(findings, max_rows, level, simultaneous, factors),
        Lines(
            [
                *describe_flips(overview, tests.scores, findings.tester.flips),
                *([_OF_MEANS] if are_means else _hypotheses(findings)),
                *describe_codings(findings.tester.models),
            ]
        ),
        *note_lines(findings.notes),
    ]
    return Summary(title, blocks)


def _family(overview: Overview, fits: Sequence[FullFits]) -> list[str]:
    family = overview.options.family
    if family.is_linear:
        return []
    line = f"Family: {family}"
    if family.estimates_theta and fits:
        theta = np.median(np.concatenate([each.mean_fit.theta for each in fits if each.mean_fit]))
        shown = f"{theta:.4g}" if theta < 1e6 else "infinite (no overdispersion)"
        line += (
            f", {'median ' * (len(overview.outcomes) > 1)}theta {shown}, refitted under each null"
        )
    nearer = f"; for the {family.link} they lie nearer 0 than glmer's"
    return [line, f"Estimates are population averages{nearer * (family.link in _ATTENUATED)}."]


def _counts(overview: Overview, fits: Sequence[FullFits]) -> list[str]:
    lines = [describe_counts(overview.n_obs, overview.groups)]
    if len(overview.outcomes) > 1:
        low, high = overview.outcome_n_obs.min(), overview.outcome_n_obs.max()
        each = f"{low}" if low == high else f"{low} to {high}"
        lines.append(f"Number of outcomes: {len(overview.outcomes)}, with {each} obs each")
    singular = [
        outcome
        for each in fits
        if each.components is not None
        for outcome in each.outcomes[each.components.singular]
    ]
    if singular:
        shown = listing(display_names(overview.grid, np.array(singular)), 5)
        where = f" for {shown}" * (len(overview.outcomes) > 1)
        lines.append(f"The fit is singular (on the boundary){where}; the test stays valid.")
    return lines


def _fixed_effects(
    findings: Findings,
    max_rows: int | None,
    level: float | None,
    simultaneous: bool,
    factors: Array | None,
) -> list[Table | Lines]:
    tests, functions = findings.table, findings.functions
    are_tests = functions.kind != "means"
    hypotheses, outcomes, left = strongest(tests, max_rows, are_tests)
    at = (hypotheses, outcomes)
    values, headers = tidy_columns(findings), {"estimate": "Estimate", "std_error": "Std. Error"}
    if level is not None:
        shown, kind = np.unique(outcomes), " joint" * simultaneous
        limits = confidence_limits(
            findings, significance(level), simultaneous=simultaneous, outcomes=shown
        )
        values |= {"lower": limits[0], "upper": limits[1]}
        headers |= {side: f"{100 * level:g}%{kind} {side}" for side in ("lower", "upper")}
    if factors is not None:
        values, headers["estimate"] = exponentiated(values, factors), "exp(Estimate)"
    columns = {header: values[name][at] for name, header in headers.items()}
    described = np.reshape(
        numbers.column(np.concatenate(list(columns.values()))), (len(columns), -1)
    )
    middle = dict(zip(columns, described.tolist(), strict=True))
    if findings.overview.unit and factors is None:
        middle["Unit"] = [findings.overview.units[outcome] for outcome in outcomes]
    if are_tests:
        middle["T value"] = [numbers.fixed(value, 3) for value in tests.observed[at]]
    blocks = results_table(
        findings.overview.grid,
        tests,
        at,
        flips=findings.tester.flips,
        caption=f"{functions.caption}:",
        names=functions.printed_names,
        middle=middle,
        p_header=_P_HEADERS[tests.alternative] if are_tests else None,
    )
    axis = findings.overview.grid.time_axis
    if left and max_rows and axis and level is None and factors is None:
        blocks, left = window_table(findings, axis, max_rows), [""]
    if left:
        found = (
            f"{name}: {(p <= 0.05).sum()} of {(~np.isnan(p)).sum()}"
            for name, p in zip(functions.printed_names, tests.p_adjusted, strict=True)
        )
        rest = f"{left[0]} See all with .tidy() or .summary(max_rows=None).".lstrip()
        counts = [f"Outcomes with Adj. p <= 0.05: {'; '.join(found)}"] * are_tests
        blocks.append(Lines([*counts, rest]))
    return blocks


def _hypotheses(findings: Findings) -> list[str]:
    nulls = dict(zip(findings.functions.printed_names, findings.nulls, strict=True))
    usual = 1 if findings.functions.scale.ratios else 0
    stated = [
        f"{name} = {values[0]:g}" if (values == values[0]).all() else f"{name} by outcome"
        for name, values in nulls.items()
        if not np.allclose(values, usual, 0, 1e-300)
    ]
    rest = f"; {usual} for the rest" * (len(stated) < len(nulls))
    unit, alternative = f" {findings.overview.unit}".rstrip(), findings.table.alternative
    null = f"{listing(stated)}{unit}{rest}" if stated else usual
    unusual = [f"Null value: {null}."] * bool(null)
    unusual += [f"Alternative: {alternative}."] * (alternative != "two-sided")
    return [
        *filter(None, [" ".join(unusual)]),
        "Standard errors are cluster-robust; T is a score statistic, not Estimate / Std. Error.",
        *describe_adjustment(findings.table),
    ]
