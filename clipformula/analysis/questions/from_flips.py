"""Later questions that the scores and flips in hand can answer."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ...argument_types import Adjacency, Combination, GroupBy, Selection
from ...design.adjacency import find_neighbours
from ...errors import ClipError, Notes, noting
from ...inference.adjust import ADJUSTMENTS, method_name
from ...inference.combine import COMBINERS, combine
from ...inference.discovery import calibrate, true_discoveries
from ...inference.statistic import flip_p_value
from ...tools.arrays import Array, spans
from ...tools.limits import MAX_ARRAY_ENTRIES
from ...tools.progress import portion
from ..checks.results import check_resolution
from ..overview import outcome_mask
from ..p_values import TestTable
from ..run import Findings
from .neighbourhoods import enhanced

_LIKE_MAX_T = ("tukey", "dunnett", "dunnettx", "mvt")


def readjust(
    findings: Findings, method: str, by: GroupBy | Literal["auto"], adjacency: Adjacency | None
) -> Findings:
    with noting(findings.notes) as notes:
        table = adjusted(findings, findings.table, method, by, adjacency, notes)
    kept = [note for note in findings.notes if note not in findings.table.notes]
    table = replace(table, notes=tuple(notes.messages))
    return replace(findings, table=table, notes=(*kept, *table.notes))


def adjusted(
    findings: Findings,
    table: TestTable,
    method: str,
    by: GroupBy | Literal["auto"],
    adjacency: Adjacency | None,
    notes: Notes,
) -> TestTable:
    by = findings.functions.family if by == "auto" else by
    if (method := method_name(method, ADJUSTMENTS | dict.fromkeys(_LIKE_MAX_T, ""))) == "tfce":
        neighbours = find_neighbours(findings.overview.grid, adjacency, notes)
        return enhanced(findings, table, neighbours, by)
    if adjacency is not None:
        raise ClipError(
            f'adjacency= is for method="tfce", and {method} does not use it. Leave it out.'
        )
    if method in _LIKE_MAX_T:
        notes.add(f"In place of the {method} adjustment, which assumes the model, this is max-T.")
    with findings.progress("adjust") as advance:
        table = table.adjusted("maxT" if method in _LIKE_MAX_T else method, by, advance)
    check_resolution(table, findings.tester.flips, notes)
    return table


def null_distribution(findings: Findings, term: str | None) -> Array:
    """Give T as (flips, outcomes), NaN for a test that did not run."""
    flips = findings.tester.flips
    statistic = findings.table.statistics.get(findings.functions.index(term))
    if len(flips) * len(findings.overview.outcomes) > 4 * MAX_ARRAY_ENTRIES:
        raise ClipError("Flips times outcomes are too many to hold. Use fewer of either.")
    values = np.full((len(flips), len(findings.overview.outcomes)), np.nan)
    if statistic is not None:
        outcomes = statistic.scores.outcomes
        for part in spans(len(outcomes), flips.block_rows):
            values[:, outcomes[part]] = statistic.values(np.arange(part.start, part.stop)).T
    return values


def flip_distribution(table: TestTable, term: int, only: int | None) -> tuple[Array, float, Array]:
    """Give each flip's T of one outcome, or the largest of all; its p-value; and those outcomes."""
    outcomes = np.flatnonzero(table.rows[term] >= 0)
    outcomes = outcomes if only is None else outcomes[outcomes == only]
    if not len(outcomes):
        raise ClipError("That test did not run, so it has no flips. The summary says why.")
    family = table.family(np.full(len(outcomes), term), outcomes)
    if len(outcomes) == 1:
        return family.signed(np.zeros(1, dtype=int))[0], table.p_value[term, outcomes[0]], outcomes
    maxima = COMBINERS["maxT"](family)
    return maxima, flip_p_value(maxima), outcomes


def global_tests(
    findings: Findings,
    method: Combination,
    by: GroupBy,
    outcomes: Selection | None,
    term: str | None,
) -> pd.DataFrame:
    table, wanted = findings.table, outcome_mask(findings.overview.grid, outcomes)
    if not wanted.any():
        raise ClipError("outcomes= selects nothing. Name at least one outcome.")
    terms = np.ones(len(table.names), dtype=bool)
    if term is not None:
        terms = np.arange(len(terms)) == findings.functions.index(term)
    kept = {"term": terms, "outcome": wanted}.get(str(by), [True])
    rows, labels = [], table.names if by == "term" else findings.overview.outcomes
    with findings.progress("combine") as advance:
        groups = [g for g in table.groups(by, terms[:, None] & wanted) if kept[g[0]]]
        for index, at in groups:
            found = combine(table.family(*at), method) if len(at[0]) else (np.nan, np.nan)
            rows.append((labels[index], len(at[0]), *found))
            advance(1 / len(groups))
    frame = pd.DataFrame(rows, columns=[by or "", "n_tests", "statistic", "p_value"])
    return frame if by else frame.drop(columns="")


def discovery_bounds(
    findings: Findings, outcomes: Selection | None, term: str | None, alpha: float
) -> pd.DataFrame:
    table, wanted, rows = findings.table, outcome_mask(findings.overview.grid, outcomes), []
    groups = [
        g for g in table.groups("term") if term is None or g[0] == findings.functions.index(term)
    ]
    with findings.progress("tdp") as advance:
        for index, at in groups:
            size, found = int(wanted[at[1]].sum()), 0
            if size:
                family = table.family(*at)
                slope = calibrate(family, alpha, portion(advance, 1 / len(groups)))
                found = true_discoveries(family.observed()[wanted[at[1]]], slope)
            rows.append((table.names[index], size, found, found / size if size else np.nan))
    return pd.DataFrame(rows, columns=["term", "n_outcomes", "true_discoveries", "tdp"])
