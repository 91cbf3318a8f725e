"""Split long data into one outcome per level of the `outcomes_by` columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, combine_codes, renumber, value_by_code
from ..errors import ClipError
from ..formula.model import Formula
from ..formula.syntax import Call, Name, Node, names_in, walk
from .clusters import cross
from .evaluate import Scope
from .labels import natural_key
from .model_frame import Design, Model, make_design
from .outcomes import Grid
from .sources import ArraySource
from .values import Factor, Numeric, Value, as_factor
from .variables import as_predictor, check_finite, warn_of_lookalikes

_USE_OTHER_ROWS = {"scale", "poly", "bs", "ns", "mean", "median", "min", "max", "sd"}


@dataclass(frozen=True)
class Split:
    """`levels` gives each row its combination of the `columns`, whose values are in `axes`."""

    columns: tuple[str, ...]
    levels: Factor
    axes: dict[str, Array]
    axis_codes: tuple[Array, ...]

    def grid(self, responses: Sequence[str]) -> Grid:
        """Lay out the outcomes: by response, if there are several, then by level."""
        shape = tuple(map(len, self.axes.values()))
        cells = np.ravel_multi_index(self.axis_codes, shape)
        if len(responses) == 1:
            return Grid(self.axes, cells, "long")
        cells = (np.arange(len(responses))[:, None] * np.prod(shape) + cells).ravel()
        return Grid({"response": np.array(responses), **self.axes}, cells, "long")

    def names(self, responses: Sequence[str], prefixed: bool) -> list[str]:
        return [
            f"{response}:{level}" if prefixed else level
            for response in responses
            for level in self.levels.levels
        ]


def read_split(columns: Sequence[str], scope: Scope) -> Split:
    parts, axes = [], {}
    for name in columns:
        value = scope.variable(Name(name))
        factor = as_factor(value, plain_numbers=True).without_unused()
        if isinstance(value, Factor) and value.is_text:
            factor = factor.with_levels(sorted(factor.levels, key=natural_key))
        warn_of_lookalikes(name, factor, scope.notes)
        is_number = isinstance(value, Numeric) and value.kind != "logical" and not value.labelled
        axes[name] = np.array(factor.levels).astype(float if is_number else str)
        parts.append(factor)
    levels = cross(parts)
    rows = np.flatnonzero(~levels.missing)
    if not len(rows):
        raise ClipError("The outcomes_by= columns are missing in every row. Check them.")
    first = value_by_code(rows, levels.codes[rows])
    return Split(tuple(columns), levels, axes, tuple(part.codes[first] for part in parts))


def split_designs(
    formula: Formula,
    model: Model,
    variables: dict[str, Value],
    response: Numeric,
    rows: Array,
    split: Split,
    scope: Scope,
    distinguishing: Sequence[Array],
    first_outcome: int,
) -> list[Design]:
    """Make one design for all the levels whose rows agree in predictors and `distinguishing`.

    Factor levels and codings are those of the whole data, so that a coefficient means the same
    in every outcome. scale(), poly() and their like see one level's rows at a time.
    """
    assert formula.response is not None
    relative = {k: n for k, n in formula.predictors.items() if k in variables and _is_relative(n)}
    response_is_relative = _is_relative(formula.response)
    inputs = {name for node in formula.predictors.values() for name in names_in(node)}
    columns = [scope.frame.column(name) for name in sorted(inputs & set(scope.frame.positions))]
    place = np.full(scope.n_rows, -1)
    place[rows] = np.arange(len(rows))
    pattern = combine_codes(
        place >= 0,
        *(
            column.codes + 1 if isinstance(column, Factor) else renumber(column.values)
            for column in columns
        ),
        *map(renumber, distinguishing),
    )
    order = np.lexsort((pattern, split.levels.codes))
    bounds = np.searchsorted(split.levels.codes[order], np.arange(len(split.levels.levels) + 1))
    alike: dict[bytes, list[int]] = {}
    for level in range(len(bounds) - 1):
        alike.setdefault(pattern[order[bounds[level] : bounds[level + 1]]].tobytes(), []).append(
            level
        )

    designs = []
    for levels in alike.values():
        all_rows = np.stack([order[bounds[level] : bounds[level + 1]] for level in levels], axis=1)
        usable = place[all_rows[:, 0]] >= 0
        if not usable.any():
            continue
        own_rows = all_rows[usable]
        own = {label: value.take(place[own_rows[:, 0]]) for label, value in variables.items()}
        try:
            for label, node in relative.items():
                value = replace(scope, rows=all_rows[:, 0]).variable(node).take(usable)
                own[label] = _like(variables[label], value, label, own_rows[:, 0])
            if response_is_relative:
                each = [
                    replace(scope, rows=r).outcomes(formula.response).values for r in all_rows.T
                ]
                values = np.stack(each, axis=1)[usable]
            else:
                values = response.values[own_rows]
        except ClipError as error:
            raise ClipError(f"In the outcome {split.levels.levels[levels[0]]}: {error}") from None
        for name, column in zip(response.columns, np.moveaxis(values, 2, 0), strict=True):
            check_finite(f"The outcome {name}", column.ravel(), own_rows.ravel())
        outcomes = np.array(levels)[:, None] + len(bounds[1:]) * np.arange(values.shape[2])
        source = ArraySource(values.reshape(len(values), -1))
        designs.append(
            make_design(
                formula,
                model,
                own,
                own_rows[:, 0],
                source,
                np.arange(len(values)),
                first_outcome + outcomes.ravel(),
            )
        )
    return designs


def _is_relative(node: Node) -> bool:
    return any(isinstance(part, Call) and part.function in _USE_OTHER_ROWS for part in walk(node))


def _like(whole: Value, value: Value, label: str, rows: Array) -> Value:
    """Give one level's variable the levels that it has in the whole data."""
    value = as_predictor(value)
    if isinstance(value, Factor) and isinstance(whole, Factor):
        value = value.with_levels(whole.levels)
    elif isinstance(value, Numeric):
        check_finite(label, value.values, rows)
    if value.missing.any() or type(value) is not type(whole):
        raise ClipError(f"{label} is undefined on some of its rows. Compute that column first.")
    return value
