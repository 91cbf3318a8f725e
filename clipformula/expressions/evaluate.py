"""Evaluate a parsed R expression on a frame. No text reaches Python's eval."""

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from ..errors import ClipError, Notes, listing, unknown_names
from ..tools.arrays import Array
from ..tools.limits import MAX_COLUMNS, MAX_DEGREE, MAX_HELD_ENTRIES
from . import operators, syntax
from .functions import FUNCTIONS, bind_columns
from .hints import file_hint
from .syntax import Node, deparse, plain_label
from .values import Factor, Numeric, Value, as_numeric, logical, scalar, text

_CONSTANTS = {
    "TRUE": scalar(1, "logical"),
    "FALSE": scalar(0, "logical"),
    "NA": scalar(math.nan, "logical"),
    "NA_integer_": scalar(math.nan, "integer"),
    "NA_real_": scalar(math.nan),
    "NaN": scalar(math.nan),
    "Inf": scalar(math.inf),
}
_TO_NUMBER = ("as.numeric", "as.integer")
# Unlike the constants, these give way to a column of the same name.
_BUILT_IN = {"T": _CONSTANTS["TRUE"], "F": _CONSTANTS["FALSE"], "pi": scalar(math.pi)}


class Columns(Protocol):
    """What expressions need of a table.

    `positions` holds its columns' names, and `evaluated` the variables that were computed
    elsewhere, by their labels.
    """

    positions: dict[str, int]
    evaluated: dict[str, Value]
    index_names: list[str]

    @property
    def n_rows(self) -> int: ...

    def column(self, name: str) -> Value: ...


class ReadColumns:
    """Columns that have been read already."""

    def __init__(self, values: Mapping[str, Value], n_rows: int) -> None:
        self.values, self.n_rows = values, n_rows
        self.positions = {name: place for place, name in enumerate(values)}
        self.evaluated: dict[str, Value] = {}
        self.index_names: list[str] = []

    def column(self, name: str) -> Value:
        return self.values[name]


def check_columns(frame: Columns, nodes: Iterable[Node]) -> None:
    """Raise one error for all the columns that the expressions use and the frame lacks."""
    unknown = {
        name: None
        for node in nodes
        if not (frame.evaluated and deparse(node) in frame.evaluated)
        for name in syntax.names_in(node)
        if name not in frame.positions and (name not in _BUILT_IN or node == syntax.Name(name))
    }
    if unknown:
        error = unknown_names("column", list(unknown), list(frame.positions))
        if getattr(frame, "is_partial", False):
            raise ClipError(f"{error} A fit keeps only the columns that it used: pass data= again.")
        if any(name in frame.index_names for name in unknown):
            raise ClipError(f"{error} To use the frame's index, call data.reset_index() first.")
        raise ClipError(f"{error}{file_hint(list(unknown), list(frame.positions))}")


@dataclass(frozen=True)
class Scope:
    """The rows of a frame that expressions see: all of them, or those listed.

    With `binary`, an outcome may be a factor with two levels, the second of them the success.
    With `basis`, functions such as scale() learn from those rows alone. Rows of the frame that
    are not `visible` are hidden from all functions, and get values that mean nothing.
    """

    frame: Columns
    notes: Notes
    rows: Array | None = None
    binary: bool = False
    basis: slice | None = None
    visible: Array | None = None

    @property
    def n_rows(self) -> int:
        return self.frame.n_rows if self.rows is None else len(self.rows)

    def variable(self, node: Node) -> Value:
        """Evaluate an expression that must give one value per row."""
        if isinstance(node, syntax.Name) and node.text in self.frame.positions:
            return self._restrict(self.frame.column(node.text))
        label = deparse(node)
        if label in self.frame.evaluated:
            return self._restrict(self.frame.evaluated[label])
        if self.visible is not None:
            rows, places = self.visible_rows()
            return replace(self, rows=rows, visible=None).variable(node).take(places)
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(node)
        except ClipError as error:
            raise ClipError(f"Cannot compute {label[:200]}. {error}") from None
        if len(value) != self.n_rows:
            raise ClipError(
                f"{label} gives {len(value)} values for {self.n_rows} rows. Every variable needs "
                "one value per row, so it must involve a column."
            )
        if self._counts_seconds(node):
            self.notes.warn(
                f"In {label[:200]}, times count in seconds. R counts differences of dates in days: "
                "for that, divide by 86400."
            )
        return value

    def visible_rows(self) -> tuple[Array, Array]:
        """Give the frame's rows that functions see, and each of the scope's place among them."""
        rows = np.arange(self.n_rows) if self.rows is None else self.rows
        seen = np.ones(len(rows), dtype=bool) if self.visible is None else self.visible[rows]
        return rows[seen], np.maximum(np.cumsum(seen) - 1, 0)

    def _counts_seconds(self, node: Node) -> bool:
        """Tell whether an expression's value depends on the unit of a timestamp or a duration."""
        names = [name for name in syntax.names_in(node) if name in self.frame.positions]
        units = {
            name: column.unit
            for name in names
            if isinstance(column := self.frame.column(name), Numeric) and column.in_seconds
        }
        if not units or any(part == syntax.Number(86400.0, False) for part in syntax.walk(node)):
            return False
        for part in syntax.walk(node):
            inside = {units[name] for name in syntax.names_in(part) if name in units}
            if isinstance(part, syntax.Chain):
                if "" in inside or (inside and part.steps[0][0] in ("+", "-", "*", "/")):
                    return True
            elif inside and isinstance(part, syntax.Call) and part.function in _TO_NUMBER:
                return True
        return False

    def _bounded(self, values: Iterable[Value]) -> Iterator[Value]:
        """Pass on a call's arguments as they are computed, unless together they grow too large."""
        room = max(MAX_HELD_ENTRIES, 2 * MAX_DEGREE * self.n_rows)
        for value in values:
            size = value.values.size if isinstance(value, Numeric) else len(value)
            room -= 0 if size == self.n_rows else size
            if room < 0:
                raise ClipError(
                    "The arguments are past the limit on a call's size. Use fewer, or a comparison."
                )
            yield value

    def outcomes(self, response: Node, chosen: Array | None = None) -> Numeric:
        """Evaluate a left-hand side to named columns; only labels in `chosen` rows count."""
        parts: Sequence[tuple[str | None, Node]] = [(None, response)]
        is_list = isinstance(response, syntax.Call) and response.function == "cbind"
        if isinstance(response, syntax.Call) and is_list:
            parts = response.arguments
        columns: list[tuple[str, Value]] = []
        values = self._bounded(self.variable(node) for _, node in parts)
        for (keyword, node), value in zip(parts, values, strict=True):
            label = keyword or plain_label(node)
            if self.binary and isinstance(value, Factor):
                if len(value.levels) > 2:
                    kept = value if chosen is None else value.take(chosen)
                    value = value.with_levels(kept.without_unused().levels)
                if len(value.levels) != 2:
                    raise ClipError(
                        f"A binomial outcome has two labels, but {label} has "
                        f"{listing(map(repr, value.levels))}. Clean them, or name the success, as "
                        f"in I({deparse(node)} == {deparse(syntax.String(value.levels[-1]))})."
                    )
                self.notes.add(f"In {label}, '{value.levels[1]}' counts as the success.")
                value = logical(value.codes == 1, value.missing)
            try:
                number = as_numeric(value)
            except ClipError as error:
                raise ClipError(f"The outcome '{label}' cannot be used. {error}") from None
            if number.matrix.shape[1] > 1:
                names = tuple(f"{label}[{name or i + 1}]" for i, name in enumerate(number.columns))
                number = Numeric(number.values, columns=names)
            columns.append((label, number))
        return bind_columns(columns)

    def _restrict(self, value: Value) -> Value:
        return value if self.rows is None else value.take(self.rows)

    def _evaluate(self, node: Node) -> Value:
        match node:
            case syntax.Name(name):
                return self.variable(node) if name in self.frame.positions else _BUILT_IN[name]
            case syntax.Number(value, integer):
                return scalar(value, "integer" if integer else "double")
            case syntax.String(label) | syntax.Symbol(label):
                return text(np.zeros(1, dtype=int), [label])
            case syntax.Constant(name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case syntax.Brackets(inner):
                return self._evaluate(inner)
            case syntax.Unary(operator, operand):
                return operators.unary(operator, self._evaluate(operand))
            case syntax.Chain(first, steps):
                result = self._evaluate(first)
                for operator, operand in steps:
                    result = operators.binary(operator, result, self._evaluate(operand))
                return result
            case syntax.Call():
                return self._call(node)
            case syntax.Range():
                raise ClipError("A range can stand only for outcomes. Write the names out.")
        raise ClipError("NULL cannot stand here. Remove it.")

    def _call(self, call: syntax.Call) -> Value:
        if call.function == "cbind":
            if len(call.arguments) > MAX_COLUMNS:
                raise ClipError(f"The limit is {MAX_COLUMNS:,} columns. Use fewer.")
            names = [k or (n.text if isinstance(n, syntax.Name) else "") for k, n in call.arguments]
            values = self._bounded(self._evaluate(node) for _, node in call.arguments)
            return bind_columns(list(zip(names, values, strict=True)))
        positional, named = _match_arguments(call)
        function = FUNCTIONS[call.function]
        if self.basis is not None and "basis" in inspect.signature(function).parameters:
            function = partial(function, basis=self.basis)
        return function(
            *self._bounded(map(self._evaluate, positional)),
            **{name: self._evaluate(node) for name, node in named.items()},
        )


def constant(node: Node) -> Value:
    """Evaluate an expression that uses no column."""
    if names := [name for name in syntax.names_in(node) if name not in _BUILT_IN]:
        raise ClipError(f"{names[0]} is not known here. Write its values out.")
    return Scope(ReadColumns({}, 0), Notes())._evaluate(node)


@cache
def _parameters(function: str) -> list[inspect.Parameter]:
    parameters = inspect.signature(FUNCTIONS[function]).parameters
    return [parameter for name, parameter in parameters.items() if name != "basis"]


def _match_arguments(call: syntax.Call) -> tuple[list[Node], dict[str, Node]]:
    """Match as R does: by name or its unique beginning first, then by position."""
    parameters = _parameters(call.function)
    nameable = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    usage = f"{call.function} takes: {listing([p.name.replace('_', '.') for p in parameters])}."
    named: dict[str, Node] = {}
    positional = []
    for keyword, node in call.arguments:
        if keyword is None or call.function == "c":
            positional.append(node)
            continue
        key = keyword.replace(".", "_")
        matches = [key] if key in nameable else [name for name in nameable if name.startswith(key)]
        if len(matches) != 1 or matches[0] in named:
            raise ClipError(f"The argument '{keyword}' is unknown or repeated. {usage}")
        named[matches[0]] = node
    for parameter in parameters:
        if (
            parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            and parameter.name not in named
            and positional
        ):
            named[parameter.name] = positional.pop(0)
    if positional and not variadic:
        raise ClipError(f"There are too many unnamed arguments. {usage}")
    if named.get("exclude") == syntax.Constant("NULL"):
        raise ClipError("A missing value cannot be a level. Fill it with a label in the data.")
    named = {name: node for name, node in named.items() if node != syntax.Constant("NULL")}
    for parameter in parameters:
        given = parameter.name in named or (
            parameter.kind is parameter.POSITIONAL_ONLY and positional
        )
        if (
            parameter.default is parameter.empty
            and parameter.kind is not parameter.VAR_POSITIONAL
            and not given
        ):
            raise ClipError(f"The argument '{parameter.name}' is missing. {usage}")
    return positional, named
