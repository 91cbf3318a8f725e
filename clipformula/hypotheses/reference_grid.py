"""The grid of a model's variables that marginal means are taken on, with emmeans' defaults.

A factor has all its levels, and so has a number that the formula turns into one or that has only
two values. Any other number is at its mean. Bins that the formula makes of numbers, as cut() does,
count as a factor of their own unless `at` sets those numbers. The formula is evaluated on the grid,
term by term.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..data.frame import Frame
from ..design.inputs import ModelInputs, check_seen, like_column
from ..design.matrix import Layout, Part
from ..design.model_frame import ModelTerms
from ..errors import ClipError, listing
from ..expressions.functions import FUNCTIONS
from ..expressions.labels import as_label
from ..expressions.operators import as_vector
from ..expressions.parser import parse_expression
from ..expressions.syntax import Name, Node, deparse, names_in
from ..expressions.values import Factor, Numeric, Value, as_factor, as_numeric, labels_of
from ..tools.arrays import Array, Groups, combine_codes, constant_within, renumber
from .names import find_name

_MOST_CELLS = 1_000_000
_TREND_STEP = 0.001  # of the variable's range


class ReferenceGrid:
    """`values` holds each variable's points, and `parents` the factors that each is nested in.

    `aliases` gives the variables that each name may stand for. Any `trend` is a number of the
    model, or a function of one.
    """

    def __init__(self, model: ModelTerms, at: Mapping[str, Any], trend: str | None = None) -> None:
        self.model, self.inputs = model, _with_bins_as_columns(model, at.keys())
        fixed = [part.label for term in model.layout.terms for part in term]
        # An offset is held at its own mean, unless `at` gives a value to something in it.
        self.set_offsets = [k for k in model.offsets if at.keys() & set(self.inputs.names([k]))]
        names = self.inputs.names([*fixed, *self.set_offsets])
        self.observed = {name: self.inputs.columns[name].take(self.inputs.used) for name in names}
        self.factors = {name for name, value in self.observed.items() if isinstance(value, Factor)}
        self.aliases: dict[str, list[str]] = {}
        for label in model.layout.codings:
            read = self.inputs.names([label])
            self.aliases |= {label: read} | dict.fromkeys(model.inputs.names([label]), read)
            self.factors |= (
                set(read)
                if _is_factor(self.inputs, label) and not _is_binned(self.inputs, label)
                else set()
            )
        self.aliases |= {name: [name] for name in names}
        self.values = {name: self._points(name, at.get(name)) for name in names}
        self.parents = {name: self._parents(name) for name in names}
        self.trend = None if trend is None else self._read_trend(trend)

    @property
    def categorical(self) -> list[str]:
        """The variables behind the model's factors, where the grid has several of their values."""
        names = self.inputs.names(self.model.layout.codings)
        return [name for name in names if len(self.values[name]) > 1]

    def _read_trend(self, text: str) -> str | None:
        """Give the label of what slopes are along; None if this model has no such number."""
        node: Node = Name(find_name(text, self.values) or text)
        if isinstance(node, Name) and node.text not in self.values:
            with suppress(ClipError):
                node = parse_expression(text, FUNCTIONS)
        names = set(names_in(node))
        if len(names) != 1 or not names <= self.values.keys() - self.factors:
            return None
        self.inputs = replace(
            self.inputs, predictors=self.inputs.predictors | {deparse(node): node}
        )
        return deparse(node)

    def _points(self, name: str, given: Any) -> Value:
        column = self.observed[name]
        if given is not None:
            return _given_points(name, column, given)
        if isinstance(column, Numeric) and name not in self.factors:
            distinct = np.unique(column.values, axis=0)
            if len(distinct) > 2 or column.matrix.shape[1] > 1:
                return replace(
                    column, values=np.nanmean(column.values, axis=0, keepdims=True), labelled=None
                )
        codes = as_factor(column).codes
        return column.take(np.unique(codes, return_index=True)[1][int(codes.min() < 0) :])

    def labels(self, name: str) -> list[str]:
        points = self.values[name]
        if isinstance(points, Numeric) and points.kind != "logical" and points.labelled is None:
            return [as_label(float(f"{value:.12g}")) for value in points.matrix[:, 0]]
        return labels_of(points)

    def _parents(self, name: str) -> list[str]:
        """Find the factors that `name` is nested in, by the formula's terms or by the data."""
        if name not in self.factors:
            return []
        terms = [
            set(self.inputs.names(part.label for part in term)) for term in self.model.layout.terms
        ]
        inner, parents = as_factor(self.observed[name]).codes, []
        for other in (each for each in self.values if each in self.factors and each != name):
            codes = as_factor(self.observed[other]).codes
            in_terms = all(other in t for t in terms if name in t) and any(
                other in t and name not in t for t in terms
            )
            if in_terms or (
                len(np.unique(inner)) > len(np.unique(codes)) and constant_within(codes, inner)
            ):
                parents.append(other)
        return parents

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
                seen = set(
                    zip(*(_row_labels(self.observed[variable]) for variable in nest), strict=True)
                )
                points = [
                    np.array(_row_labels(self.values[variable]))[cells[:, names.index(variable)]]
                    for variable in nest
                ]
                cells = cells[[combination in seen for combination in zip(*points, strict=True)]]
        return np.asarray(cells)

    def means(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Give each cell's row of the model matrix (cells, columns) and offset, or their slopes."""
        layout = self.model.layout
        blocks = [self._averaged(names, replace(layout, terms=(term,))) for term in layout.terms]
        if self.trend is not None:
            return np.hstack(blocks), np.zeros(len(blocks[0]))
        offsets = [
            self._averaged(names, replace(layout, terms=((Part(label, None),),)))
            for label in self.set_offsets
        ]
        held = [label for label in self.model.offsets if label not in self.set_offsets]
        mean = sum(as_vector(self.inputs.on_used_rows()[label]).mean() for label in held)
        return np.hstack(blocks), sum(
            (column[:, 0] for column in offsets), np.full(len(blocks[0]), mean)
        )

    def _averaged(self, names: Sequence[str], one_term: Layout) -> Array:
        """Average one term's columns over its variables that are not among `names`."""
        labels = [part.label for part in one_term.terms[0]]
        needed = self.inputs.names([*labels, *filter(None, [self.trend])])
        every = with_parents([*names, *needed], self.parents)
        cells = self.cells(every)
        points = {name: self.values[name].take(cells[:, every.index(name)]) for name in needed}
        columns = self._columns(one_term, points, len(cells))
        if self.trend is not None:
            (name,) = self.inputs.names([self.trend])
            step = _TREND_STEP * np.ptp(as_numeric(self.observed[name]).values)
            moved = points | {name: Numeric(as_numeric(points[name]).values + step)}
            along = replace(one_term, terms=((Part(self.trend, None),),), codings={})
            run = self._columns(along, moved, len(cells)) - self._columns(along, points, len(cells))
            if run.shape[1] != 1 or not run.all():
                raise ClipError(
                    f"{self.trend} must be one number that changes with {name}. Name {name}."
                )
            columns = (self._columns(one_term, moved, len(cells)) - columns) / run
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

    def _columns(self, one_term: Layout, points: Mapping[str, Value], count: int) -> Array:
        labels = [part.label for part in one_term.terms[0]]
        variables = self.inputs.on_new_rows(labels, points, count)
        for label in one_term.codings.keys() & labels:  # a level that no row has becomes missing
            variables[label] = as_factor(variables[label]).with_levels(
                one_term.codings[label].levels
            )
        columns = one_term.build(variables, count)
        for value in variables.values():
            columns[value.missing] = np.nan
        return columns


def with_parents(names: Iterable[str], parents: Mapping[str, Sequence[str]]) -> list[str]:
    names = list(names)
    return list(
        dict.fromkeys([*names, *(parent for name in names for parent in parents.get(name, ()))])
    )


def _is_factor(inputs: ModelInputs, label: str) -> bool:
    """As in emmeans, a comparison such as I(x > 0) is none, and leaves x at its mean."""
    return isinstance(inputs.scope().variable(inputs.predictors[label]), Factor)


def _is_binned(inputs: ModelInputs, label: str) -> bool:
    """Tell whether a factor puts several values of some number in one level."""
    codes = as_factor(inputs.scope().variable(inputs.predictors[label])).codes[inputs.used]
    columns = (inputs.columns[name].take(inputs.used) for name in inputs.names([label]))
    return any(
        isinstance(column, Numeric)
        and not constant_within(as_factor(column).codes, renumber(codes))
        for column in columns
    )


def _with_bins_as_columns(model: ModelTerms, set_by_at: Collection[str]) -> ModelInputs:
    inputs = model.inputs
    bins = {
        label: inputs.scope().variable(inputs.predictors[label])
        for label in model.layout.codings
        if not set(set_by_at) & set(inputs.names([label]))
        and _is_factor(inputs, label)
        and _is_binned(inputs, label)
    }
    predictors = inputs.predictors | {label: Name(label) for label in bins}
    return replace(inputs, predictors=predictors, columns=inputs.columns | bins)


def _row_labels(value: Value) -> list[str]:
    factor = as_factor(value, plain_numbers=True)
    return [(*factor.levels, "")[code] for code in factor.codes]


def _is_number(point: Any) -> bool:
    is_real = isinstance(point, Real | np.bool_) and not isinstance(point, np.timedelta64)
    return is_real and math.isfinite(point)


def _given_points(name: str, observed: Value, given: Any) -> Value:
    is_array = isinstance(given, np.ndarray | np.generic)  # whose times would become integers
    points = list(np.ravel(given if is_array else np.asarray(given, dtype=object)))
    if isinstance(observed, Factor):
        labels = list(dict.fromkeys(map(as_label, points)))
        chosen = Factor(np.arange(len(labels)), tuple(labels))
        check_seen(f"In at=, {name}", chosen, observed.without_unused().levels)
        result: Value = replace(observed, codes=chosen.with_levels(observed.levels).codes)
    elif observed.labelled is not None and not all(map(_is_number, points)):
        result = like_column(name, observed, Frame({name: pd.Series(points)}).column(name))
    elif all(map(_is_number, points)):
        result = Numeric(np.array(list(dict.fromkeys(points)), dtype=float), observed.kind)
    else:
        raise ClipError(f"In at=, {name} takes finite numbers. Give one, or a list.")
    if not len(result):
        raise ClipError(f"In at=, {name} has no values. Give at least one.")
    return result
