"""Move between the tests' arrays and the user's names, frames and shapes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.hypotheses import find_name
from ..analysis.run import Analysis
from ..analysis.testing import Tests
from ..arrays import Array
from ..design.labels import as_label
from ..design.matrix import INTERCEPT
from ..design.outcomes import Grid
from ..errors import ClipError, listing, unknown_names


def long_table(analysis: Analysis, tests: Tests, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Give a row per outcome and term. Axes that the outcomes brought follow as columns."""
    outcomes, terms = np.nonzero(tests.fitted.present.T)
    table = {
        "outcome": np.array(analysis.outcomes, dtype=object)[outcomes],
        "term": np.array(tests.names, dtype=object)[terms],
    } | {name: values[terms, outcomes] for name, values in columns.items()}
    if analysis.grid.origin in ("xarray", "mne"):
        for name, labels in analysis.grid.labels().items():
            table[f"{name}_label" if name in table else name] = labels[outcomes]
    return pd.DataFrame(table)


def on_grid(grid: Grid, values: Array) -> Array:
    """Put (outcomes,) back into the outcomes' own shape."""
    shaped = np.full(grid.shape, np.nan)
    shaped.flat[grid.cells] = values
    return shaped


def term_index(tests: Tests, term: Any) -> int:
    """Find a term; it may go unnamed if there is only one besides the intercept."""
    if term is None:
        candidates = [name for name in tests.names if name != INTERCEPT] or tests.names
        if len(candidates) > 1:
            raise ClipError(f"Name the term: one of {listing(tests.names)}.")
        term = candidates[0]
    name = find_name(str(term), tests.names)
    if name is None:
        raise unknown_names("tested coefficient", [str(term)], tests.names)
    return tests.names.index(name)


def outcome_index(analysis: Analysis, outcome: Any) -> int:
    """Find one outcome; it may go unnamed if it is the only one."""
    if outcome is None and len(analysis.outcomes) > 1:
        raise ClipError(f"Name the outcome: one of {listing(analysis.outcomes)}.")
    return 0 if outcome is None else int(outcome_mask(analysis, [outcome]).argmax())


def outcome_mask(analysis: Analysis, chosen: Any) -> Array:
    """Mark the outcomes chosen by name, or by a boolean mask, flat or in their own shape."""
    names, grid = analysis.outcomes, analysis.grid
    if chosen is None:
        return np.ones(len(names), dtype=bool)
    if hasattr(chosen, "dims") and set(chosen.dims) == set(grid.axes):
        chosen = chosen.transpose(*grid.axes)
    given = np.atleast_1d(np.asarray(list(chosen) if isinstance(chosen, set) else chosen))
    if given.dtype == bool:
        if given.shape == (len(names),):
            return given
        if given.shape == grid.shape:
            return given.ravel()[grid.cells]
        raise ClipError(f"The mask has shape {given.shape}. Give one of shape {grid.shape}.")
    positions = {name: index for index, name in enumerate(names)}
    labels = [as_label(item) for item in given.ravel()]
    labels = [label if label in positions else label.strip("`") for label in labels]
    if unknown := [label for label in labels if label not in positions]:
        raise unknown_names("outcome", unknown, names)
    mask = np.zeros(len(names), dtype=bool)
    mask[[positions[label] for label in labels]] = True
    return mask
