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
from ..errors import choose

if TYPE_CHECKING:
    import xarray


def long_table(grid: Grid, tests: TestTable, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Give a row per outcome and term. Axes that the outcomes brought follow as columns."""
    outcomes, terms = np.nonzero(tests.present.T)
    table = {
        "outcome": np.array(grid.names, dtype=object)[outcomes],
        "term": np.array(tests.names, dtype=object)[terms],
    } | {name: values[terms, outcomes] for name, values in columns.items()}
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
