"""A linear hypothesis on the coefficients, stated for whichever model an outcome has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..design.model_frame import ModelTerms

RowsOf = Callable[[ModelTerms], Array | None]


@dataclass(frozen=True)
class Hypothesis:
    """`rows(model)` (K, coefficients) times the coefficients equals `null(model)` (K, outcomes).

    `rows` gives None for a model that lacks the coefficients, and NaN if it cannot estimate them.
    `nulls` (outcomes,) holds the null value of a hypothesis about one number, and NaN otherwise.
    """

    name: str
    rows: RowsOf
    null: Callable[[ModelTerms], Array]
    nulls: Array

    @property
    def n_outcomes(self) -> int:
        return len(self.nulls)


def weighted(weights: Mapping[str, float], model: ModelTerms) -> Array | None:
    """Give the one row with these weights by coefficient."""
    names = model.coefficients
    if not weights.keys() <= set(names):
        return None
    return np.array([[weights.get(name, 0.0) for name in names]])


def single(name: str, rows: RowsOf, null: Array) -> Hypothesis:
    """Make a hypothesis about one number, whose `null` (outcomes,) is the same in every model."""
    return Hypothesis(name, rows, partial(_in_any_model, null[None]), null)


def _in_any_model(null: Array, model: ModelTerms) -> Array:
    return null
