"""The table of tests, and the lines below it, that every report shares."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..analysis.overview import Overview
from ..analysis.p_values import TestTable
from ..data.outcomes import Grid
from ..design.model_frame import ModelTerms
from ..errors import listing
from ..fitting.records import FullFits
from ..inference.adjust import ADJUSTMENTS
from ..inference.flips import Flips
from ..inference.scores.score import Score
from ..tools.arrays import Array
from . import numbers
from .blocks import Lines, Table
from .extents import display_names

DEFAULT_ROWS = 40
FAMILIES = {
    "term": "across outcomes, for each term",
    "outcome": "across terms, for each outcome",
    None: "across all terms and outcomes",
}


def is_adjusted(tests: TestTable) -> bool:
    """Tell whether some family has several tests, so that adjusted p-values add something."""
    several = {"term": tests.rows.shape[1], "outcome": tests.rows.shape[0], None: tests.rows.size}
    return tests.method != "none" and several[tests.by] > 1


def strongest(
    tests: TestTable, max_rows: int | None, by_evidence: bool = True
) -> tuple[Array, Array, list[str]]:
    """Choose the tests to print: all if they fit, else each term's strongest. Say what is left."""
    present = tests.present
    if max_rows is None or present.sum() <= max_rows or present.shape[1] == 1:
        hypotheses, outcomes = np.nonzero(present)
        return hypotheses, outcomes, []
    each = max(max_rows // len(present), 1)
    order = np.lexsort(
        (*(-np.abs(tests.observed), tests.p_value, tests.p_adjusted) * by_evidence, ~present),
        axis=1,
    )[:, :each]
    hypotheses, outcomes = np.repeat(np.arange(len(present)), order.shape[1]), order.ravel()
    kept = present[hypotheses, outcomes]
    which = f"{each} strongest" if by_evidence else f"first {each}"
    left = f"Showing the {which} outcomes of each term, of {present.shape[1]}."
    return hypotheses[kept], outcomes[kept], [left]


def results_table(
    grid: Grid,
    tests: TestTable,
    at: tuple[Array, Array],
    *,
    flips: Flips,
    caption: str,
    names: Sequence[str],
    middle: Mapping[str, list[str]],
    p_header: str | None,
) -> list[Table | Lines]:
    """Make a table of the tests `at`, with the `middle` columns between names and p-values.

    Without a `p_header` it has none of those.
    """
    several, adjusted = len(grid.names) > 1, is_adjusted(tests)
    starts = np.diff(at[0], prepend=-1) != 0
    columns = [
        ("", "l", [names[k] if first else "" for k, first in zip(at[0], starts, strict=True)])
    ]
    if several:
        columns.append(("Outcome", "l", display_names(grid, at[1])))
    columns += [(name, "r", cells) for name, cells in middle.items()]
    legend = []
    if p_header is not None:
        for name, p in [(p_header, tests.p_value), ("Adj. p", tests.p_adjusted)][: 1 + adjusted]:
            columns.append((name, "r", [numbers.p_value(value, flips) for value in p[at]]))
        columns.append(("", "l", list(map(numbers.stars, p[at]))))
        legend = [Lines([numbers.SIGNIFICANCE_CODES + " (by Adj. p)" * adjusted], attached=True)]
    header, align, cells = zip(*columns, strict=True)
    return [Table(caption, header, list(zip(*cells, strict=True)), "".join(align)), *legend]


def with_unit(header: str, overview: Overview) -> str:
    return f"{header} ({overview.unit})" if overview.unit else header


def describe_counts(n_obs: int, groups: Mapping[str, int]) -> str:
    by_size = sorted(groups.items(), key=lambda group: -group[1])
    return f"Number of obs: {n_obs}, groups:  {'; '.join(f'{k}, {n}' for k, n in by_size)}"


def _describe_scores(scores: Mapping[str, Score], unit: str) -> tuple[str, list[str]]:
    """Name the scores of the tests that ran, and say why each was chosen."""
    terms: dict[Score, list[str]] = {}
    for name, score in scores.items():
        terms.setdefault(score, []).append(name)
    names = list(dict.fromkeys(score.name for score in terms))
    reasons = [
        f"The score {f'of {listing(named, 5)} ' * (len(terms) > 1)}is "
        f"{'the ' * (score.name == 'sandwich')}{score.name}, since "
        f"{score.reason.format(units=unit)}."
        for score, named in terms.items()
        if score.reason and score.name != "standardized"
    ]
    return f"{' and '.join(names)} score{'s' * (len(names) > 1)}", reasons


def describe_flips(
    overview: Overview, scores: Mapping[str, Score], flips: Flips, unit: str = "clusters"
) -> list[str]:
    """Where "cluster" means neighbouring outcomes, pass another `unit`."""
    flipped = " and ".join(f"{name} ({overview.groups[name]} {unit})" for name in overview.flipped)
    named, reasons = _describe_scores(scores, unit)
    lines = [f"Flipped: {flipped}; {len(flips)} flips ({flips.origin}); {named}.", *reasons]
    reach = f"Conclusions generalise to new levels of {' and of '.join(overview.flipped)}."
    if len(overview.flipped) == 2:
        lines.append(f"{reach} Flipping both factors rests on simulation, not on theorems.")
    elif overview.grid.origin == "long":
        by = " and ".join(name for name in overview.grid.axes if name != "response")
        lines.append(f"{reach} Each level of {by} is an outcome, and is taken as fixed.")
    elif len(overview.groups) > 1:
        lines.append(reach)
    return lines


def describe_adjustment(tests: TestTable) -> list[str]:
    if not is_adjusted(tests):
        return ["Adjustment: none."] * (tests.method == "none")
    lines = [f"Adjustment: {ADJUSTMENTS[tests.method]} {FAMILIES[tests.by]}."]
    if tests.neighbours is not None:
        lines.append(
            f"Neighbours: {tests.neighbours.description}. An outcome can be significant through "
            "its neighbours, so this does not show exactly where or when an effect is."
        )
    return lines


def note_lines(notes: Iterable[str]) -> list[Lines]:
    lines = [f"Note: {note}" for note in notes]
    return [Lines(lines)] if lines else []


def shortened(formula: str) -> str:
    return formula if len(formula) <= 400 else f"{formula[:120]} ... {formula[-260:]}"


def describe_working(overview: Overview, fits: Sequence[FullFits]) -> str:
    described = dict.fromkeys(each.batch.working.description for each in fits)
    text = "; ".join(described or ["none"]) + ", with prior weights" * overview.weighted
    if overview.first_stage is not None:
        text = "none; one model per {cluster}, whose coefficients are tested"
    elif overview.options.known is not None:
        text = "known (V)"
    return text.format(cluster=overview.flipped[0])


def describe_codings(models: Sequence[ModelTerms]) -> list[str]:
    described = {
        f"{label}: {coding.describe()}": None
        for model in models
        for label, coding in model.layout.codings.items()
    }
    return [f"Factors: {'; '.join(described)}."] if described else []
