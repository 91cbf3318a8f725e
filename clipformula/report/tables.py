"""Put the tests' arrays into the user's frames and shapes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..analysis.overview import Overview
from ..analysis.run import Findings
from ..analysis.test_table import TestTable
from ..arrays import Array
from ..data.outcomes import Grid
from ..errors import Notes, choose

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
        columns = _exponentiated(columns, functions.scale.log_factors(notes))
    labels = {name: functions.grid.labels[name] for name in functions.grid.variables}
    return long_table(findings.overview.grid, findings.table, columns, labels)


def tidy_columns(findings: Findings) -> dict[str, Array]:
    tests = findings.table
    return {
        "estimate": findings.estimate,
        "std_error": findings.std_error,
        "statistic": tests.observed,
        "p_value": tests.p_value,
        "p_adjusted": tests.p_adjusted,
    }


def _exponentiated(columns: dict[str, Array], factors: Array) -> dict[str, Array]:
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


def shaped_column(findings: Findings, term: str | None, column: str) -> Array | xarray.DataArray:
    """Give one term's column in the outcomes' own shape and, if it was xarray, container."""
    columns, grid = tidy_columns(findings), findings.overview.grid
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
