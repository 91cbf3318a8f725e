"""Later questions about neighbouring outcomes: cluster-mass tests, and TFCE."""

import numbers
from dataclasses import dataclass, replace

import numpy as np

from ...argument_types import Adjacency, GroupBy, Names
from ...design.adjacency import Neighbours, find_neighbours
from ...errors import ClipError, Notes, choose
from ...hypotheses.coefficients import columns_by_term
from ...hypotheses.names import find_name
from ...hypotheses.terms import term_hypotheses, tested_terms
from ...inference.neighbourhoods import Maps, Patch, cluster_masses, enhance, enhanced_p_values
from ...inference.scores.score import Score
from ...tools.arrays import Array
from ...tools.progress import portion
from ..checks.design import note_coding_dependence
from ..p_values import TestTable
from ..run import Findings


@dataclass(frozen=True)
class ClusterFindings:
    """The `patches` of one `term`; their tests index `outcomes`, those whose test ran."""

    term: str
    outcomes: Array
    patches: list[Patch]
    is_signed: bool
    threshold: float
    alpha: float
    neighbours: str
    score: Score


def _maps(
    findings: Findings, table: TestTable, index: int, neighbours: Neighbours
) -> tuple[Array, Maps]:
    outcomes = np.flatnonzero(table.rows[index] >= 0)
    n_clusters = np.zeros(table.rows.shape[1])
    for batch in findings.tester.batches:
        n_clusters[batch.outcomes] = sum(batch.units.n_levels)
    family = table.family(np.full(len(outcomes), index), outcomes)
    return outcomes, Maps(family, neighbours.matrix[outcomes][:, outcomes], n_clusters[outcomes])


def test_clusters(
    findings: Findings,
    terms: Names | None,
    notes: Notes,
    *,
    threshold: float | None,
    adjacency: Adjacency | None,
    alpha: float,
) -> list[ClusterFindings]:
    if threshold is not None:
        is_number = isinstance(threshold, numbers.Real) and not isinstance(threshold, bool)
        threshold = (
            -threshold
            if is_number and threshold < 0 and findings.table.alternative == "less"
            else threshold
        )
        if not (is_number and 0 < threshold < np.inf):
            raise ClipError(
                f"threshold={threshold!r} must be a positive value of t, or of F for a term of "
                'several columns. For a test without one, use adjust("tfce").'
            )
        if threshold <= 0.1:
            notes.warn(
                f"threshold={threshold:g} is a value of t or F, not a p-value. The default is the "
                "one for p = 0.05."
            )
    neighbours = find_neighbours(findings.overview.grid, adjacency, notes)
    if terms is None and findings.functions.kind == "coefficients":
        terms = tested_terms(findings.tester.models, findings.table.names)
    terms = findings.table.names if terms is None else terms
    if not (listed := list(terms) if isinstance(terms, list | tuple) else [terms]):
        raise ClipError("term= is empty. Name a term, or leave it out for all.")
    return [_clusters(findings, str(term), neighbours, threshold, alpha, notes) for term in listed]


def _clusters(
    findings: Findings,
    term: str,
    neighbours: Neighbours,
    threshold: float | None,
    alpha: float,
    notes: Notes,
) -> ClusterFindings:
    table, index = _table_with(findings, term, notes)
    if index not in table.statistics:
        raise ClipError(f"No test of {table.names[index]} ran. The summary or anova() says why.")
    outcomes, maps = _maps(findings, table, index, neighbours)
    threshold = maps.default_threshold if threshold is None else float(threshold)
    with findings.progress("cluster_test") as advance:
        patches = cluster_masses(maps, threshold, alpha, advance)
    return ClusterFindings(
        term=table.names[index],
        outcomes=outcomes,
        patches=patches,
        is_signed=maps.is_signed,
        threshold=threshold,
        alpha=alpha,
        neighbours=neighbours.description,
        score=table.hypotheses[index].score,
    )


def _table_with(findings: Findings, term: str, notes: Notes) -> tuple[TestTable, int]:
    """Find a coefficient or contrast; failing that a term, whose columns are then tested."""
    table, models = findings.table, findings.tester.models
    functions = findings.functions
    terms = columns_by_term(models) if functions.kind == "coefficients" else {}
    if find_name(term, table.names) or not (name := find_name(term, terms)):
        return table, functions.index(term)
    if len(terms[name]) == 1:
        return table, functions.index(terms[name][0])
    nulls = dict(zip(functions.names, findings.linear_nulls, strict=True))
    note_coding_dependence(models, [name], notes)
    with findings.progress("cluster_test") as advance:
        return findings.tester.test(
            term_hypotheses([name], models, nulls, "as coded"), notes, advance
        )[0], 0


def enhanced(
    findings: Findings, table: TestTable, neighbours: Neighbours, by: GroupBy
) -> TestTable:
    """Adjust `table` by the flips' largest TFCE, for each term or over them all."""
    if by is not None and choose("by", by, ["term", "outcome"]) == "outcome":
        raise ClipError(
            'TFCE works across outcomes. Use by="term", or by=None for all terms at once.'
        )
    found = {}
    with findings.progress("tfce") as advance:
        for index in table.statistics:
            outcomes, maps = _maps(findings, table, index, neighbours)
            found[index] = outcomes, *enhance(maps, portion(advance, 1 / len(table.statistics)))
    p_adjusted = np.full(table.rows.shape, np.nan)
    for index, (outcomes, observed, largest) in found.items():
        largest = (
            largest if by else np.max([enhancement[2] for enhancement in found.values()], axis=0)
        )
        p_adjusted[index, outcomes] = enhanced_p_values(observed, largest)
    return replace(table, p_adjusted=p_adjusted, method="tfce", by=by, neighbours=neighbours)
