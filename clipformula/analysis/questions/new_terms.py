"""Later questions that make a result of new terms: means, slopes and contrasts."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...argument_types import Null
from ...design.model_frame import ModelTerms
from ...errors import ClipError, Notes, choose
from ...expressions.values import Numeric
from ...hypotheses.contrasts import contrast
from ...hypotheses.linear_functions import LinearFunctions
from ...hypotheses.marginal_means import average, marginal_means, split_specs
from ...hypotheses.nulls import read_nulls
from ...hypotheses.reference_grid import ReferenceGrid
from ...tools.arrays import Array
from ...tools.progress import portion
from ..checks.results import warn_of_fit
from ..run import Findings


def estimate_means(
    findings: Findings,
    specs: Any,
    notes: Notes,
    *,
    at: Any = None,
    trend: str | None = None,
    scale: str | None = None,
) -> Findings:
    """Estimate marginal means or their slopes along `trend`, or average those in hand."""
    functions = _means(findings, specs, notes, at, trend)
    if scale is not None and choose("type", scale, ["link", "response"]) == "response":
        functions = replace(functions, scale=functions.scale.on_response())
    elif scale is not None:
        functions = replace(functions, scale=replace(functions.scale, response=False))
    return _test(findings, functions, 0.0, notes)


def means_to_draw(findings: Findings, specs: str | None, notes: Notes) -> Findings:
    """By default, those of the first two factors; under a link, on the response scale."""
    named = split_specs(specs)[1] or ReferenceGrid(findings.tester.models[0], {}).categorical[:2]
    if not named:
        raise ClipError('The model has no factor. Plot fit.emmeans("x", at={"x": [...]}).')
    return estimate_means(
        findings, named, notes, scale=None if findings.overview.family.is_linear else "response"
    )


def test_contrasts(
    findings: Findings,
    given: Any,
    notes: Notes,
    *,
    pairwise: str | None = None,
    null: Null = 0.0,
    simple: Any = None,
    interaction: Any = None,
) -> Findings:
    """Test contrasts of a result's terms, or all the differences between a factor's means."""
    functions = findings.functions
    if (given is None and not interaction) == (pairwise is None):
        raise ClipError('Pass either hypotheses, as in "condB - condC", or pairwise="cond".')
    if pairwise is not None:
        functions, given = _means(findings, split_specs(pairwise)[1], notes, None, None), "pairwise"
        if findings.functions.kind == "coefficients":
            notes.add(f"These are differences between marginal means of {pairwise}.")
    functions, written = contrast(functions, given, notes, simple=simple, interaction=interaction)
    nulls = read_nulls(null, functions.names, findings.tester.outcomes)
    return _test(findings, functions, np.array(list(nulls.values())) + written[:, None], notes)


def _means(
    findings: Findings, specs: Any, notes: Notes, at: Any, trend: str | None
) -> LinearFunctions:
    functions = findings.functions
    if functions.grid.variables or functions.kind in ("means", "slopes"):
        if at or trend:
            raise ClipError(
                f"These {functions.kind} have their grid already, and can only be averaged "
                f"further. Call {'emtrends()' if trend else 'emmeans(at=)'} on the fit."
            )
        return average(functions, specs, notes)
    warn_of_fit(findings.functions, "marginal means", notes)
    for model in outcomes_lacking_rows(findings):
        if any(isinstance(column, Numeric) for column in model.inputs.columns.values()):
            notes.add(
                "Some outcomes lack rows that others have. All share one grid, whose means are "
                "over the rows of them all; choose the values with at= to make it your own."
            )
    fit = LinearFunctions.of_coefficients([], functions.outcomes, functions.scale)
    return marginal_means(fit, specs, notes, at=at, trend=trend)


def outcomes_lacking_rows(findings: Findings) -> list[ModelTerms]:
    """List the models of which some outcome has only some of the rows."""
    counts, outcomes = findings.overview.outcome_n_obs, findings.functions.outcomes
    return [
        model
        for model, numbers in outcomes.items()
        if (counts[numbers] < len(model.inputs.used)).any()
    ]


def _test(
    findings: Findings, functions: LinearFunctions, nulls: Array | float, notes: Notes
) -> Findings:
    """Test the terms under one max-T. What `notes` holds so far describes them."""
    lasting = tuple(dict.fromkeys([*findings.lasting, *notes.messages]))
    hypotheses = functions.hypotheses(np.broadcast_to(nulls, functions.offsets.shape))
    with findings.progress(functions.kind) as advance:
        half = portion(advance, 0.5)
        table, _ = findings.tester.test(
            hypotheses, notes, half, nulls_matter=functions.kind != "means"
        )
        table = table.adjusted("maxT", functions.family, half)
    said = tuple(dict.fromkeys([*lasting, *notes.messages]))
    return replace(findings, functions=functions, table=table, notes=said, lasting=lasting)
