"""The columns that a formula read, kept so that it can be evaluated on other values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import ReadColumns, Scope
from ..expressions.syntax import Name, Node, names_in
from ..expressions.times import as_time
from ..expressions.values import Factor, Numeric, Value, as_factor
from ..tools.arrays import Array
from .matrix import Layout
from .variables import as_predictor


@dataclass(frozen=True)
class ModelInputs:
    """`columns` holds copies of every row that the `predictors` saw; the model `used` some.

    A variable that was computed elsewhere, as R does for a fitted model, is a column of its own,
    under its label.
    """

    predictors: dict[str, Node]
    columns: dict[str, Value]
    used: Array

    @classmethod
    def of(cls, predictors: Mapping[str, Node], scope: Scope, used: Array) -> Self:
        frame, (rows, places) = scope.frame, scope.visible_rows()
        nodes, columns = dict[str, Node](), dict[str, Value]()
        for label, node in predictors.items():
            if label in frame.evaluated and not isinstance(node, Name):
                nodes[label], columns[label] = Name(label), frame.evaluated[label].take(rows)
                continue
            nodes[label] = node
            known = (name for name in names_in(node) if name in frame.positions)
            columns |= {
                name: frame.column(name).take(rows) for name in known if name not in columns
            }
        return cls(nodes, columns, places[used])

    @property
    def n_rows(self) -> int:
        return max(map(len, self.columns.values()), default=int(self.used.max()) + 1)

    def scope(self) -> Scope:
        return Scope(ReadColumns(self.columns, self.n_rows), Notes())

    def names(self, labels: Iterable[str]) -> list[str]:
        """List the columns that some predictors read."""
        found = (name for label in labels for name in names_in(self.predictors[label]))
        return [name for name in dict.fromkeys(found) if name in self.columns]

    def on_used_rows(self) -> dict[str, Value]:
        scope = self.scope()
        return {
            k: as_predictor(scope.variable(node).take(self.used))
            for k, node in self.predictors.items()
        }

    def on_new_rows(
        self, labels: Iterable[str], new: Mapping[str, Value], count: int
    ) -> dict[str, Value]:
        """Evaluate some predictors on `count` new rows, which they learn nothing from."""
        size = self.n_rows
        both = {name: _stacked(name, self.columns[name], value) for name, value in new.items()}
        scope = Scope(ReadColumns(both, size + count), Notes(), basis=slice(size))
        rows = np.arange(size, size + count)
        return {
            label: as_predictor(scope.variable(self.predictors[label]).take(rows))
            for label in labels
        }


def _stacked(name: str, old: Value, new: Value) -> Value:
    if isinstance(old, Factor):
        given = as_factor(new, plain_numbers=True).without_unused()
        levels = [*old.levels, *(level for level in given.levels if level not in old.levels)]
        if not old.is_text:
            check_seen(name, given, old.levels)
        return replace(
            old, codes=np.r_[old.codes, given.with_levels(levels).codes], levels=tuple(levels)
        )
    new = like_column(name, old, new)
    values = np.concatenate([old.matrix, new.matrix]).reshape(-1, *old.values.shape[1:])
    labelled = None
    if old.labelled is not None and new.labelled is not None:
        labelled = as_factor(_stacked(name, replace(old.labelled, is_text=True), new.labelled))
    return replace(old, values=values, labelled=labelled)


def like_column(name: str, old: Numeric, new: Value) -> Numeric:
    """Give new values the unit of the fit's own column; a time that it has keeps its label."""
    is_time = isinstance(new, Factor) or new.unit
    if old.unit and is_time and old.labelled is not None:
        times = as_time(new, old)
        known = dict(zip(old.values.tolist(), old.labelled.codes.tolist(), strict=True))
        given = as_factor(new)
        codes = [
            known.get(time, len(old.labelled.levels) + code if code >= 0 else -1)
            for time, code in zip(times.values.tolist(), given.codes.tolist(), strict=True)
        ]
        both = Factor(np.array(codes, dtype=int), old.labelled.levels + given.levels)
        return replace(times, labelled=both.with_levels(list(dict.fromkeys(both.levels))))
    if not isinstance(new, Numeric) or is_time or (new.in_seconds and not old.in_seconds):
        kind = "labels" if isinstance(new, Factor) else "times"
        raise ClipError(f"{name} held numbers in the fit, and holds {kind} here. Give numbers.")
    return new


def check_seen(label: str, factor: Factor, levels: Sequence[str]) -> None:
    if unseen := [level for level in factor.without_unused().levels if level not in levels]:
        raise ClipError(
            f"{label} has levels that the fit never saw: {listing(unseen)}. Use {listing(levels)}."
        )


def coded(layout: Layout, variables: Mapping[str, Value]) -> dict[str, Value]:
    """Give factors the levels that a layout's codings have."""
    result = dict(variables)
    for label, value in variables.items():
        if label in layout.codings:
            factor = as_factor(value)
            check_seen(label, factor, layout.codings[label].levels)
            result[label] = factor.with_levels(layout.codings[label].levels)
    return result
