"""Say which tests could not be computed, and which deserve less trust."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...design.matrix import INTERCEPT
from ...design.study import FirstStage
from ...errors import Notes, examples
from ...fitting.batch import Batch
from ...fitting.records import ScoredHypothesis, Untested, WorkingFits
from ...fitting.two_stage import one_stage_call
from ...hypotheses.linear_functions import LinearFunctions
from ...inference.flips import Flips
from ...tools.arrays import Array
from ..p_values import TestTable
from .design import ALPHA
from .events import check_events
from .weights import check_weighting

_FEW_CARRIERS = 6
_MINORITY = 0.45
_SANDWICH_HELPS = (3, 5.5)  # the carriers of a group of 3 or 4; 2 are too few for any score
_FEW_CROSSED_LEVELS = 10
_CROWDED = 2 / 3
_NOTABLE_LEAK = 0.1
_FEW_PER_COLUMN = 6
_UNTESTED = {
    Untested.NOTHING_VARIES: (
        "Nothing varies between clusters for these tests to flip, so they are NaN: {}."
    ),
    Untested.TOO_MANY_COLUMNS: (
        "These terms have no fewer columns than there are clusters, so their tests are NaN: {}. "
        "Merge levels, or test a few contrasts with contrast()."
    ),
    Untested.SEPARATED: (
        "These tests rest on rows where the outcome is always 0, or always 1, so they are NaN: {}. "
        "Merge those levels with others."
    ),
    Untested.UNSETTLED: (
        "The null model did not converge, so these tests are NaN: {}. Try the family's default "
        "link or the log link, or a simpler model."
    ),
    Untested.IMPOSSIBLE: (
        "No fit under the null was found whose means the family allows, so these tests are NaN: "
        "{}. Use the log or logit link, or test another null value."
    ),
}
_NOTABLE_BIAS = 0.45  # standard errors; it takes the size to 0.074


def check_tests(
    table: TestTable,
    fits: WorkingFits,
    batches: Sequence[Batch],
    outcomes: Sequence[str],
    notes: Notes,
    *,
    nulls_matter: bool,
) -> None:
    """Unless the `nulls_matter`, as for means they do not, one without a fit is only noted."""
    n_clusters, scored = np.zeros(len(outcomes), dtype=int), table.hypotheses
    for batch in batches:
        n_clusters[batch.outcomes] = min(batch.units.n_levels)
    _check_untested(scored, outcomes, table.present & (n_clusters > 0), notes, nulls_matter)
    _check_fits(fits, outcomes, notes)
    _check_carriers(table, n_clusters, notes)
    _check_crossed_levels(batches, notes)
    check_events(scored, batches, outcomes, notes)
    check_weighting(scored, fits, batches, outcomes, notes, nulls_matter=nulls_matter)
    _check_width(table, max((batch.units.n_levels[0] for batch in batches), default=0), notes)


def _check_untested(
    scored: Sequence[ScoredHypothesis],
    outcomes: Sequence[str],
    stated: Array,
    notes: Notes,
    nulls_matter: bool,
) -> None:
    """Report the tests that did not run, among those (hypotheses, outcomes) that were `stated`."""

    def where(marks: Iterable[Array]) -> str:
        return examples(
            f"{each.name} in {examples(outcomes[k] for k in np.flatnonzero(marked).tolist())}"
            for each, marked in zip(scored, marks, strict=True)
            if marked.any()
        )

    is_fixed = [
        each.hypothesis.is_fixed & where_stated
        for each, where_stated in zip(scored, stated, strict=True)
    ]
    if shown := where(stated & np.array([each.df == 0 for each in scored]) & ~np.array(is_fixed)):
        notes.warn(
            f"Not estimable from the outcome's own rows, so NaN and not adjusted for: {shown}."
        )
    if shown := where(is_fixed):
        notes.warn(f"The model has no term for these, so they are 0 and are not tested: {shown}.")
    if shown := where(np.isinf(each.estimate) for each in scored):
        notes.warn(
            f"Separation: the estimate is infinite for {shown}. A p-value shown for it still "
            "holds, since the test fits only the null model."
        )
    ran = [
        each.hypothesis.is_about_a_number & (each.df == 1) & (each.untested == 0) for each in scored
    ]
    if shown := where(
        was_run & np.isnan(each.estimate) for each, was_run in zip(scored, ran, strict=True)
    ):
        notes.warn(
            f"The full model did not converge, so there is no estimate for {shown}. The p-value "
            "still holds, since the test fits only the null model."
        )
    for reason, message in _UNTESTED.items():
        shown = where(each.untested == reason for each in scored)
        if shown and (nulls_matter or reason < Untested.UNSETTLED):
            notes.warn(message.format(shown))
        elif shown:
            notes.add(f"tidy() has no test against 0 for {shown}. The intervals do not need it.")


def _check_fits(fits: WorkingFits, outcomes: Sequence[str], notes: Notes) -> None:
    """Report the working models that fell back on independence, and what lme4 said."""

    def where(labels: Mapping[int, list[str]]) -> str:
        return examples(f"{outcomes[k]} ({examples(said)})" for k, said in labels.items())

    if shown := where(fits.failed):
        notes.add(f"The working model did not converge and fell back on independence for: {shown}.")
    by_message: dict[str, dict[int, list[str]]] = {}
    for outcome, said in fits.messages.items():
        for label, message in said:
            by_message.setdefault(message, {}).setdefault(outcome, []).append(label)
    for message, labels in list(by_message.items())[:10]:
        notes.add(f'lme4 said "{message}" for {where(labels)}.')
    if len(by_message) > 10:
        notes.add("lme4 said more: see working_model(outcome).messages.")


def _finds_little(table: TestTable) -> Array:
    """Mark the hypotheses that more power could help: most of their p-values are not tiny."""
    return np.asarray(
        (table.p_adjusted > 0.01).sum(axis=1) > (table.p_adjusted <= 0.01).sum(axis=1)
    )


def _check_carriers(table: TestTable, n_clusters: Array, notes: Notes) -> None:
    """Report predictors that few of each outcome's `n_clusters` carry."""
    few, uneven, sandwich_helps = [], [], False
    low, high = _SANDWICH_HELPS
    for each, finds_little in zip(scored := table.hypotheses, _finds_little(table), strict=True):
        ran = ~np.isnan(each.carriers)
        # An intercept with few carriers only echoes a factor's small reference group.
        if ran.any() and (each.name != INTERCEPT or len(scored) == 1):
            count, total = np.median(each.carriers[ran]), np.median(n_clusters[ran])
            described = f"{each.name} (about {count:.0f} of {total:.0f})"
            if count < min(_FEW_CARRIERS, _MINORITY * total):
                few.append(described)
                sandwich_helps |= finds_little and not each.score.refits and low <= count < high
            elif count < min(25, _MINORITY * total) and not each.score.refits:
                uneven.append(described)
    if few:
        notes.warn(
            f"Carried by very few clusters: {examples(few)}. Such a test has little power, and "
            "rejects too often if those clusters vary more than the rest."
            + (' score="sandwich" may have more power here.' if sandwich_helps else "")
        )
    if uneven:
        notes.caution(
            f"Carried by a minority of the clusters: {examples(uneven)}. If those vary more than "
            "the rest, the p-values run somewhat small."
        )


def _check_crossed_levels(batches: Sequence[Batch], notes: Notes) -> None:
    counts = [batch.units.n_levels for batch in batches]
    if any(len(levels) == 2 and min(levels) < _FEW_CROSSED_LEVELS for levels in counts):
        notes.caution(
            f"A flipped factor has fewer than {_FEW_CROSSED_LEVELS} levels. P-values of predictors "
            "that are constant within its levels then run somewhat small."
        )


def check_first_stage(stage: FirstStage, table: TestTable, notes: Notes) -> None:
    """Warn where the first stage's bias is large enough to pass for an effect."""
    biased = {
        each.name: abs(bias[each.name]) / each.std_error[outcome]
        for outcome, bias in stage.bias.items()
        for each in table.hypotheses
        if (each.name != INTERCEPT or len(table.names) == 1)
        and abs(bias.get(each.name, 0)) > _NOTABLE_BIAS * each.std_error[outcome] > 0
    }
    if biased:
        shown = examples(
            f"{name} (about {size:.1f} standard errors)" for name, size in biased.items()
        )
        notes.warn(
            f"With so few events in a cluster, the first stage is biased: {shown}. That can pass "
            f"for an effect, even of the wrong sign. Use {one_stage_call(stage.family)}."
        )


def _check_width(table: TestTable, n_clusters: int, notes: Notes) -> None:
    """Warn of terms whose columns use up most of what the clusters can tell."""
    crowded, mendable = [], []
    for each, finds_little in zip(table.hypotheses, _finds_little(table), strict=True):
        if np.isnan(each.loss).all() or (k := each.df.max()) < 2:
            continue
        loss, carriers = np.nanmedian(each.loss), np.nanmedian(each.carriers)
        left = n_clusters * (1 - loss)
        if k > _CROWDED * left:
            crowded.append(f"{each.name} ({k} columns, about {left:.0f} degrees of freedom)")
        # The standardized Q cannot exceed the carriers, which the flips then reach too easily.
        leaks = loss - 1 / carriers > _NOTABLE_LEAK
        if finds_little and not each.score.refits and leaks and _FEW_PER_COLUMN * k > carriers:
            mendable.append(each.name)
    if crowded:
        notes.warn(
            f"Too many columns for the clusters: {examples(crowded)}. Such a test has little "
            "power. Merge levels, or test a few contrasts with contrast()."
        )
    if mendable:
        notes.warn(
            f"With so few clusters per column, the tests of {examples(mendable)} have little power "
            'under this score, and can miss strong effects. Fit with score="sandwich".'
        )


def check_resolution(table: TestTable, flips: Flips, notes: Notes) -> None:
    """Warn where the smallest raw p-value is too large for the adjustment to reject."""
    if table.method not in ("BH", "holm", "bonferroni", "sidak"):
        return
    floor = (1 + (flips.is_complete and table.alternative == "two-sided")) / len(flips)
    for _, at in table.groups(table.by):
        count, is_missed = len(at[0]), (table.p_value[at] <= floor) & (table.p_adjusted[at] > ALPHA)
        if count > 1 and floor * count > ALPHA and (table.method != "BH" or is_missed.any()):
            more = f"n_flips={100 * count}, or " * (not flips.is_complete)
            notes.warn(
                f"No raw p-value can be below {floor:.2g}, so with {count} tests the flips are too "
                f"few for {table.method} to find even a very strong effect. Use "
                f'{more}adjust("maxT") or adjust("BH-pooled"), which do not need so many.'
            )
            return


def warn_of_fit(functions: LinearFunctions, what: str, notes: Notes) -> None:
    """Say so when something that only a fit has is asked of another result."""
    if (kind := functions.kind) != "coefficients":
        notes.warn(f"These are the fit's {what}: its {kind} have none. Ask the fit for them.")
