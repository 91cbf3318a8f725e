"""Take the formula, rows, weights and contrasts from a model that lme4 has fitted."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.frame import Frame, comes_from
from ..design.study import Study, build_study
from ..errors import ClipError, Notes
from ..expressions.parser import parse_expression
from ..expressions.syntax import deparse
from ..expressions.values import Factor, Numeric, Value
from ..glm.families import ResponseFamily, read_family
from ..tools.arrays import Array
from .session import fields, r_session


@dataclass(frozen=True)
class RModel:
    """clip's arguments as the model implies them, and R's own fixed-effects matrix `x`."""

    formula: str
    frame: Frame
    weights: str | None
    contrasts: dict[str, str | pd.DataFrame]
    reml: bool
    family: ResponseFamily
    x: Array

    def checked_family(self, asked: ResponseFamily) -> ResponseFamily:
        if not asked.is_linear and replace(asked, theta=None) != self.family:
            raise ClipError(f"The model brings its own family, {self.family}. Leave out family=.")
        return self.family if asked.is_linear else asked

    def check_same_design(self, study: Study) -> None:
        if study.n_obs < len(self.x):  # rows of weight 0, which R keeps, may hold whole levels
            each_row = np.arange(len(self.x))
            study = build_study(
                self.formula, self.frame, Notes(), cluster=each_row, contrasts=self.contrasts
            )
        for design in study.designs:
            ours, theirs = design.matrices.x, self.x[design.rows]
            rounding = 1e-10 * np.abs(self.x).max(axis=0)
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-8, rounding):
                raise ClipError(
                    "The model's design matrix cannot be reproduced, as happens with fewer "
                    "contrasts than a factor allows. Put its columns in a data frame, and pass a "
                    "formula as text."
                )


def is_fitted_model(thing: object) -> bool:
    return comes_from(thing, "rpy2") or comes_from(thing, "pymer4")


def read_model(model: object, *own_arguments: object) -> RModel:
    """`own_arguments` are those of clip that the model brings, which must not be given too."""
    if any(argument is not None for argument in own_arguments):
        raise ClipError(
            "A fitted model brings its own data, weights and contrasts. Leave those out, or pass "
            "the formula as text."
        )
    with r_session() as (_, functions):
        fitted = _fitted_in_r(model)
        kind = functions["kind"](fitted)[0]
        if kind != "mixed":
            raise ClipError(
                f"The R object is a {kind}. Pass a model from lmer or glmer, or a formula as text."
            )
        found = fields(functions["describe"](fitted))
        n_rows, formula = found["n"][0], found["formula"][0]
        # glmer.nb names its family with the theta that it found; here each null finds its own.
        family = read_family(f"{found['family'][0].partition('(')[0]}({found['family'][1]})")
        names, called = list(found["names"]), list(found["functions"])
        values = [_value(fields(column), n_rows) for column in found["columns"]]
        codings = dict(zip(found["contrast_names"], map(_coding, found["contrasts"]), strict=True))
        x, reml = _numbers(found["x"], n_rows), bool(found["reml"][0])

    frame = Frame(dict(zip(names, values, strict=True)), called)
    for name, value in zip(names, values, strict=True):
        # R names a computed column by its expression, which the parser may spell otherwise.
        with suppress(ClipError):
            frame.evaluated[deparse(parse_expression(name, called))] = value
    formula += " + offset(`(offset)`)" if "(offset)" in names else ""
    weights = "(weights)" if "(weights)" in names else None
    return RModel(formula, frame, weights, codings, reml, family, x)


def _fitted_in_r(model: Any) -> Any:
    if not comes_from(model, "pymer4"):
        return model
    for attribute in ("model_obj", "r_model"):  # pymer4 0.8 and 0.9
        if (fitted := getattr(model, attribute, None)) is not None and getattr(
            model, "fitted", True
        ):
            return fitted
    raise ClipError("This pymer4 model holds no fit from lmer. Use Lmer or lmer, and call .fit().")


def _numbers(vector: Any, n_rows: int) -> Array:
    return np.array(vector.memoryview() if len(vector) else [], dtype=float).reshape(
        n_rows, len(vector) // n_rows, order="F"
    )


def _value(column: dict[str, Any], n_rows: int) -> Value:
    matrix = _numbers(column["values"], n_rows)
    kind = column["type"][0]
    labels = tuple(column["labels"])
    if kind in ("factor", "ordered"):
        return Factor(matrix[:, 0].astype(int) - 1, labels, kind == "ordered")
    return Numeric(matrix, kind, labels) if matrix.shape[1] > 1 else Numeric(matrix[:, 0], kind)


def _coding(choice: Any) -> Any:
    if isinstance(choice[0], str):
        return choice[0]
    column = fields(choice)
    matrix = _numbers(column["values"], column["rows"][0])
    return pd.DataFrame(matrix, columns=list(column["labels"]) or None)
