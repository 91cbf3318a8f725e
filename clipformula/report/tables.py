"""Put the tests' arrays into the user's frames and shapes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..analysis.overview import Overview
from ..analysis.p_values import TestTable
from ..analysis.run import Findings
from ..data.outcomes import Grid
from ..errors import Notes, choose, listing
from ..tools.arrays import Array

if TYPE_CHECKING:
    import xarray


def long_table(
    grid: Grid, tests: TestTable, columns: Mapping[str, Array], labels: Mapping[str, list[str]]
) -> pd.DataFrame:
    """Give a row per outcome and term. Axes that the outcomes brought follow as columns."""
    outcomes, terms = np.nonzero(tests.present.T)
    table = {
        "outcome": np.array(grid.names, dtype=object)[outcomes],
        "term": np.array(tests.names, dtype=object)[terms],
    } | {name: values[terms, outcomes] for name, values in columns.items()}
    for name, texts in labels.items():
        table[f"{name}_label" if name in table else name] = np.array(texts, dtype=object)[terms]
    if grid.origin in ("xarray", "mne"):
        for name, along in grid.labels().items():
            table[f"{name}_label" if name in table else name] = along[outcomes]
    return pd.DataFrame(table)


def term_table(
    findings: Findings, columns: dict[str, Array], notes: Notes, exponentiate: bool
) -> pd.DataFrame:
    """Give a row per outcome and term of a result, with each term's label on its variables."""
    functions = findings.functions
    if exponentiate:
        columns = exponentiated(columns, functions.scale.log_factors(notes))
    labels = {name: functions.grid.labels[name] for name in functions.grid.variables}
    return long_table(findings.overview.grid, findings.table, columns, labels)


def limits_table(
    findings: Findings,
    limits: Array,
    only: int | None,
    outcomes: Array,
    notes: Notes,
    exponentiate: bool,
) -> pd.DataFrame:
    """Tabulate the limits of `only` one term or of all, in some `outcomes`."""
    tests, wanted = findings.table, np.zeros(findings.table.rows.shape, dtype=bool)
    wanted[slice(None) if only is None else only, outcomes] = True
    if (lacking := (np.isnan(limits).any(axis=0) & (tests.rows >= 0) & wanted).any(axis=1)).any():
        notes.warn(
            "Under separation the test can reject every finite value, so a limit is NaN for "
            f"{listing(np.array(tests.names)[lacking])}. Report the p-value and the counts."
        )
    shown = replace(findings, table=replace(tests, present=tests.present & wanted))
    return term_table(shown, {"lower": limits[0], "upper": limits[1]}, notes, exponentiate)


def tidy_columns(findings: Findings) -> dict[str, Array]:
    tests = findings.table
    return {
        "estimate": findings.estimate,
        "std_error": findings.std_error,
        "statistic": tests.observed,
        "p_value": tests.p_value,
        "p_adjusted": tests.p_adjusted,
    }


def exponentiated(columns: dict[str, Array], factors: Array) -> dict[str, Array]:
    """Turn estimates and limits into ratios; a standard error follows by the delta method."""
    with np.errstate(over="ignore"):
        ratios = {
            k: np.exp(v / factors)
            for k, v in columns.items()
            if k in ("estimate", "lower", "upper")
        }
    if "std_error" in columns:
        ratios["std_error"] = ratios["estimate"] * columns["std_error"] / np.abs(factors)
    if "lower" in columns:
        ends = ratios["lower"], ratios["upper"]
        ratios["lower"], ratios["upper"] = np.where(factors < 0, ends[::-1], ends)
    return columns | ratios


def shaped_column(
    findings: Findings, term: str | None, column: str, notes: Notes, exponentiate: bool
) -> Array | xarray.DataArray:
    """Give one term's column in the outcomes' own shape and, if it was xarray, container."""
    columns, grid = tidy_columns(findings), findings.overview.grid
    if exponentiate:
        columns = exponentiated(columns, findings.functions.scale.log_factors(notes))
    values = grid.arrange(
        columns[choose("column", column, list(columns))][findings.functions.index(term)]
    )
    if grid.origin != "xarray":
        return values
    import xarray

    return xarray.DataArray(values, grid.axes, list(grid.axes), column)


def outcome_table(overview: Overview) -> pd.DataFrame:
    table = {"outcome": overview.outcomes, "n_obs": overview.outcome_n_obs}
    return pd.DataFrame(table | overview.grid.labels() | table)
