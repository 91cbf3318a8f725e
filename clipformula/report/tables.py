"""Put the tests' arrays into the user's frames and shapes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..analysis.overview import Overview
from ..analysis.test_table import TestTable
from ..arrays import Array
from ..data.outcomes import Grid
from ..errors import ClipError, choose
from ..families import ResponseFamily

if TYPE_CHECKING:
    import xarray


def long_table(grid: Grid, tests: TestTable, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Give a row per outcome and term. Axes that the outcomes brought follow as columns."""
    outcomes, terms = np.nonzero(tests.present.T)
    table = {
        "outcome": np.array(grid.names, dtype=object)[outcomes],
        "term": np.array(tests.names, dtype=object)[terms],
    } | {name: values[terms, outcomes] for name, values in columns.items()}
    for name, texts in tests.labels.items():
        table[f"{name}_label" if name in table else name] = np.array(texts, dtype=object)[terms]
    if grid.origin in ("xarray", "mne"):
        for name, labels in grid.labels().items():
            table[f"{name}_label" if name in table else name] = labels[outcomes]
    return pd.DataFrame(table)


def tidy_columns(tests: TestTable) -> dict[str, Array]:
    return {
        "estimate": tests.estimate,
        "std_error": tests.std_error,
        "statistic": tests.observed,
        "p_value": tests.p_value,
        "p_adjusted": tests.p_adjusted,
    }


def exponentiated(columns: dict[str, Array], family: ResponseFamily) -> dict[str, Array]:
    """Turn estimates and limits into ratios; a standard error follows by the delta method."""
    if not (family.link in ("log", "logit", "cloglog") or family.is_linear):
        raise ClipError(
            f"Under the {family.link} link exp(coefficient) is no ratio. Leave out exponentiate=, "
            "or use the log or logit link."
        )
    with np.errstate(over="ignore"):
        ratios = {k: np.exp(v) for k, v in columns.items() if k in ("estimate", "lower", "upper")}
    if "std_error" in columns:
        ratios["std_error"] = ratios["estimate"] * columns["std_error"]
    return columns | ratios


def shaped_column(
    grid: Grid, tests: TestTable, term: str | None, column: str
) -> Array | xarray.DataArray:
    """Give one term's column in the outcomes' own shape and, if it was xarray, container."""
    columns = tidy_columns(tests)
    values = grid.arrange(columns[choose("column", column, list(columns))][tests.index(term)])
    if grid.origin != "xarray":
        return values
    import xarray

    return xarray.DataArray(values, grid.axes, list(grid.axes), column)


def outcome_table(overview: Overview) -> pd.DataFrame:
    table = {"outcome": overview.outcomes, "n_obs": overview.outcome_n_obs}
    return pd.DataFrame(table | overview.grid.labels() | table)
