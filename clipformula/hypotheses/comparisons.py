"""Hypotheses that compare a model with smaller ones: anova(smaller), and type II tests."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arrays import Array
from ..design.codings import Contrasts
from ..design.inputs import coded
from ..design.matrix import INTERCEPT, lay_out
from ..design.model_frame import ModelTerms
from ..design.rank import orthonormalise
from ..design.variables import as_predictor
from ..errors import ClipError, Notes, listing
from ..expressions.functions import FUNCTIONS
from ..expressions.lexer import tokenize
from ..expressions.operators import as_vector
from ..expressions.parser import parse_sides
from ..expressions.syntax import Name, deparse, names_in
from ..expressions.values import Factor
from ..formula.formula import read_formula
from .hypothesis import Hypothesis


def model_matrix(model: ModelTerms) -> Array:
    """Rebuild the kept columns on the rows that the model used."""
    variables = coded(model.layout, model.inputs.on_used_rows())
    return model.layout.build(variables, len(model.inputs.used))[:, model.kept]


def offset_of(model: ModelTerms) -> Array:
    variables = model.inputs.on_used_rows()
    return np.asarray(
        sum((as_vector(variables[k]) for k in model.offsets), np.zeros(len(model.inputs.used)))
    )


def lacking_rows(larger: Array, smaller: Array) -> Array | None:
    """Give the rows (K, coefficients) that are 0 in the smaller model; None if it is not nested."""
    basis = orthonormalise(larger, larger - larger.mean(axis=0))
    own = orthonormalise(smaller, smaller - smaller.mean(axis=0)).q
    inside = basis.q.T @ own
    if np.abs(own - basis.q @ inside).max(initial=0) > 1e-7:
        return None
    return np.asarray(
        np.linalg.qr(inside, mode="complete")[0][:, own.shape[1] :].T @ basis.q.T @ larger
    )


def updated(text: str, formula: str, model: ModelTerms) -> tuple[Array, list[str]]:
    """Give the model matrix and the terms of `text`, in which a dot stands for `formula`'s side."""
    functions, inputs = {*FUNCTIONS, *re.findall(r"([\w.]+)\(", formula)}, model.inputs
    left, right = parse_sides(text, functions)
    own_left = parse_sides(formula, functions)[0]
    if left not in (None, Name("."), own_left):
        raise ClipError(f"'{text}' has another outcome. Start it with '. ~'.")
    whole = " + ".join(
        [
            "1" if () in model.layout.terms else "0",
            *(n for n in model.layout.term_names if n != INTERCEPT),
            *model.offsets,
        ]
    )
    tokens = tokenize(source := deparse(right), whole=True)[:-1]
    parts = [
        f"({whole})" if (t.kind, t.text) == ("name", ".") else source[t.position : t.end]
        for t in tokens
    ]
    other = read_formula("~ " + " ".join(parts), {}, functions, Notes())
    if set(other.fixed.offsets) != set(model.offsets):
        raise ClipError("The two models have different offsets, so neither is nested in the other.")
    labels, variables = (
        {label for term in other.fixed.terms for label in term},
        inputs.on_used_rows(),
    )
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


def type_two_rows(term: str, model: ModelTerms, weights: Array | None) -> Array | None:
    """Give b'X, with b the term's columns less what the terms that do not contain it explain."""
    layout, x = model.layout, model_matrix(model)
    if term not in layout.term_names:
        return None
    x = x if weights is None else x * np.sqrt(weights)[:, None]
    parts = [{part.label for part in layout.terms[layout.owners[column]]} for column in model.kept]
    own = {part.label for part in layout.terms[layout.term_names.index(term)]}
    before, tested = (
        [i for i, p in enumerate(parts) if wanted(p)]
        for wanted in (lambda p: not own <= p, own.__eq__)
    )
    if not tested:
        return None
    return np.asarray(np.linalg.qr(x[:, before + tested])[0][:, len(before) :].T @ x)


def joint(
    name: str, stated: Sequence[tuple[ModelTerms, Array | None]], n_outcomes: int
) -> Hypothesis:
    """Make the hypothesis that each model's own rows times its coefficients are 0."""
    return Hypothesis(
        name,
        partial(_own, stated),
        partial(_zeros, stated, n_outcomes),
        np.full(n_outcomes, np.nan),
    )


def _own(stated: Sequence[tuple[ModelTerms, Array | None]], model: ModelTerms) -> Array | None:
    return next(rows for own, rows in stated if own is model)


def _zeros(
    stated: Sequence[tuple[ModelTerms, Array | None]], count: int, model: ModelTerms
) -> Array:
    return np.zeros((len(np.asarray(_own(stated, model))), count))
