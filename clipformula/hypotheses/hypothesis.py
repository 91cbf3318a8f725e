"""A linear hypothesis on the coefficients, stated for each model that has them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..design.model_frame import ModelTerms
from ..tools.arrays import Array


@dataclass(frozen=True)
class Statement:
    """`rows` (K, coefficients) times the coefficients equals `null` (K or 1, outcomes).

    Rows that the model cannot estimate are NaN. With `later` rows, as in a type II test, each
    outcome's own fit first makes the estimates of `rows` uncorrelated with theirs.
    """

    rows: Array
    null: Array
    later: Array | None = None


@dataclass(frozen=True)
class Hypothesis:
    """`nulls` (outcomes,) holds the null value of a hypothesis about one number, and else NaN.

    `is_fixed` marks the outcomes in whose model no coefficient enters it.
    """

    name: str
    statements: Mapping[ModelTerms, Statement]
    nulls: Array
    is_fixed: Array | np.bool_ = np.False_

    @property
    def is_about_a_number(self) -> bool:
        return not np.isnan(self.nulls[0])

    @classmethod
    def joint(cls, name: str, statements: Mapping[ModelTerms, Statement], n_outcomes: int) -> Self:
        """Test rows together, leaving out the models that have none."""
        stated = {model: given for model, given in statements.items() if len(given.rows)}
        return cls(name, stated, np.full(n_outcomes, np.nan))
