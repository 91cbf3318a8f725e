"""Check the form of the arguments that describe the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..argument_types import Data, PerRow
from ..data.frame import Frame
from ..data.outcomes import Outcomes
from ..errors import ClipError
from ..expressions.evaluate import Scope, check_columns
from ..expressions.functions import FUNCTIONS
from ..expressions.operators import as_vector
from ..expressions.parser import parse_expression
from ..expressions.syntax import Call, Name, Node, deparse
from ..expressions.values import Numeric, Value
from ..formula.formula import Formula
from ..formula.pasted_data import Complete, Filter, Positions
from ..tools.arrays import Array
from .variables import check_finite

ARRAY_OFFSET = "offset(`(offset)`)"


def open_frame(data: Data | Frame | None, array: Outcomes | None) -> Frame:
    if data is None and array is not None:
        data = array.metadata
    if data is None:
        raise ClipError(
            "There is no data. Pass a data frame as data=; Epochs or an AnnData can bring theirs."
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


def per_row(given: PerRow, scope: Scope, frame: Frame, argument: str) -> Value:
    """Read a column's name, an R expression, or one value per row."""
    if not isinstance(given, str):
        return frame.read(given, f"{argument}=")
    return scope.variable(_expression(given, frame, argument))


def _expression(given: str, frame: Frame, argument: str) -> Node:
    try:
        node = Name(given) if given in frame.positions else parse_expression(given, FUNCTIONS)
    except ClipError as error:
        raise ClipError(f"{argument}= is neither a column nor an R expression. {error}") from None
    check_columns(frame, [node])
    return node


def choose_rows(conditions: Sequence[PerRow | Filter], scope: Scope, frame: Frame) -> Array:
    """Mark the visible rows that meet each condition, which sees those that met the last.

    As in R, a row whose condition is missing is not chosen.
    """
    chosen = np.ones(frame.n_rows, dtype=bool) if scope.visible is None else scope.visible
    for condition in conditions:
        before, chosen = (
            chosen.sum(),
            chosen & _meets(condition, replace(scope, visible=chosen), frame),
        )
        if not chosen.any():
            raise ClipError("subset= chooses no row. Check its labels and its numbers.")
        shown = f" ({condition})" if isinstance(condition, Filter) else ""
        scope.notes.add(f"The subset{shown} keeps {chosen.sum()} of the {before} rows.")
    return chosen


def _meets(condition: PerRow | Filter, scope: Scope, frame: Frame) -> Array:
    assert scope.visible is not None
    if isinstance(condition, Complete):
        check_columns(frame, map(Name, condition.columns))
        return ~np.any([frame.column(k).missing for k in condition.columns or frame.positions], 0)
    if isinstance(condition, Positions):
        return condition.among(scope.visible.sum())[np.cumsum(scope.visible) - 1]
    value = per_row(condition, scope, frame, "subset")
    if not (isinstance(value, Numeric) and value.kind == "logical"):
        raise ClipError(
            'subset= must be TRUE or FALSE on each row. Write a condition, as "rt > 200".'
        )
    return np.asarray(as_vector(value) == 1)


def offset_term(offset: PerRow | None, frame: Frame) -> str:
    """Write offset= as the term that it stands for."""
    if offset is None:
        return ""
    if not isinstance(offset, str):
        frame.evaluated[ARRAY_OFFSET] = Numeric(as_vector(frame.read(offset, "offset=")))
        return ARRAY_OFFSET
    return deparse(Call("offset", ((None, _expression(offset, frame, "offset")),)))


def read_weights(weights: PerRow | None, scope: Scope, frame: Frame) -> Array | None:
    if weights is None:
        return None
    value = per_row(weights, scope, frame, "weights")
    try:
        return as_vector(value).copy()
    except ClipError as error:
        raise ClipError(f"The weights cannot be used. {error}") from None


def check_weights(weights: Array, rows: Array) -> None:
    """Refuse impossible weights in the `rows` that are used."""
    check_finite("The weight", weights[rows], rows)
    if (negative := weights[rows] < 0).any():
        raise ClipError(
            f"The weight in row {rows[negative.argmax()]} (counting from 0) is negative. Weights "
            "are inverse variances: make them positive."
        )
