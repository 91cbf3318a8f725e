"""What a family allows of an outcome, and glmer's cbind(successes, failures)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import ClipError
from ..expressions.evaluate import Scope
from ..expressions.syntax import Call, deparse, plain_label
from ..expressions.values import Numeric, as_numeric
from ..formula.formula import Formula
from ..glm.families import ResponseFamily
from ..tools.arrays import Array
from .misread import subtracts_successes
from .variables import check_finite


def successes_and_trials(
    formula: Formula, scope: Scope, chosen: Array, *, always: bool
) -> tuple[Numeric, Array] | None:
    """Read cbind(a, b) as glmer does: `always`, or unless they are plainly two binary outcomes."""
    response = formula.response
    if not (isinstance(response, Call) and response.function == "cbind"):
        return None
    fitted_in_r = deparse(response) in scope.frame.evaluated
    counts = (
        as_numeric(scope.variable(response)) if fitted_in_r else scope.outcomes(response, chosen)
    )
    if counts.matrix.shape[1] != 2:
        return None
    names = [key or plain_label(node) for key, node in response.arguments]
    first, second = names if fitted_in_r and len(names) == 2 else counts.columns
    counts = replace(counts, values=np.where(chosen[:, None], counts.values, np.nan))
    present = counts.values[~counts.missing]
    are_binary = np.all(present <= 1) and not np.all(present.sum(axis=1) == 1)
    if are_binary and not (always or fitted_in_r or subtracts_successes(response)):
        scope.notes.add(
            f"{first} and {second} are taken as two outcomes, not as successes and failures."
        )
        return None
    with np.errstate(invalid="ignore"):
        wrong = (counts.values < 0) | (counts.values % 1 > 0) | np.isinf(counts.values)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        name = second if column else first
        raise ClipError(
            f"{first} and {second} must count successes and failures, but {name} "
            f"is {counts.values[row, column]:g} in row {row} (counting from 0). Check them."
        )
    scope.notes.add(f"As in glmer, {first} counts the successes and {second} the failures.")
    trials = counts.values.sum(axis=1)
    share = counts.values[:, :1] / np.where(trials > 0, trials, np.nan)[:, None]
    return Numeric(share, columns=(first,)), np.where(trials > 0, trials, 1)


def check_range(
    family: ResponseFamily, y: Array, names: Sequence[str], rows: Array, *, has_trials: bool
) -> None:
    """Refuse the first value of y (rows, outcomes) that the family cannot have."""
    with np.errstate(invalid="ignore"):
        fractional = y % 1 > 0
    if family.name == "binomial":
        wrong = (y < 0) | (y > 1) | (fractional & (not has_trials))
        need = (
            "0 or 1, cbind(successes, failures), or proportions with weights= as the trials; for "
            'other proportions use clip(family="quasibinomial")'
        )
    elif family.of_proportions:
        wrong, need = (y < 0) | (y > 1), "proportions from 0 to 1"
    elif family.name == "poisson":
        wrong = (y < 0) | fractional
        need = 'counts; for other values from 0 up use clip(family="quasipoisson")'
    elif family.of_counts:
        wrong, need = y < 0, "values from 0 up"
    else:
        wrong = (y <= 0) & (family.name != "gaussian")
        need = 'values above 0; with zeros use family="quasipoisson"'
    for column in np.flatnonzero(np.isinf(y).any(axis=0)).tolist():
        check_finite(f"The outcome {names[column]}", y[:, column], rows)
    if wrong.any():
        column, row = np.argwhere(wrong.T)[0]
        raise ClipError(
            f"The outcome {names[column]} is {y[row, column]:g} in row {rows[row]} (counting from "
            f"0). The {family.name} family needs {need}."
        )
