"""Lay out the lme4-style summary."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ..analysis.run import Analysis
from ..analysis.score_choice import Choice
from ..analysis.testing import Tests
from ..arrays import Array
from ..errors import listing
from ..inference.adjust import ADJUSTMENTS
from . import numbers
from .document import Lines, Summary, Table
from .working_model import correlations, term_covariances

DEFAULT_ROWS = 40
_NAMED = {"standardized": "standardized", "sandwich": "the sandwich"}
_P_HEADERS = {"two-sided": "Pr(>|T|)", "greater": "Pr(>T)", "less": "Pr(<T)"}


def summarise(
    analysis: Analysis,
    tests: Tests,
    nulls: Mapping[str, Array],
    notes: Iterable[str],
    caption: str,
    max_rows: int | None,
) -> Summary:
    title = "Clusterwise sign-flip score test (clip)"
    if analysis.family is not None:
        title = f"Two-stage sign-flip test (flip2sss), {analysis.family} family"
    formulas = [f"Formula: {_shorten(text)}" for text in analysis.formulas[:5]]
    if len(analysis.formulas) > 5:
        formulas.append(f"and {len(analysis.formulas) - 5} more formulas")
    random = _random_effects(analysis, tests)
    blocks = [
        Lines([*formulas, f"Working covariance: {_working(analysis)}"], attached=True),
        *random,
        Lines(_counts(analysis, tests), attached=bool(random)),
        *_fixed_effects(analysis, tests, caption, max_rows),
        Lines(
            [
                *describe_flips(analysis, tests),
                *_hypotheses(tests, nulls),
                *describe_adjustment(tests),
                *_codings(analysis),
            ]
        ),
        *note_lines(notes),
    ]
    return Summary(title, blocks)


def note_lines(notes: Iterable[str]) -> list[Lines]:
    lines = [f"Note: {note}" for note in notes]
    return [Lines(lines)] if lines else []


def _shorten(formula: str) -> str:
    return formula if len(formula) <= 400 else f"{formula[:120]} ... {formula[-260:]}"


def _working(analysis: Analysis) -> str:
    options = analysis.options
    weighted = ", with prior weights" if analysis.weighted else ""
    if analysis.family is not None:
        return f"none; one model per {analysis.flipped[0]}, whose coefficients are tested"
    if options.working == "known":
        return "known (V)"
    if options.working == "diagonal":
        return f"diagonal, a variance per {analysis.flipped[0]} fitted under each null{weighted}"
    if any(batch.random for batch in analysis.batches):
        engine = " in lme4" if options.engine == "lme4" else ""
        return f"random effects, fitted by {_criterion(analysis)}{engine} under each null{weighted}"
    return f"independence{weighted}"


def _criterion(analysis: Analysis) -> str:
    return "REML" if analysis.options.reml else "ML"


def _random_effects(analysis: Analysis, tests: Tests) -> list[Table | Lines]:
    fits = [
        (batch, own) for batch, _, _, own in tests.fitted.full if batch.random and own is not None
    ]
    if not fits:
        return []
    collected: dict[tuple[str, tuple[str, ...]], list[Array]] = {}
    for batch, components in fits:
        for group, names, covariances in term_covariances(batch, components):
            collected.setdefault((group, tuple(names)), []).append(covariances)
    collected["Residual", ("",)] = [components.variance[:, None, None] for _, components in fits]
    labels, variances, related = [], [], []
    for (group, names), parts in collected.items():
        covariances = np.concatenate(parts)
        own = np.ma.median(np.ma.masked_invalid(correlations(covariances)), axis=0).filled(np.nan)
        for index, name in enumerate(names):
            labels.append([" " + group if index == 0 else "", name])
            variances.append(np.median(covariances[:, index, index]))
            related.append([numbers.fixed(value, 2) for value in own[index, :index]])
    # A variance on the boundary is 0 but for the optimiser's last step.
    shown = np.where(
        np.array(variances) < 1e-10 * min(variances[-1], max(variances[:-1])), 0, variances
    )
    width = max(map(len, related))
    cells = zip(labels, numbers.column(shown), numbers.column(np.sqrt(shown)), related, strict=True)
    rows = [
        [*label, variance, sd, *own, *[""] * (width - len(own))]
        for label, variance, sd, own in cells
    ]
    header = [" Groups", "Name", "Variance", "Std.Dev.", *["Corr", *[""] * width][:width]]
    count = sum(len(components.variance) for _, components in fits)
    caption = f"Random effects (median over {count} outcomes):" if count > 1 else "Random effects:"
    table = Table(caption, header, rows, "llrr" + "r" * width)
    if len(analysis.outcomes) > 1:
        return [table]
    batch, components = fits[0]
    name = "REML criterion" if analysis.options.reml else "Deviance"
    value = numbers.fixed(components.criterion[0] + batch.criterion_shift, 1)
    return (
        [Lines([f"{name} at convergence: {value}"]), table] if components.converged[0] else [table]
    )


def _counts(analysis: Analysis, tests: Tests) -> list[str]:
    by_size = sorted(analysis.groups.items(), key=lambda group: -group[1])
    groups = "; ".join(f"{name}, {count}" for name, count in by_size)
    lines = [f"Number of obs: {analysis.n_obs}, groups:  {groups}"]
    if len(analysis.outcomes) > 1:
        low, high = analysis.outcome_n_obs.min(), analysis.outcome_n_obs.max()
        each = f"{low}" if low == high else f"{low} to {high}"
        lines.append(f"Number of outcomes: {len(analysis.outcomes)}, with {each} obs each")
    singular = [
        analysis.outcomes[outcome]
        for batch, part, _, components in tests.fitted.full
        if components is not None
        for outcome in batch.outcomes[part][components.singular]
    ]
    if singular:
        where = f" for {listing(singular, 5)}" if len(analysis.outcomes) > 1 else ""
        lines.append(f"The fit is singular (on the boundary){where}; the test stays valid.")
    return lines


def is_adjusted(tests: Tests) -> bool:
    """Tell whether some family has several tests, so that adjusted p-values add something."""
    several = {"term": tests.rows.shape[1], "outcome": tests.rows.shape[0], None: tests.rows.size}
    return tests.method != "none" and several[tests.by] > 1


def strongest(tests: Tests, max_rows: int | None) -> tuple[Array, Array, list[str]]:
    """Choose the tests to print: all if they fit, else each term's strongest. Say what is left."""
    present = tests.fitted.present
    if max_rows is None or present.sum() <= max_rows or present.shape[1] == 1:
        hypotheses, outcomes = np.nonzero(present)
        return hypotheses, outcomes, []
    each = max(max_rows // len(present), 1)
    order = np.lexsort(
        (-np.abs(tests.observed), tests.p_value, tests.p_adjusted, ~present), axis=1
    )[:, :each]
    hypotheses, outcomes = np.repeat(np.arange(len(present)), order.shape[1]), order.ravel()
    kept = present[hypotheses, outcomes]
    left = f"Showing the {each} strongest outcomes of each term, of {present.shape[1]}."
    return hypotheses[kept], outcomes[kept], [left]


def results_table(
    analysis: Analysis,
    tests: Tests,
    caption: str,
    at: tuple[Array, Array],
    middle: Mapping[str, list[str]],
    p_header: str,
) -> list[Table | Lines]:
    """Make a table of the tests `at`, with the `middle` columns between names and p-values."""
    several, adjusted = len(analysis.outcomes) > 1, is_adjusted(tests)
    starts = np.diff(at[0], prepend=-1) != 0
    columns = [
        ("", "l", [tests.names[k] if first else "" for k, first in zip(at[0], starts, strict=True)])
    ]
    if several:
        columns.append(("Outcome", "l", [analysis.outcomes[k] for k in at[1]]))
    columns += [(name, "r", cells) for name, cells in middle.items()]
    p_values = {p_header: tests.p_value[at]} | (
        {"Adj. p": tests.p_adjusted[at]} if adjusted else {}
    )
    for name, values in p_values.items():
        columns.append((name, "r", [numbers.p_value(p, len(analysis.flips)) for p in values]))
    columns.append(("", "l", [numbers.stars(p) for p in values]))
    header, align, cells = zip(*columns, strict=True)
    codes = numbers.SIGNIFICANCE_CODES + (" (by Adj. p)" if adjusted else "")
    return [
        Table(caption, header, list(zip(*cells, strict=True)), "".join(align)),
        Lines([codes], attached=True),
    ]


def _fixed_effects(
    analysis: Analysis, tests: Tests, caption: str, max_rows: int | None
) -> list[Table | Lines]:
    hypotheses, outcomes, left = strongest(tests, max_rows)
    at = (hypotheses, outcomes)
    described = numbers.column([*tests.fitted.estimate[at], *tests.fitted.std_error[at]])
    middle = {
        "Estimate": described[: len(outcomes)],
        "Std. Error": described[len(outcomes) :],
        "T value": [numbers.fixed(value, 3) for value in tests.observed[at]],
    }
    blocks = results_table(analysis, tests, caption, at, middle, _P_HEADERS[tests.alternative])
    if left:
        found = (
            f"{name}: {(p <= 0.05).sum()} of {(~np.isnan(p)).sum()}"
            for name, p in zip(tests.names, tests.p_adjusted, strict=True)
        )
        rest = f"{left[0]} See all with .tidy() or .summary(max_rows=None)."
        blocks.append(Lines([f"Outcomes with Adj. p <= 0.05: {'; '.join(found)}", rest]))
    return blocks


def _describe_scores(tests: Tests) -> tuple[str, list[str]]:
    """Name the scores of the tests that ran, and say why each was chosen."""
    terms: dict[Choice, list[str]] = {}
    for index in tests.statistics or range(len(tests.names)):
        terms.setdefault(tests.fitted.choices[index], []).append(tests.names[index])
    names = list(dict.fromkeys(choice.score for choice in terms))
    reasons = [
        f"The score {f'of {listing(own, 5)} ' if len(terms) > 1 else ''}is {_NAMED[choice.score]}, "
        f"since {choice.reason}."
        for choice, own in terms.items()
        if choice.reason
    ]
    return f"{' and '.join(names)} score{'s' * (len(names) > 1)}", reasons


def describe_flips(analysis: Analysis, tests: Tests) -> list[str]:
    flipped = " and ".join(
        f"{name} ({analysis.groups[name]} clusters)" for name in analysis.flipped
    )
    scores, reasons = _describe_scores(tests)
    lines = [
        f"Flipped: {flipped}; {len(analysis.flips)} flips ({analysis.flips.origin}); {scores}.",
        *reasons,
    ]
    reach = f"Conclusions generalise to new levels of {' and of '.join(analysis.flipped)}."
    if len(analysis.flipped) == 2:
        lines.append(
            f"{reach} Flipping both factors rests on simulation, not on the paper's theorems."
        )
    elif analysis.grid.origin == "long":
        by = " and ".join(name for name in analysis.grid.axes if name != "response")
        lines.append(f"{reach} Each level of {by} is an outcome, and is taken as fixed.")
    elif len(analysis.groups) > 1:
        lines.append(reach)
    return lines


def _hypotheses(tests: Tests, nulls: Mapping[str, Array]) -> list[str]:
    stated = [
        f"{name} = {values[0]:g}" if (values == values[0]).all() else f"{name} by outcome"
        for name, values in nulls.items()
        if values.any()
    ]
    null = (
        listing(stated) + ("; 0 for the rest" if len(stated) < len(nulls) else "")
        if stated
        else "0"
    )
    return [
        f"Null value: {null}. Alternative: {tests.alternative}. Standard errors are cluster-robust."
    ]


def describe_adjustment(tests: Tests) -> list[str]:
    if not is_adjusted(tests):
        return [
            "Adjustment: none"
            + ("." if tests.method == "none" else " needed, with one test per family.")
        ]
    family = {
        "term": "across outcomes, for each term",
        "outcome": "across terms, for each outcome",
        None: "across all terms and outcomes",
    }[tests.by]
    return [f"Adjustment: {ADJUSTMENTS[tests.method]} {family}."]


def _codings(analysis: Analysis) -> list[str]:
    described = {
        f"{label}: {coding.describe()}": None
        for model in analysis.all_models
        for label, coding in model.layout.codings.items()
    }
    return [f"Factors: {'; '.join(described)}."] if described else []
