"""Hypotheses about marginal means."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arrays import Array
from ..design.model_frame import ModelTerms
from ..errors import unknown_names
from ..expressions.values import Numeric
from .contrasts import Rows
from .names import find_name
from .restriction import estimable_part


def pairwise_rows(factor: str, models: Sequence[ModelTerms]) -> tuple[str, Rows]:
    """Give the factor's label, and the rows of all differences between its marginal means."""
    codings = {label: coding for model in models for label, coding in model.layout.codings.items()}
    label = find_name(str(factor), codings)
    if label is None:
        raise unknown_names("factor", [str(factor)], list(codings) or ["(the model has none)"])
    pairs = itertools.combinations(codings[label].levels, 2)
    return label, {f"{a} - {b}": partial(_difference, label, a, b) for a, b in pairs}


def _difference(label: str, first: str, second: str, model: ModelTerms) -> Array | None:
    if label not in model.layout.codings:
        return None
    levels = np.array(model.layout.codings[label].levels)
    means = [
        model.layout.build(model.typical | {label: Numeric(1.0 * (levels == level)[None])}, 1)
        for level in (first, second)
    ]
    row = means[0] - means[1]
    known = first in levels and second in levels and row.any()
    estimable = known and len(estimable_part(row, model.aliases))
    return row[:, model.kept] * (1.0 if estimable else np.nan)
