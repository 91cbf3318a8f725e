"""Say where a design limits the test."""

from collections.abc import Sequence

import numpy as np

from ...design.clusters import is_nested
from ...design.matrix import INTERCEPT
from ...design.model_frame import Design, ModelTerms
from ...design.study import Study
from ...errors import ClipError, Notes, examples
from ...expressions.values import Factor, as_numeric
from ...fitting.batch import Batch
from ...fitting.two_stage import one_stage_call
from ...glm.families import ResponseFamily
from ...tools.arrays import constant_within

ALPHA = 0.05


def check_design(
    study: Study, tested: Sequence[str], notes: Notes, two_stage: ResponseFamily | None
) -> None:
    """Refuse predictors that long data cannot test, and warn of factors that are not flipped."""
    if study.split_by:
        _refuse_between_outcomes(study, tested)
    flipped = " and ".join(study.flipped)
    for name in study.held_fixed:
        factor = study.groups[name]
        if any(is_nested(study.groups[inner], factor) for inner in study.flipped):
            notes.warn(
                f"The clusters ({flipped}) are finer than {name}, so they are not independent and "
                f'the p-values are not valid. Leave out cluster=, or pass cluster="{name}".'
            )
            continue
        notes.add(f"{name} is not flipped: conclusions hold for these levels of it, not new ones.")
        if exposed := _varying_by(name, study, tested):
            remedy = f"leave out cluster=, or name {name} in it"
            if len(study.flipped) > 1:
                remedy = f'pass cluster=["{study.flipped[0]}", "{name}"], as only two can be'
            if two_stage is not None:
                remedy = f"use {one_stage_call(two_stage)}"
            notes.warn(
                f"{examples(exposed)}: constant within {name}, or with a slope by {name}. Flipping "
                f"{flipped} alone can then reject half of all true nulls. Flip {name} too: "
                f"{remedy}."
            )


def _varying_by(group: str, study: Study, tested: Sequence[str]) -> list[str]:
    """List the tested coefficients, but the intercept, whose effect differs by level of `group`."""
    exposed: dict[str, None] = {}
    for design in study.designs:
        model, codes = design.model, study.groups[group].codes[design.rows]
        slopes = [
            {part.label for part in parts}
            for term in model.random
            if term.group == group
            for parts in term.layout.terms
        ]
        for place, (column, name) in enumerate(zip(model.kept, model.coefficients, strict=True)):
            has_slope = set(model.layout.labels_in(column)) in slopes
            if (
                name != INTERCEPT
                and name in tested
                and (has_slope or constant_within(design.matrices.x[:, place], codes))
            ):
                exposed[name] = None
    return list(exposed)


def _is_constant(design: Design, label: str) -> bool:
    value = design.variables[label]
    values = value.codes if isinstance(value, Factor) else value.values
    return bool((values == values[0]).all())


def _refuse_between_outcomes(study: Study, tested: Sequence[str]) -> None:
    constant: dict[str, bool] = {}
    for design in study.designs:
        model = design.model
        wanted = [
            c for c, name in zip(model.kept, model.coefficients, strict=True) if name in tested
        ]
        for label in {label for column in wanted for label in model.layout.labels_in(column)}:
            constant[label] = constant.get(label, True) and _is_constant(design, label)
    if labels := sorted(label for label, always in constant.items() if always):
        by = ":".join(study.split_by)
        raise ClipError(
            f"{examples(labels)} is constant within each level of {by}, so no outcome can estimate "
            f"its effect. Leave out outcomes_by= and add (1 | {by}) to the formula: the default "
            f"then flips both {study.flipped[0]} and {by}."
        )


def check_batches(
    batches: Sequence[Batch], study: Study, alternative: str, n_flips: int, notes: Notes
) -> None:
    """Warn when the clusters or the flips are too few, and note unidentified variances."""
    sides = 2 if alternative == "two-sided" else 1
    too_few = [batch for batch in batches if sides * 0.5 ** min(batch.units.n_levels) > ALPHA]
    if too_few:
        count = min(min(batch.units.n_levels) for batch in too_few)
        which = examples(study.outcomes[k] for batch in too_few for k in batch.outcomes)
        where = f" (in {which})" if len(too_few) < len(batches) else ""
        if len(study.flipped) == 1:
            notes.warn(
                f"With {count} clusters{where} no p-value is below {sides * 0.5**count:.3g}: too "
                f"few clusters to reach 0.05, which takes {4 + sides}.{_other_flips(study)}"
            )
        else:
            notes.warn(
                f"A flipped factor has only {count} levels{where}: too few clusters to generalise "
                f"from, and p-values can run too small.{_other_flips(study)}"
            )
    elif n_flips < 1 / ALPHA:
        notes.warn(f"With {n_flips} flips no p-value can reach 0.05. Use more, such as 5000.")
    for batch in batches:
        for scaled in batch.random:
            if scaled.block is None:
                notes.add(
                    f"Some random effects by {scaled.term.group} add nothing to its other ones, "
                    "so their variances are set to 0. The covariance is the same."
                )
            if scaled.n_levels * scaled.scaling.shape[1] >= batch.units.sizes.sum():
                notes.add(
                    f"The random effects by {scaled.term.group} are as many as the rows, so their "
                    "variances may not be identified (lme4 would stop). The test stays valid."
                )


def _other_flips(study: Study) -> str:
    """Say how to flip a factor with more levels than the last flipped one, and at what cost."""
    few = study.flipped[-1]
    cost = f"Conclusions then hold for these levels of {few} only, not for new ones."
    if len(study.flipped) > 1:
        return (
            f' Make {few} a fixed effect instead, or pass cluster="{study.flipped[0]}" and '
            f'working="independence" to flip that alone. {cost}'
        )
    sizes = {
        name: len(factor.levels)
        for name, factor in study.groups.items()
        if len(factor.levels) > len(study.groups[few].levels)
        and is_nested(factor, study.groups[few])
    }
    if not sizes:
        return ""
    inner = min(sizes, key=sizes.__getitem__)
    return (
        f" To flip {inner} instead, take {few} out of the bars and make it a fixed effect, as in "
        f'clip("y ~ x + factor({few}) + (1 | {inner})", data). {cost}'
    )


def note_coding_dependence(
    models: Sequence[ModelTerms],
    terms: Sequence[str],
    notes: Notes,
    factors_are_centred: bool = False,
) -> None:
    """Say which terms lie within an interaction; warn unless its other variables are centred."""
    inside: dict[str, None] = {}
    uncentred: dict[str, None] = {}
    for model in models:
        layout, variables = model.layout, None
        for name, parts in zip(layout.term_names, layout.terms, strict=True):
            inside_term = {part.label for part in parts}
            wider = [
                each
                for each in layout.terms
                if inside_term and inside_term < {part.label for part in each}
            ]
            for part in (
                p for each in wider for p in each if name in terms and p.label not in inside_term
            ):
                inside[name], variables = None, variables or model.inputs.on_used_rows()
                columns = (
                    as_numeric(variables[part.label]).matrix if part.coding is None else part.coding
                )
                if factors_are_centred and part.coding is not None:
                    continue
                if np.abs(columns.mean(axis=0)).max() >= 1e-8:
                    uncentred[part.label] = None
    if not inside:
        return
    start = f"{examples(inside)} {'is' if len(inside) == 1 else 'are each'} part of an interaction"
    if uncentred:
        notes.warn(
            f"{start}, so the test depends on the coding of {examples(uncentred)}: it is of the "
            "effect at the reference level, or at 0. Use anova(type=2), or "
            "anova(balanced=True) with centred numeric predictors."
        )
    else:
        notes.add(
            f"{start} with other variables; as coded, the test is of the effect at their average."
        )
