"""Say where a design limits the test, and what could not be computed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, constant_within
from ..design.clusters import is_nested
from ..design.matrix import INTERCEPT
from ..design.model_frame import Design, Model
from ..design.study import Study
from ..design.values import Factor, Numeric
from ..errors import ClipError, Notes, listing
from ..inference.skewness import tail_inflation
from .batch import Batch
from .fitting import Fitted
from .testing import Tests

_ALPHA = 0.05
_FEW_CARRIERS = 6
_MINORITY = 0.45
_FEW_CROSSED_LEVELS = 10
_SKEWED_LEVEL = 0.07
_SANDWICH_HELPS = (3, 5.5)  # the carriers of a group of 3 or 4; 2 are too few for any score
_CROWDED = 2 / 3
_NOTABLE_LEAK = 0.1
_FEW_PER_COLUMN = 6


def check_design(study: Study, tested: Sequence[str], notes: Notes) -> None:
    """Refuse predictors that long data cannot test, and warn of factors that are not flipped."""
    if study.split_by:
        _refuse_between_outcomes(study, tested)
    flipped = " and ".join(study.flipped)
    for name, factor in study.groups.items():
        if any(is_nested(factor, study.groups[outer]) for outer in study.flipped):
            continue
        if any(is_nested(study.groups[inner], factor) for inner in study.flipped):
            notes.warn(
                f"The clusters ({flipped}) are finer than {name}, so they are not independent and "
                f'the p-values are not valid. Leave out cluster=, or pass cluster="{name}".'
            )
            continue
        notes.add(f"{name} is not flipped: conclusions hold for these levels of it, not new ones.")
        if exposed := _varying_by(name, study, tested):
            notes.warn(
                f"{listing(exposed)}: constant within {name}, or with a slope by {name}. Flipping "
                f"{flipped} alone can then reject 40% of true nulls. Flip {name} too: leave out "
                f"cluster=, or name {name} in it."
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
                and (has_slope or constant_within(design.x[:, place], codes))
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
            f"{listing(labels)} is constant within each level of {by}, so no outcome can estimate "
            f"its effect. Leave out outcomes_by= and add (1 | {by}) to the formula: the default "
            f"then flips both {study.flipped[0]} and {by}."
        )


def check_batches(
    batches: Sequence[Batch], study: Study, alternative: str, n_flips: int, notes: Notes
) -> None:
    """Warn when the clusters or the flips are too few, and note unidentified variances."""
    sides = 2 if alternative == "two-sided" else 1
    too_few = [batch for batch in batches if sides * 0.5 ** min(batch.clusters) > _ALPHA]
    if too_few:
        count = min(min(batch.clusters) for batch in too_few)
        which = listing(study.outcomes[k] for batch in too_few for k in batch.outcomes)
        where = f" (in {which})" if len(too_few) < len(batches) else ""
        if len(study.flipped) == 1:
            notes.warn(
                f"With {count} clusters{where} no p-value is below {sides * 0.5**count:.3g}: too "
                f"few clusters to reach 0.05, which takes {4 + sides}."
            )
        else:
            notes.warn(
                f"A flipped factor has only {count} levels{where}: too few clusters to generalise "
                "from, and p-values can run too small. Make it a fixed effect instead."
            )
    elif n_flips < 1 / _ALPHA:
        notes.warn(f"With {n_flips} flips no p-value can reach 0.05. Use more, such as 5000.")
    for batch in batches:
        for scaled in batch.random:
            if scaled.n_levels * scaled.scaling.shape[1] >= batch.data.n_obs:
                notes.add(
                    f"The random effects by {scaled.term.group} are as many as the rows, so their "
                    "variances may not be identified (lme4 would stop). The test stays valid."
                )


def check_fitted(
    fitted: Fitted, outcomes: Sequence[str], n_clusters: Array, crossed: bool, notes: Notes
) -> None:
    """Report tests that did not run, fits that fell back, and predictors with few carriers.

    `n_clusters` (outcomes,) is 0 for an outcome that was left out altogether.
    """

    def where(marked: Array) -> str:
        return listing(
            f"{name} in {listing((outcomes[k] for k in np.flatnonzero(row).tolist()), 4)}"
            for name, row in zip(fitted.names, marked, strict=True)
            if row.any()
        )

    if shown := where(fitted.present & (fitted.df == 0) & (n_clusters > 0)):
        notes.warn(
            f"Not estimable from the outcome's own rows, so NaN and not adjusted for: {shown}."
        )
    if shown := where(fitted.degenerate):
        notes.warn(
            f"Nothing varies between clusters for these tests to flip, so they are NaN: {shown}."
        )
    if shown := where(fitted.too_wide):
        notes.warn(
            f"These terms have no fewer columns than there are clusters, so their tests are NaN: "
            f"{shown}. Merge levels, or test a few contrasts with contrast()."
        )
    if fitted.failed:
        shown = listing(
            f"{outcomes[k]} ({listing(labels, 4)})" for k, labels in fitted.failed.items()
        )
        notes.add(f"The working model did not converge and fell back on independence for: {shown}.")
    by_message: dict[str, dict[int, list[str]]] = {}
    for outcome, said in fitted.messages.items():
        for label, message in said:
            by_message.setdefault(message, {}).setdefault(outcome, []).append(label)
    for message, labels in list(by_message.items())[:10]:
        shown = listing(f"{outcomes[k]} ({listing(own, 4)})" for k, own in labels.items())
        notes.add(f'lme4 said "{message}" for {shown}.')
    if len(by_message) > 10:
        notes.add("lme4 said more: see working_model(outcome).messages.")
    _check_carriers(fitted, n_clusters, crossed, notes)


def _check_carriers(fitted: Fitted, n_clusters: Array, crossed: bool, notes: Notes) -> None:
    few, uneven, sandwich_helps = [], [], False
    low, high = _SANDWICH_HELPS
    for name, carriers, choice in zip(fitted.names, fitted.carriers, fitted.choices, strict=True):
        ran = ~np.isnan(carriers)
        # An intercept with few carriers only echoes a factor's small reference group.
        if ran.any() and (name != INTERCEPT or len(fitted.names) == 1):
            count, total = np.median(carriers[ran]), np.median(n_clusters[ran])
            if count < min(_FEW_CARRIERS, _MINORITY * total):
                few.append(f"{name} (about {count:.0f} of {total:.0f})")
                sandwich_helps |= choice.score != "sandwich" and low <= count < high
            elif count < min(25, _MINORITY * total):
                uneven.append(f"{name} (about {count:.0f} of {total:.0f})")
    if few:
        notes.warn(
            f"Carried by very few clusters: {listing(few)}. Such a test has little power, and "
            "rejects too often if those clusters vary more than the rest."
            + (' score="sandwich" has much more power here.' if sandwich_helps else "")
        )
    if uneven:
        notes.add(
            f"Carried by a minority of the clusters: {listing(uneven)}. If those vary more than "
            "the rest, the p-values run somewhat small."
        )
    if crossed and n_clusters.any() and n_clusters[n_clusters > 0].min() < _FEW_CROSSED_LEVELS:
        notes.add(
            f"A flipped factor has fewer than {_FEW_CROSSED_LEVELS} levels. P-values of predictors "
            "that are constant within its levels then run somewhat small."
        )


def check_skewness(tests: Tests, notes: Notes) -> None:
    """Warn where skewed outcomes threaten the level; for an intercept among other terms, note."""
    skewed = []
    for index, signs in tests.fitted.signs.items():
        if index in tests.statistics:
            scores, critical = tests.statistics[index].scores, tests.critical[index]
            if _ALPHA * tail_inflation(scores, signs, critical, tests.alternative) > _SKEWED_LEVEL:
                skewed.append(tests.names[index])
    if skewed:
        incidental = skewed == [INTERCEPT] and len(tests.names) > 1
        (notes.add if incidental else notes.warn)(
            f"The clusters' contributions to {listing(skewed)} are skewed, and sign flips assume "
            "symmetry, so these p-values run too small, the adjusted ones most of all. Transform "
            "the outcomes to be symmetric, as log() does for power, durations and concentrations."
        )


def check_width(fitted: Fitted, n_clusters: int, notes: Notes) -> None:
    """Warn of terms whose columns use up most of what the clusters can tell."""
    crowded, mendable = [], []
    for index, name in enumerate(fitted.names):
        if np.isnan(fitted.loss[index]).all() or (k := fitted.df[index].max()) < 2:
            continue
        loss, carriers = np.nanmedian(fitted.loss[index]), np.nanmedian(fitted.carriers[index])
        left = n_clusters * (1 - loss)
        if k > _CROWDED * left:
            crowded.append(f"{name} ({k} columns, about {left:.0f} degrees of freedom)")
        # The standardized Q cannot exceed the carriers, which the flips then reach too easily.
        leaks = loss - 1 / carriers > _NOTABLE_LEAK
        if fitted.choices[index].score != "sandwich" and leaks and _FEW_PER_COLUMN * k > carriers:
            mendable.append(name)
    if crowded:
        notes.warn(
            f"Too many columns for the clusters: {listing(crowded)}. Such a test has little "
            "power. Merge levels, or test a few contrasts with contrast()."
        )
    if mendable:
        notes.warn(
            f"With so few clusters per column, the tests of {listing(mendable)} have little power "
            'under this score, and can miss strong effects. Fit with score="sandwich".'
        )


def note_coding_dependence(models: Sequence[Model], terms: Sequence[str], notes: Notes) -> None:
    """Say which terms lie within an interaction; warn unless its other variables are centred."""
    for model in models:
        layout = model.layout
        for name, parts in zip(layout.term_names, layout.terms, strict=True):
            own = {part.label for part in parts}
            others = {
                part.label: part
                for wider in layout.terms
                if own and own < {part.label for part in wider}
                for part in wider
                if part.label not in own
            }
            if name not in terms or not others:
                continue
            centred = True
            for label, part in others.items():
                typical = model.typical[label]
                assert isinstance(typical, Numeric)
                mean = typical.values if part.coding is None else typical.values @ part.coding
                centred &= bool(np.abs(mean).max() < 1e-8)
            start = (
                f"{name} is part of an interaction, so its test depends on the coding of "
                f"{listing(others)}: "
            )
            if centred:
                notes.add(start + "as coded, it is the effect at their average.")
            else:
                notes.warn(
                    start + "it is the effect at the reference level, or at 0. For the average "
                    'effect use contrasts="sum" and centre numeric predictors.'
                )
