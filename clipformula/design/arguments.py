"""Check the form of the arguments that describe the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..argument_types import Data, PerRow
from ..arrays import Array
from ..data.frame import Frame
from ..data.outcomes import Outcomes
from ..errors import ClipError, Notes
from ..expressions.evaluate import Scope, check_columns
from ..expressions.functions import FUNCTIONS
from ..expressions.operators import as_vector
from ..expressions.parser import parse_expression
from ..expressions.syntax import Name, quote_name
from ..expressions.values import Numeric, Value
from ..formula.formula import Formula
from .variables import check_finite


def open_frame(data: Data | Frame | None, array: Outcomes | None) -> Frame:
    if data is None and array is not None:
        data = array.metadata
    if data is None:
        raise ClipError(
            "There is no data. Pass a data frame as data=; Epochs can bring theirs as metadata."
        )
    return data if isinstance(data, Frame) else Frame(data)


def formula_texts(formula: object) -> Sequence[str]:
    texts = formula if isinstance(formula, list | tuple) else [formula]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ClipError(
            "The formula must be text, as in 'y ~ x + (1 | subject)', or a list of such texts."
        )
    return list(map(str, texts))


def split_columns(outcomes_by: object) -> tuple[str, ...]:
    if outcomes_by is None:
        return ()
    names = outcomes_by if isinstance(outcomes_by, list | tuple) else [outcomes_by]
    if not all(isinstance(name, str) for name in names):
        raise ClipError("outcomes_by= takes the name of a column, or a list of names.")
    return tuple(dict.fromkeys(map(str, names)))


def check_responses(
    formulas: Sequence[Formula], array: Outcomes | None, split_by: tuple[str, ...]
) -> None:
    if array is None:
        if any(each.response is None for each in formulas):
            raise ClipError(
                "The formula has no outcome. Write it left of the ~, or pass outcomes=."
            )
    elif split_by or len(formulas) > 1 or formulas[0].response is not None:
        raise ClipError(
            "outcomes= takes the place of the left-hand side. Use it with one formula that starts "
            "at the ~, as in '~ x + (1 | subject)', and without outcomes_by=."
        )


def per_row(given: PerRow, frame: Frame, argument: str, notes: Notes) -> Value:
    """Read a column's name, an R expression, or one value per row."""
    if not isinstance(given, str):
        return frame.read(given, f"{argument}=")
    try:
        node = Name(given) if given in frame.positions else parse_expression(given, FUNCTIONS)
    except ClipError as error:
        raise ClipError(f"{argument}= is neither a column nor an R expression. {error}") from None
    check_columns(frame, [node])
    return Scope(frame, notes).variable(node)


def read_subset(subset: PerRow | None, frame: Frame, notes: Notes) -> Array:
    """Mark the chosen rows. As in R, one whose condition is missing is not chosen."""
    if subset is None:
        return np.ones(frame.n_rows, dtype=bool)
    value = per_row(subset, frame, "subset", notes)
    if not (isinstance(value, Numeric) and value.kind == "logical"):
        raise ClipError(
            'subset= must be TRUE or FALSE on each row. Write a condition, as "rt > 200".'
        )
    chosen = as_vector(value) == 1
    if not chosen.any():
        raise ClipError("subset= chooses no row. Check its labels and its numbers.")
    shown = f" ({subset})" if isinstance(subset, str) else ""
    notes.add(f"The subset{shown} keeps {chosen.sum()} of the {len(chosen)} rows.")
    return np.asarray(chosen)


def with_offset(texts: Sequence[str], offset: PerRow | None, frame: Frame) -> list[str]:
    """Add offset= to each formula, as the term that it stands for."""
    if offset is None:
        return list(texts)
    value = per_row(offset, frame, "offset", Notes())
    if not isinstance(offset, str):
        written = "`(offset)`"
        frame.evaluated[f"offset({written})"] = Numeric(as_vector(value))
    else:
        written = quote_name(offset) if offset in frame.positions else offset
    return [f"{text}\n + offset({written}\n)" for text in texts]


def read_weights(weights: PerRow | None, frame: Frame, notes: Notes) -> Array | None:
    if weights is None:
        return None
    value = per_row(weights, frame, "weights", notes)
    try:
        values = as_vector(value).copy()
    except ClipError as error:
        raise ClipError(f"The weights cannot be used. {error}") from None
    check_finite("The weight", values, np.arange(len(values)))
    if np.any(values < 0):
        raise ClipError(
            f"The weight in row {np.argmax(values < 0)} (counting from 0) is negative. Weights "
            "are inverse variances: make them positive."
        )
    return values
