"""Later questions that need new null fits: tests of terms, and contrasts."""

from __future__ import annotations

from dataclasses import replace

from ..argument_types import Hypotheses, Null
from ..errors import ClipError, Notes
from ..hypotheses.coefficients import coefficient_names, term_hypotheses
from ..hypotheses.contrasts import read_contrasts
from ..hypotheses.hypothesis import single
from ..hypotheses.marginal_means import pairwise_rows
from ..hypotheses.nulls import read_nulls
from ..progress import portion
from .design_checks import note_coding_dependence
from .neighbourhood_tests import enhanced
from .run import Findings
from .test_table import TestTable


def test_terms(findings: Findings, notes: Notes) -> TestTable:
    """Test each term given all the others."""
    models = findings.tester.models
    hypotheses = term_hypotheses(models, findings.nulls)
    note_coding_dependence(models, [each.name for each in hypotheses], notes)
    with findings.progress("anova") as advance:
        table = findings.tester.test_terms(hypotheses, notes, advance)
    neighbours = findings.table.neighbours
    return table if neighbours is None else enhanced(findings, table, neighbours, "term")


def test_contrasts(
    findings: Findings, notes: Notes, *, given: Hypotheses | None, pairwise: str | None, null: Null
) -> Findings:
    """Test the `given` contrasts, or all of a factor's, under one max-T."""
    tester = findings.tester
    if (given is None) == (pairwise is None):
        raise ClipError('Pass either hypotheses, as in "condB - condC", or pairwise="cond".')
    written: dict[str, float] = {}
    if pairwise is None:
        rows, written = read_contrasts(given, coefficient_names(tester.models))
    else:
        factor, rows = pairwise_rows(pairwise, tester.models)
        notes.add(f"These are differences between marginal means of {factor}.")
    hypotheses = [
        single(name, rows[name], values + written.get(name, 0.0))
        for name, values in read_nulls(null, list(rows), tester.outcomes).items()
    ]
    with findings.progress("contrast") as advance:
        table, fits = tester.test_signed(hypotheses, notes, portion(advance, 0.5))
        table = table.adjusted("maxT", None, portion(advance, 0.5))
    all_notes = tuple(dict.fromkeys([*findings.notes, *notes.messages]))
    return replace(
        findings, table=table, fits=fits, notes=all_notes, caption="Contrasts", origin=findings
    )
