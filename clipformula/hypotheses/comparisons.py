"""The hypothesis that a smaller model is enough."""

import re

import numpy as np

from ..design.codings import Contrasts
from ..design.matrix import lay_out
from ..design.model_frame import ModelTerms
from ..design.rank import orthonormalise
from ..design.study import RowRecord
from ..design.variables import as_predictor
from ..errors import ClipError, Notes, listing, unknown_names
from ..expressions.functions import FUNCTIONS
from ..expressions.parser import parse_sides
from ..expressions.syntax import Name, names_in
from ..expressions.values import Factor
from ..formula.formula import read_formula
from ..formula.update import updated_formula
from ..tools.arrays import Array


def model_matrix(model: ModelTerms) -> Array:
    """Rebuild the kept columns on the rows that the model used."""
    return model.matrices().x[:, model.kept]


def lacking_rows(larger: Array, smaller: Array) -> Array | None:
    """Give the rows (K, coefficients) that are 0 in the smaller model; None if it is not nested."""
    basis = orthonormalise(larger, larger - larger.mean(axis=0))
    spanned = orthonormalise(smaller, smaller - smaller.mean(axis=0)).q
    inside = basis.q.T @ spanned
    if np.abs(spanned - basis.q @ inside).max(initial=0) > 1e-7:
        return None
    return np.asarray(
        np.linalg.qr(inside, mode="complete")[0][:, spanned.shape[1] :].T @ basis.q.T @ larger
    )


def updated(
    text: str, formula: str, model: ModelTerms, record: RowRecord
) -> tuple[Array, list[str]]:
    """Give the model matrix and the terms of `text`, in which a dot stands for `formula`'s side.

    As in R's update(), an offset that was given as an argument stays.
    """
    functions, inputs = {*FUNCTIONS, *re.findall(r"([\w.]+)\(", formula)}, model.inputs
    left = parse_sides(text, functions)[0]
    own_left = parse_sides(formula, functions)[0]
    if left not in (None, Name("."), own_left):
        raise ClipError(f"'{text}' has another outcome. Start it with '. ~'.")
    columns = {name: place for place, name in enumerate(record.columns)}
    other = read_formula(
        updated_formula(formula, text, columns, functions), columns, functions, Notes()
    )
    if {*other.fixed.offsets, record.offset_argument} != {*model.offsets, record.offset_argument}:
        raise ClipError(
            "The two models have different offsets, so neither is nested in the other. Give "
            f"'{text}' the fit's own: {listing(model.offsets) or 'none'}."
        )
    named = [name for node in other.fixed.variables.values() for name in names_in(node)]
    known = [*record.columns, *inputs.columns, "(offset)", "pi", "T", "F"]
    if unknown := [name for name in dict.fromkeys(named) if name not in known]:
        raise unknown_names("column", unknown, list(inputs.columns))
    labels = {label for term in other.fixed.terms for label in term}
    variables = inputs.on_used_rows()
    for label in labels - variables.keys():
        node = other.fixed.variables[label]
        if absent := [name for name in names_in(node) if name not in inputs.columns]:
            raise ClipError(
                f"'{text}' uses {listing(absent)}, which this fit lacks. Fit the larger model, and "
                "compare from there."
            )
        variables[label] = as_predictor(inputs.scope().variable(node).take(inputs.used))
    variables = {
        k: v.without_unused() if isinstance(v, Factor) else v
        for k, v in variables.items()
        if k in labels
    }
    layout = lay_out(other.fixed, variables, Contrasts(None), len(inputs.used))
    return layout.build(variables, len(inputs.used)), layout.term_names
