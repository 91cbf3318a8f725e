"""Hypotheses about all the columns of a term, in each of anova()'s types."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space

from ..design.inputs import coded
from ..design.matrix import INTERCEPT, Layout, Part
from ..design.model_frame import ModelTerms, build_matrices
from ..design.rank import orthonormalise
from ..expressions.values import Value, as_numeric
from ..tools.arrays import Array
from .coefficients import columns_by_term
from .comparisons import model_matrix
from .hypothesis import Hypothesis, Statement


def tested_terms(models: Sequence[ModelTerms], tested: Collection[str]) -> list[str]:
    """List the terms that have a tested coefficient; the intercept only if it is alone."""
    terms = [term for term, names in columns_by_term(models).items() if set(tested) & set(names)]
    return [term for term in terms if term != INTERCEPT] or terms


def term_hypotheses(
    terms: Sequence[str], models: Sequence[ModelTerms], nulls: Mapping[str, Array], kind: str
) -> list[Hypothesis]:
    """`kind` is one of the keys of KINDS; `nulls` has the tested coefficients' values."""
    zeros = np.zeros((1, len(next(iter(nulls.values())))))
    statements: dict[str, dict[ModelTerms, Statement]] = {term: {} for term in terms}
    for model in models:
        owners = np.array(model.layout.owners)[model.kept]
        for index, (rows, later) in enumerate(KINDS[kind](model, owners)):
            if (term := model.layout.term_names[index]) in statements:
                columns = np.array(model.coefficients)[owners == index]
                null = np.array([nulls.get(name, zeros[0]) for name in columns])
                statements[term][model] = Statement(rows, null if null.any() else zeros, later)
    return [Hypothesis.joint(term, stated, zeros.size) for term, stated in statements.items()]


# For each term of a model: its rows, and any later ones. `owners` gives each coefficient's term.
_ByTerm = list[tuple[Array, Array | None]]


def _as_coded(model: ModelTerms, owners: Array) -> _ByTerm:
    eye = np.eye(len(owners))
    return [(eye[owners == index], None) for index in range(len(model.layout.terms))]


def _before_containing(model: ModelTerms, owners: Array) -> _ByTerm:
    """car's type II."""
    eye, labels = np.eye(len(owners)), _labels(model.layout)
    return [
        (eye[owners == index], eye[[inside < labels[owner] for owner in owners]])
        for index, inside in enumerate(labels)
    ]


def _sequential(model: ModelTerms, owners: Array) -> _ByTerm:
    """Type I in the fit's own metric, as for lm and glm."""
    eye = np.eye(len(owners))
    return [(eye[owners == index], eye[owners > index]) for index in range(len(model.layout.terms))]


def _sequential_by_design(model: ModelTerms, owners: Array) -> _ByTerm:
    """lmerTest's type I, which the model matrix alone decides."""
    triangle = np.linalg.qr(model_matrix(model), mode="r")
    return [(triangle[owners == index], None) for index in range(len(model.layout.terms))]


def _balanced(model: ModelTerms, owners: Array) -> _ByTerm:
    """SAS's and lmerTest's type III, stated where every level has an indicator of its own.

    Of the estimable functions in a term and those that contain it, these are orthogonal to all
    that are in the containing ones alone. A term contains another if it adds only factors.
    """
    layout, labels = model.layout, _labels(model.layout)
    variables = coded(layout, model.inputs.on_used_rows())
    codings = [[_coding(part, variables[part.label]) for part in term] for term in layout.terms]
    to_indicators = [_products(parts) for parts in codings]
    terms = tuple(
        tuple(Part(p.label, None if p.coding is None else np.eye(len(p.coding))) for p in term)
        for term in layout.terms
    )
    full = build_matrices(replace(layout, terms=terms), (), (), variables, len(model.inputs.used))
    aliases = orthonormalise(full.x, full.centred).aliases
    aliases /= np.linalg.norm(aliases, axis=0)
    term_of = np.repeat(np.arange(len(terms)), [len(block) for block in to_indicators])
    to_coefficients, found = block_diag(*to_indicators)[:, model.kept], []
    for index, variables_in in enumerate(labels):
        contains = np.array(
            [
                variables_in < other and other - variables_in <= layout.codings.keys()
                for other in labels
            ]
        )
        inside = contains[term_of] | (term_of == index)
        estimable = null_space(aliases[inside].T, 1e-9)
        directions, sizes, _ = np.linalg.svd(estimable[term_of[inside] == index].T, False)
        rows = (estimable @ directions[:, sizes > 1e-8]).T @ to_coefficients[inside]
        found.append((np.where(np.abs(rows) > 1e-12, rows, 0), None))
    return list(found)


def _products(codings: Sequence[Array]) -> Array:
    """Code an interaction, the first variable fastest."""
    product: Array = np.ones((1, 1))
    for coding in codings:
        product = np.kron(coding, product)
    return product


def _coding(part: Part, value: Value) -> Array:
    return np.eye(as_numeric(value).matrix.shape[1]) if part.coding is None else part.coding


def _labels(layout: Layout) -> list[set[str]]:
    return [{part.label for part in term} for term in layout.terms]


KINDS = {
    "as coded": _as_coded,
    "balanced": _balanced,
    "type II": _before_containing,
    "type I": _sequential,
    "type I by design": _sequential_by_design,
}
