"""anova(): tests of a model's terms, of a result's own terms together, and of nested models."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...design.model_frame import ModelTerms
from ...errors import ClipError, Notes
from ...hypotheses.comparisons import lacking_rows, model_matrix, updated
from ...hypotheses.hypothesis import Hypothesis, Statement
from ...hypotheses.terms import term_hypotheses, tested_terms
from ...tools.progress import silent
from ..checks.design import note_coding_dependence
from ..p_values import TestTable
from ..run import Findings
from .neighbourhoods import enhanced
from .new_terms import outcomes_lacking_rows

_TYPES = {"1": "type I", "2": "type II", "3": "as coded"}
_TYPES |= dict(zip(("I", "II", "III"), _TYPES.values(), strict=True))
_GIVEN = {
    "as coded": "each given all the others",
    "balanced": "each given all the others, with equal weights for the levels",
    "type II": "each given those that do not contain it",
    "type I": "each given those before it",
}


@dataclass(frozen=True)
class JointTests:
    """Tests in the model of `findings`. `given` completes their title; `labels` has by-groups."""

    findings: Findings
    table: TestTable
    given: str
    labels: dict[str, list[str]] = field(default_factory=dict)


def test_jointly(
    findings: Findings, other: Findings | str | None, notes: Notes, *, kind: object, balanced: bool
) -> JointTests:
    if (name := _TYPES.get(str(kind))) is None:
        raise ClipError(f"type={kind!r} is not known. Use 1, 2 or 3.")
    if balanced and name != "as coded":
        raise ClipError(f"balanced=True is for type 3; no coding changes {name}. Leave out one.")
    name = "balanced" if balanced else name
    are_fits = all(
        r.functions.kind == "coefficients" for r in (findings, other) if isinstance(r, Findings)
    )
    if are_fits and other is None:
        return _test_terms(findings, name, notes)
    if name != "as coded":
        raise ClipError("type= and balanced= are for the terms of one fit. Leave them out.")
    if other is None:
        return _test_own_terms(findings, notes)
    if not are_fits:
        raise ClipError("anova() compares fits, not their means or contrasts. Pass the fits.")
    larger, hypothesis = lacking_effects(findings, other)
    return JointTests(larger, _test(larger, [hypothesis], notes), "as the smaller model lacks them")


def differ_in_means(findings: Findings, other: Findings | str) -> bool:
    """Tell whether flips can compare them; other results than fits are refused later."""
    results = [each for each in (findings, other) if isinstance(each, Findings)]
    are_fits = all(each.functions.kind == "coefficients" for each in results)
    return not are_fits or bool(lacking_effects(findings, other)[1].statements)


def _test_terms(findings: Findings, kind: str, notes: Notes) -> JointTests:
    models, overview = findings.tester.models, findings.overview
    nulls = dict(zip(findings.functions.names, findings.linear_nulls, strict=True))
    terms, given = tested_terms(models, nulls), _GIVEN[kind]
    if kind == "as coded":
        note_coding_dependence(models, terms, notes)
    elif any(values.any() for values in nulls.values()):
        raise ClipError("This kind of test asks whether a term is 0. Fit again without null=.")
    elif kind == "balanced":
        note_coding_dependence(models, terms, notes, factors_are_centred=True)
    elif (
        kind == "type I"
        and overview.family.is_linear
        and any(b.random for b in findings.tester.batches)
    ):
        kind = "type I by design"
    if kind in ("balanced", "type I by design") and outcomes_lacking_rows(findings):
        notes.add(
            "Some outcomes lack rows that others have. All share the hypotheses of the whole "
            "design."
        )
    return JointTests(
        findings, _test(findings, term_hypotheses(terms, models, nulls, kind), notes), given
    )


def _test_own_terms(findings: Findings, notes: Notes) -> JointTests:
    functions, grid, hypotheses = findings.functions, findings.functions.grid, []
    groups = grid.groups(grid.by)
    for key, terms in groups.items():
        name = grid.within(f"all {functions.kind}", key)
        if (hypothesis := functions.joint(name, terms, findings.linear_nulls)) is None:
            raise ClipError("The null values of these terms contradict each other. Change null=.")
        hypotheses.append(hypothesis)
    if functions.kind != "contrasts":
        notes.add(
            f"The null is that all the {functions.kind} are 0. For equal ones use pairs().anova()."
        )
    table = _test(findings, hypotheses, notes)
    labels = {name: [key[index] for key in groups] for index, name in enumerate(grid.by)}
    return JointTests(findings, table, "all together", labels)


def _test(findings: Findings, hypotheses: Sequence[Hypothesis], notes: Notes) -> TestTable:
    family = findings.functions.family
    with findings.progress("anova") as advance:
        table, _ = findings.tester.test(hypotheses, notes, advance)
    if (neighbours := findings.table.neighbours) is not None:
        return enhanced(findings, table, neighbours, family)
    return table if family == "term" else table.adjusted("maxT", family, silent)


def lacking_effects(findings: Findings, other: Findings | str) -> tuple[Findings, Hypothesis]:
    """State what the smaller of two models lacks, in the larger one, whose findings come back."""
    if len(findings.overview.formulas) > 1:
        raise ClipError("This fit has several formulas. Compare the fits of one formula at a time.")
    if isinstance(other, str):
        smaller = [
            updated(other, findings.overview.formulas[0], model, findings.overview.rows)
            for model in findings.tester.models
        ]
    else:
        _check_comparable(findings, other)
        if len(other.tester.models[0].kept) > len(findings.tester.models[0].kept):
            findings, other = other, findings
        smaller = [
            (model_matrix(model), model.layout.term_names)
            for model in _matching_models(findings, other)
        ]
    models = findings.tester.models
    rows = [
        lacking_rows(model_matrix(model), x) for model, (x, _) in zip(models, smaller, strict=True)
    ]
    if any(lacked is None for lacked in rows):
        raise ClipError(
            "Neither model is nested in the other: each has a fixed effect that the other lacks. "
            "Compare each with one that has both, or compare mixed_model().aic of fits with "
            "reml=False."
        )
    zeros = np.zeros((1, len(findings.tester.outcomes)))
    statements = {
        m: Statement(np.asarray(lacked), zeros) for m, lacked in zip(models, rows, strict=True)
    }
    kept = {frozenset(name.split(":")) for name in smaller[0][1]}
    lacking = [
        name for name in models[0].layout.term_names if frozenset(name.split(":")) not in kept
    ]
    return findings, Hypothesis.joint(" + ".join(lacking), statements, zeros.size)


def _check_comparable(first: Findings, second: Findings) -> None:
    ours, theirs = first.overview, second.overview
    if (
        not np.array_equal(ours.outcome_n_obs, theirs.outcome_n_obs)
        and ours.outcomes == theirs.outcomes
    ):
        raise ClipError(
            f"The models were fitted to different rows ({ours.n_obs} and {theirs.n_obs}), as "
            'happens when a predictor has missing values. Pass a formula, as in anova(". ~ . - x").'
        )
    if (ours.family, ours.first_stage) != (theirs.family, theirs.first_stage):
        raise ClipError("The models have different families, so neither is nested in the other.")
    sizes = np.zeros((2, max(len(ours.outcomes), len(theirs.outcomes))))
    for row, findings in zip(sizes, (first, second), strict=True):
        for batch in findings.tester.batches if ours.first_stage is None else ():
            row[batch.outcomes] = batch.size
    if (
        ours.outcomes != theirs.outcomes
        or len(theirs.formulas) > 1
        or not np.allclose(sizes[0], sizes[1], 1e-6, 0)
    ):
        raise ClipError(
            "The models differ in their outcomes, rows, weights or offsets, so neither is nested "
            "in the other. Fit both to the same data."
        )


def _matching_models(larger: Findings, smaller: Findings) -> list[ModelTerms]:
    """Give, for each of the larger fit's models, the smaller one's on the same rows."""
    by_outcome = {
        k: model
        for model, outcomes in smaller.tester.outcomes_by_model.items()
        for k in outcomes.tolist()
    }
    matched = []
    for model, outcomes in larger.tester.outcomes_by_model.items():
        match = by_outcome[int(outcomes[0])]
        if not np.array_equal(match.data_rows[:, 0], model.data_rows[:, 0]):
            raise ClipError(
                'The models were fitted to different rows. Pass a formula, as in anova(". ~ . - '
                'x").'
            )
        ours, theirs = (each.matrices().offset for each in (match, model))
        if not np.allclose(0 if ours is None else ours, 0 if theirs is None else theirs):
            raise ClipError(
                "The two models have different offsets, so neither is nested in the other."
            )
        matched.append(match)
    return matched
