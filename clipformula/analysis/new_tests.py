"""Later questions that need new null fits: terms, model comparisons, contrasts and means."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..argument_types import Hypotheses, Null
from ..design.model_frame import ModelTerms
from ..errors import ClipError, Notes, choose
from ..expressions.values import Numeric
from ..families import ResponseFamily
from ..hypotheses.coefficients import coefficient_names, term_hypotheses
from ..hypotheses.comparisons import (
    joint,
    lacking_rows,
    model_matrix,
    offset_of,
    type_two_rows,
    updated,
)
from ..hypotheses.contrasts import read_contrasts
from ..hypotheses.hypothesis import Hypothesis, single
from ..hypotheses.marginal_means import Cell, Means, marginal_means
from ..hypotheses.nulls import read_nulls
from ..progress import portion
from .design_checks import note_coding_dependence
from .neighbourhood_tests import enhanced
from .run import Findings
from .scale import Scale
from .test_table import TestTable


def test_terms(findings: Findings, kind: object, notes: Notes) -> TestTable:
    """Test each term given all the others or, for type 2, given those that do not contain it."""
    if kind not in (2, 3, "2", "3", "II", "III"):
        raise ClipError(f"type={kind!r} is not known. Use 2 or 3.")
    models = findings.tester.models
    hypotheses = term_hypotheses(models, findings.nulls)
    if kind in (3, "3", "III"):
        note_coding_dependence(models, [each.name for each in hypotheses], notes)
        return _test_jointly(findings, hypotheses, notes)
    if any(values.any() for values in findings.nulls.values()):
        raise ClipError("A type II test asks whether a term is 0. Fit again without null=.")
    weights = findings.overview.rows.weights
    own_weights = [None if weights is None else weights[model.data_rows[:, 0]] for model in models]
    hypotheses = [
        joint(
            each.name,
            [(m, type_two_rows(each.name, m, w)) for m, w in zip(models, own_weights, strict=True)],
            each.n_outcomes,
        )
        for each in hypotheses
    ]
    return _test_jointly(findings, hypotheses, notes)


def _test_jointly(findings: Findings, hypotheses: Sequence[Hypothesis], notes: Notes) -> TestTable:
    with findings.progress("anova") as advance:
        table = findings.tester.test_terms(hypotheses, notes, advance)
    neighbours = findings.table.neighbours
    return table if neighbours is None else enhanced(findings, table, neighbours, "term")


def compare(findings: Findings, other: Findings | str, notes: Notes) -> tuple[Findings, TestTable]:
    """Test what the smaller of two models lacks, in the larger one, whose findings come back."""
    if len(findings.overview.formulas) > 1:
        raise ClipError("This fit has several formulas. Compare the fits of one formula at a time.")
    if isinstance(other, str):
        smaller = [
            updated(other, findings.overview.formulas[0], model) for model in findings.tester.models
        ]
    else:
        _check_comparable(findings, other)
        if len(other.tester.models[0].kept) > len(findings.tester.models[0].kept):
            findings, other = other, findings
        smaller = [
            (model_matrix(own), own.layout.term_names) for own in _matching_models(findings, other)
        ]
    models = findings.tester.models
    rows = [
        lacking_rows(model_matrix(model), x) for model, (x, _) in zip(models, smaller, strict=True)
    ]
    if any(own is None for own in rows):
        raise ClipError(
            "Neither model is nested in the other: each has a fixed effect that the other lacks. "
            "Compare each with one that has both, or compare working_model().aic of fits with "
            "reml=False."
        )
    rows = [own if own is not None and len(own) else None for own in rows]
    if all(own is None for own in rows):
        raise ClipError(
            "The two models have the same fixed effects, so there is nothing to test. If they "
            "differ in the random part: the tests are valid with either, which only changes their "
            "power. To choose one, compare working_model().aic."
        )
    kept = {frozenset(name.split(":")) for name in smaller[0][1]}
    lacking = [
        name for name in models[0].layout.term_names if frozenset(name.split(":")) not in kept
    ]
    hypothesis = joint(
        " + ".join(lacking), list(zip(models, rows, strict=True)), len(findings.tester.outcomes)
    )
    return findings, _test_jointly(findings, [hypothesis], notes)


def _check_comparable(first: Findings, second: Findings) -> None:
    ours, theirs = first.overview, second.overview
    if (
        not np.array_equal(ours.outcome_n_obs, theirs.outcome_n_obs)
        and ours.outcomes == theirs.outcomes
    ):
        raise ClipError(
            f"The models were fitted to different rows ({ours.n_obs} and {theirs.n_obs}), as "
            "happens "
            'when a predictor has missing values. Pass a formula, as in anova(". ~ . - x").'
        )
    if (ours.family, ours.first_stage) != (theirs.family, theirs.first_stage):
        raise ClipError("The models have different families, so neither is nested in the other.")
    sizes = np.zeros((2, max(len(ours.outcomes), len(theirs.outcomes))))
    for own, findings in zip(sizes, (first, second), strict=True):
        for batch in findings.tester.batches if ours.first_stage is None else ():
            own[batch.outcomes] = batch.size
    if (
        ours.outcomes != theirs.outcomes
        or len(theirs.formulas) > 1
        or not np.allclose(sizes[0], sizes[1], 1e-6, 0)
    ):
        raise ClipError(
            "The models differ in their outcomes, rows, weights or offsets, so neither is nested "
            "in "
            "the other. Fit both to the same data."
        )


def _matching_models(larger: Findings, smaller: Findings) -> list[ModelTerms]:
    """Give, for each of the larger fit's models, the smaller one's on the same rows."""
    by_outcome = {
        k: model for model, outcomes in smaller.tester.outcomes_by_model for k in outcomes.tolist()
    }
    matched = []
    for model, outcomes in larger.tester.outcomes_by_model:
        own = by_outcome[int(outcomes[0])]
        if not np.array_equal(own.data_rows[:, 0], model.data_rows[:, 0]):
            raise ClipError(
                'The models were fitted to different rows. Pass a formula, as in anova(". ~ . - '
                'x").'
            )
        if not np.allclose(offset_of(own), offset_of(model)):
            raise ClipError(
                "The two models have different offsets, so neither is nested in the other."
            )
        matched.append(own)
    return matched


def test_contrasts(
    findings: Findings, notes: Notes, *, given: Hypotheses | None, pairwise: str | None, null: Null
) -> Findings:
    """Test the `given` contrasts, or all of a factor's, under one max-T."""
    tester = findings.tester
    if (given is None) == (pairwise is None):
        raise ClipError('Pass either hypotheses, as in "condB - condC", or pairwise="cond".')
    if pairwise is not None:
        notes.add(f"These are differences between marginal means of {pairwise}.")
        cells = _means(findings, pairwise, notes).pairs()
        return _test_cells(findings, [replace(cell, labels={}) for cell in cells], notes, null=null)
    rows, written = read_contrasts(given, coefficient_names(tester.models))
    hypotheses = [
        single(name, rows[name], values + written[name])
        for name, values in read_nulls(null, list(rows), tester.outcomes).items()
    ]
    return _test_together(findings, hypotheses, notes)


def _test_together(findings: Findings, hypotheses: Sequence[Hypothesis], notes: Notes) -> Findings:
    with findings.progress("contrast") as advance:
        table, fits = findings.tester.test_signed(hypotheses, notes, portion(advance, 0.5))
        table = table.adjusted("maxT", None, portion(advance, 0.5))
    all_notes = tuple(dict.fromkeys([*findings.notes, *notes.messages]))
    return replace(
        findings, table=table, fits=fits, notes=all_notes, caption="Contrasts", origin=findings
    )


def _means(
    findings: Findings, specs: object, notes: Notes, at: Any = None, trend: str | None = None
) -> Means:
    counts, means = (
        findings.overview.outcome_n_obs,
        marginal_means(specs, findings.tester.models, notes, at=at, trend=trend),
    )
    for model, outcomes in findings.tester.outcomes_by_model:
        has_numbers = any(isinstance(own, Numeric) for own in model.inputs.columns.values())
        if has_numbers and (counts[outcomes] < len(model.inputs.used)).any():
            notes.add(
                "Some outcomes lack rows that others have. All share one grid, whose means are "
                "over "
                "the rows of them all; choose the values with at= to make it your own."
            )
    return means


def _test_cells(
    findings: Findings,
    cells: Sequence[Cell],
    notes: Notes,
    *,
    null: Null = 0.0,
    link: ResponseFamily | None = None,
) -> Findings:
    outcomes = {id(model): own for model, own in findings.tester.outcomes_by_model}
    offsets = np.zeros((len(cells), len(findings.tester.outcomes)))
    for row, cell in zip(offsets, cells, strict=True):
        for model, _, offset in cell.stated:
            row[outcomes[id(model)]] = np.nan_to_num(offset)
    nulls = read_nulls(null, [cell.name for cell in cells], findings.tester.outcomes)
    hypotheses = [
        single(cell.name, cell.rows, nulls[cell.name] - own)
        for cell, own in zip(cells, offsets, strict=True)
    ]
    tested = _test_together(findings, hypotheses, notes)
    labels = {name: [cell.labels[name] for cell in cells] for name in cells[0].labels}
    return replace(tested, table=replace(tested.table, scale=Scale(offsets, link), labels=labels))


def test_means(
    findings: Findings,
    specs: object,
    notes: Notes,
    *,
    at: Any,
    trend: str | None = None,
    scale: str = "link",
) -> Findings:
    """Test marginal means, or their slopes along `trend`, against 0 on the scale of the link."""
    family, link = findings.overview.family, None
    if choose("type", scale, ["link", "response"]) == "response":
        if family.is_linear and any(
            re.match(r"(cbind\(.*)?\b(log\w*|sqrt)\(.*~", f) for f in findings.overview.formulas
        ):
            raise ClipError(
                'type="response" undoes a link, not a transformation in the formula. For log(y), '
                "use tidy(exponentiate=True)."
            )
        link = None if family.is_linear else family
    means = _means(findings, specs, notes, at, trend)
    caption = "Marginal means" if trend is None else f"Slopes along {trend}"
    if not family.is_linear:
        caption += ", on the response scale" if link else f", on the {family.link} scale"
    return replace(
        _test_cells(findings, means.cells, notes, link=link), caption=caption, means=means
    )


def test_pairs(findings: Findings, notes: Notes) -> Findings:
    if findings.means is None or findings.origin is None:
        raise ClipError(
            'pairs() compares means or slopes. Call it as in fit.emmeans("~ a").pairs().'
        )
    link = findings.table.scale.link
    ratios = link is not None and link.link in ("log", "logit")
    start = replace(findings.origin, notes=findings.notes)
    tested = _test_cells(
        start,
        findings.means.pairs(),
        notes,
        link=ResponseFamily("poisson", "log") if ratios else None,
    )
    caption = "Differences" if link is None else f"Differences, on the {link.link} scale"
    if link is not None and ratios:
        caption = "Odds ratios" if link.link == "logit" else "Ratios"
    return replace(tested, caption=caption, origin=findings.origin)
