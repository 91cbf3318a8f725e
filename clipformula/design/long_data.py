"""Split long data into one outcome per level of the `outcomes_by` columns."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.outcomes import Grid
from ..data.sources import ArraySource
from ..errors import ClipError
from ..expressions.evaluate import Scope
from ..expressions.functions import USE_OTHER_ROWS
from ..expressions.labels import natural_key
from ..expressions.syntax import Call, Name, Node, names_in, walk
from ..expressions.values import Factor, Numeric, Value, as_factor
from ..formula.formula import Formula
from ..tools.arrays import Array, combine_codes, renumber, value_by_code
from .clusters import cross
from .inputs import ModelInputs
from .misread import warn_of_labels
from .model_frame import Design, build_matrices
from .variables import as_predictor, check_finite


@dataclass(frozen=True)
class Split:
    """`levels` gives each row its combination of the `columns`, whose values are in `axes`."""

    columns: tuple[str, ...]
    levels: Factor
    axes: dict[str, Array]
    axis_codes: tuple[Array, ...]

    def grid(self, names: list[str], responses: Sequence[str]) -> Grid:
        """Lay out the outcomes: by response, if there are several, then by level."""
        shape = tuple(map(len, self.axes.values()))
        cells = np.ravel_multi_index(self.axis_codes, shape)
        seen = self.levels.codes[~self.levels.missing]
        resorted = frozenset(
            name
            for name, codes in zip(self.axes, self.axis_codes, strict=True)
            if (np.diff(np.unique(codes[seen], return_index=True)[1]) < 0).any()
        )
        if len(responses) == 1:
            return Grid(names, self.axes, cells, "long", resorted=resorted)
        cells = (np.arange(len(responses))[:, None] * np.prod(shape) + cells).ravel()
        axes = {"response": np.array(responses), **self.axes}
        return Grid(names, axes, cells, "long", resorted=resorted)

    def scopes(self, whole: Scope) -> list[Scope]:
        """Give each level the scope of its own rows."""
        order = np.argsort(self.levels.codes, kind="stable")
        starts = np.searchsorted(self.levels.codes[order], np.arange(len(self.levels.levels)))
        return [replace(whole, rows=rows) for rows in np.split(order, starts)[1:]]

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
        warn_of_labels(name, factor, scope.notes)
        is_number = isinstance(value, Numeric) and value.kind != "logical" and not value.labelled
        axes[name] = np.array(factor.levels).astype(float if is_number else str)
        parts.append(factor)
    levels = cross(parts)
    rows = np.flatnonzero(~levels.missing)
    if not len(rows):
        raise ClipError("The outcomes_by= columns are missing in every row. Check them.")
    first = value_by_code(rows, levels.codes[rows])
    return Split(tuple(columns), levels, axes, tuple(part.codes[first] for part in parts))


class Splitter:
    """Splits the design of `whole` long data, whose `response` has every row of the frame.

    Factor levels and codings are those of the whole data, so that a coefficient means the same
    in every outcome. scale(), poly() and their like see one level's rows at a time.
    """

    def __init__(
        self, whole: Design, formula: Formula, response: Numeric, *, split: Split, scope: Scope
    ) -> None:
        self.whole, self.formula, self.response = whole, formula, response
        self.levels, self.scope = split.levels, scope
        self.place = np.full(scope.n_rows, -1)  # of each row of the frame, in the whole design
        self.place[whole.rows] = np.arange(len(whole.rows))
        self.relative = {
            label: node
            for label, node in formula.predictors.items()
            if label in whole.variables and _is_relative(node)
        }

    def designs(self, distinguishing: Sequence[Array]) -> list[Design]:
        """Make one design for all levels whose rows agree in predictors and `distinguishing`."""
        designs = []
        for levels, rows in self._alike(distinguishing):
            if (self.place[rows[:, 0]] >= 0).any():
                designs.append(self._design(levels, rows))
        return designs

    def _alike(self, distinguishing: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """Yield levels that are alike, and their matching rows (rows, levels)."""
        frame = self.scope.frame
        inputs = {name for node in self.formula.predictors.values() for name in names_in(node)}
        columns = [frame.column(name) for name in sorted(inputs & set(frame.positions))]
        codes = [c.codes + 1 if isinstance(c, Factor) else renumber(c.values) for c in columns]
        pattern = combine_codes(self.place >= 0, *codes, *map(renumber, distinguishing))
        order = np.lexsort((pattern, self.levels.codes))
        bounds = np.searchsorted(self.levels.codes[order], np.arange(len(self.levels.levels) + 1))
        rows = [order[start:stop] for start, stop in itertools.pairwise(bounds)]
        alike: dict[bytes, list[int]] = {}
        for level, members in enumerate(rows):
            alike.setdefault(pattern[members].tobytes(), []).append(level)
        for levels in alike.values():
            yield np.array(levels), np.stack([rows[level] for level in levels], axis=1)

    def _design(self, levels: Array, all_rows: Array) -> Design:
        whole, model = self.whole, self.whole.model
        usable = self.place[all_rows[:, 0]] >= 0
        rows = all_rows[usable, 0]
        variables = {
            label: value.take(self.place[rows]) for label, value in whole.variables.items()
        }
        try:
            for label, node in self.relative.items():
                value = replace(self.scope, rows=all_rows[:, 0]).variable(node).take(usable)
                variables[label] = _like(whole.variables[label], value, label, rows)
            values = self._responses(all_rows)[usable]  # (rows, levels, responses)
        except ClipError as error:
            raise ClipError(f"In the outcome {self.levels.levels[levels[0]]}: {error}") from None
        for name, column in zip(self.response.columns, np.moveaxis(values, 2, 0), strict=True):
            check_finite(f"The outcome {name}", column.ravel(), all_rows[usable].ravel())
        outcomes = levels[:, None] + len(self.levels.levels) * np.arange(values.shape[2])
        matrices = build_matrices(model.layout, model.random, model.offsets, variables, len(rows))
        predictors = {label: self.formula.predictors[label] for label in variables}
        inputs = ModelInputs.of(
            predictors, replace(self.scope, rows=all_rows[:, 0]), np.flatnonzero(usable)
        )
        return Design(
            model=replace(model, inputs=inputs, data_rows=all_rows[usable]),
            rows=rows,
            variables=variables,
            matrices=matrices.with_columns(model.kept),
            outcomes=whole.outcomes[0] + outcomes.ravel(),
            source=ArraySource(values.reshape(len(rows), -1)),
            source_rows=np.arange(len(rows)),
            weights=None
            if whole.weights is None
            else whole.weights[np.searchsorted(whole.rows, rows)],
        )

    def _responses(self, rows: Array) -> Array:
        node = self.formula.response
        if node is None or not _is_relative(node):
            return self.response.values[rows]
        return np.stack([replace(self.scope, rows=r).outcomes(node).values for r in rows.T], axis=1)


def _is_relative(node: Node) -> bool:
    return any(isinstance(part, Call) and part.function in USE_OTHER_ROWS for part in walk(node))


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
