"""The grid of a model's variables that marginal means are taken on, with emmeans' defaults.

A factor has all its levels, and so has a number that the formula turns into one or that has only
two values. Any other number is at its mean. The formula is evaluated on the grid, term by term.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Array, Groups, combine_codes, constant_within
from ..design.inputs import check_seen, coded
from ..design.matrix import Layout, Part
from ..design.model_frame import ModelTerms
from ..errors import ClipError, listing
from ..expressions.labels import as_label
from ..expressions.operators import as_vector
from ..expressions.syntax import Call, Chain, Node, walk
from ..expressions.values import Factor, Numeric, Value, as_factor, as_numeric, labels_of

_MOST_CELLS = 1_000_000
_TREND_STEP = 0.001  # of the variable's range


class ReferenceGrid:
    """`values` holds each variable's points, and `parents` the factors that each is nested in."""

    def __init__(self, model: ModelTerms, at: Mapping[str, Any]) -> None:
        self.model, self.inputs = model, model.inputs
        fixed = [part.label for term in model.layout.terms for part in term]
        # An offset is held at its own mean, unless `at` gives a value to something in it.
        self.set_offsets = [k for k in model.offsets if at.keys() & set(self.inputs.names([k]))]
        names = self.inputs.names([*fixed, *self.set_offsets])
        self.observed = {name: self.inputs.columns[name].take(self.inputs.used) for name in names}
        self.factors = {
            name
            for label in model.layout.codings
            for name in self.inputs.names([label])
            if _keeps_levels(self.inputs.predictors[label])
        }
        self.factors |= {name for name, own in self.observed.items() if isinstance(own, Factor)}
        self.values = {name: self._points(name, at.get(name)) for name in names}
        self.parents = {name: self._parents(name) for name in names}

    def _points(self, name: str, given: Any) -> Value:
        own = self.observed[name]
        if given is not None:
            return _given_points(name, own, given)
        if isinstance(own, Numeric) and name not in self.factors:
            distinct = np.unique(own.values, axis=0)
            if len(distinct) > 2 or own.matrix.shape[1] > 1:
                return replace(
                    own, values=np.nanmean(own.values, axis=0, keepdims=True), labelled=None
                )
        codes = as_factor(own).codes
        return own.take(np.unique(codes, return_index=True)[1][int(codes.min() < 0) :])

    def labels(self, name: str) -> list[str]:
        own = self.values[name]
        if isinstance(own, Numeric) and own.kind != "logical" and own.labelled is None:
            return [as_label(float(f"{value:.12g}")) for value in own.matrix[:, 0]]
        return labels_of(own)

    def _parents(self, name: str) -> list[str]:
        """Find the factors that `name` is nested in, by the formula's terms or by the data."""
        if name not in self.factors:
            return []
        terms = [
            set(self.inputs.names(part.label for part in term)) for term in self.model.layout.terms
        ]
        own, parents = as_factor(self.observed[name]).codes, []
        for other in (each for each in self.values if each in self.factors and each != name):
            codes = as_factor(self.observed[other]).codes
            in_terms = all(other in t for t in terms if name in t) and any(
                other in t and name not in t for t in terms
            )
            if in_terms or (
                len(np.unique(own)) > len(np.unique(codes)) and constant_within(codes, own)
            ):
                parents.append(other)
        return parents

    def with_parents(self, names: Iterable[str]) -> list[str]:
        names = list(names)
        return list(
            dict.fromkeys([*names, *(parent for name in names for parent in self.parents[name])])
        )

    def cells(self, names: Sequence[str]) -> Array:
        """Index the combinations (cells, names), the first fastest; nested ones if they occur."""
        sizes = [len(self.values[name]) for name in names]
        if math.prod(sizes) > _MOST_CELLS:
            raise ClipError(
                f"The grid of {listing(names)} has over a million cells. Narrow it with at=."
            )
        cells = np.indices(sizes[::-1]).reshape(len(names), math.prod(sizes))[::-1].T
        for name in names:
            if nest := self.parents[name] and [name, *self.parents[name]]:
                seen = set(zip(*(_row_labels(self.observed[own]) for own in nest), strict=True))
                points = [
                    np.array(_row_labels(self.values[own]))[cells[:, names.index(own)]]
                    for own in nest
                ]
                cells = cells[[combination in seen for combination in zip(*points, strict=True)]]
        return np.asarray(cells)

    def means(self, names: Sequence[str], trend: str | None = None) -> tuple[Array, Array]:
        """Give each cell's row of the model matrix (cells, columns), and its offset (cells,).

        With `trend`, give their slopes along that variable.
        """
        if trend is not None:
            step = _TREND_STEP * np.ptp(as_numeric(self.observed[trend]).values)
            moved, points = copy.copy(self), as_numeric(self.values[trend])
            moved.values = self.values | {trend: Numeric(points.values + step)}
            rows = (moved.means(names)[0] - self.means(names)[0]) / step
            return rows, np.zeros(len(rows))
        layout = self.model.layout
        blocks = [self._averaged(names, replace(layout, terms=(term,))) for term in layout.terms]
        offsets = [
            self._averaged(names, replace(layout, terms=((Part(label, None),),)))
            for label in self.set_offsets
        ]
        held = [label for label in self.model.offsets if label not in self.set_offsets]
        mean = sum(as_vector(self.inputs.on_used_rows()[label]).mean() for label in held)
        return np.hstack(blocks), sum((own[:, 0] for own in offsets), np.full(len(blocks[0]), mean))

    def _averaged(self, names: Sequence[str], one_term: Layout) -> Array:
        """Average one term's columns over its variables that are not among `names`."""
        labels = [part.label for part in one_term.terms[0]]
        every = self.with_parents([*names, *self.inputs.names(labels)])
        cells = self.cells(every)
        new = {
            name: self.values[name].take(cells[:, every.index(name)])
            for name in self.inputs.names(labels)
        }
        variables = coded(one_term, self.inputs.on_new_rows(labels, new, len(cells)))
        columns = one_term.build(variables, len(cells))
        columns[
            np.any([own.missing for own in variables.values()] or [np.zeros(len(cells))], axis=0)
        ] = np.nan
        weights = np.ones(len(cells))
        for name in every[len(names) :]:  # each parent counts once, however many it holds
            if parents := [every.index(parent) for parent in self.parents[name]]:
                nest = combine_codes(*cells[:, parents].T)
                pairs = np.unique(np.column_stack([nest, cells[:, every.index(name)]]), axis=0)
                weights /= np.bincount(pairs[:, 0])[nest]
        wanted = {tuple(cell): place for place, cell in enumerate(self.cells(names))}
        groups = Groups(
            np.array([wanted[tuple(cell)] for cell in cells[:, : len(names)]], dtype=int),
            len(wanted),
        )
        with np.errstate(invalid="ignore"):
            return np.asarray(groups.sum(columns * weights[:, None]) / groups.sum(weights)[:, None])


def _keeps_levels(node: Node) -> bool:
    """Tell whether a factor has a level for each value of its columns, as factor(x) has."""
    return not any(
        isinstance(part, Chain) or (isinstance(part, Call) and part.function == "cut")
        for part in walk(node)
    )


def _row_labels(value: Value) -> list[str]:
    factor = as_factor(value, plain_numbers=True)
    return [(*factor.levels, "")[code] for code in factor.codes]


def _given_points(name: str, observed: Value, given: Any) -> Value:
    points = np.atleast_1d(np.asarray(given, dtype=object)).ravel().tolist()
    if isinstance(observed, Factor):
        labels = list(dict.fromkeys(map(as_label, points)))
        chosen = Factor(np.arange(len(labels)), tuple(labels))
        check_seen(f"In at=, {name}", chosen, observed.without_unused().levels)
        result: Value = replace(observed, codes=chosen.with_levels(observed.levels).codes)
    elif all(isinstance(point, Real | np.bool_) and np.isfinite(float(point)) for point in points):
        result = Numeric(np.array(list(dict.fromkeys(points)), dtype=float), observed.kind)
    else:
        raise ClipError(f"In at=, {name} takes finite numbers. Give one, or a list.")
    if not len(result):
        raise ClipError(f"In at=, {name} has no values. Give at least one.")
    return result
