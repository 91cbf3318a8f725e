"""One formula's variables on the rows that it can use, and the arrays built from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..data.sources import Source
from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import Scope
from ..expressions.operators import as_vector
from ..expressions.values import Numeric, Value
from ..formula.formula import Formula, grouping_name
from ..tools.arrays import Array
from ..tools.limits import MAX_COLUMNS, MAX_DEGREE, MAX_RANDOM_COLUMNS
from .codings import Contrasts
from .inputs import ModelInputs, coded
from .matrix import Layout, lay_out
from .rank import orthonormalise
from .variables import prepare_predictor, warn_if_undefined

NO_WEIGHT = "weights missing or 0"
_TRIAL_ROWS = 300


@dataclass(frozen=True)
class RandomTerm:
    group: str
    layout: Layout


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """What a formula's coefficients are and mean.

    `kept` indexes the columns of `layout` that R would keep, and `aliases` spans what the rest
    leave undetermined. `inputs` lets it be evaluated again. `data_rows` (rows, levels) says where
    its rows are in the user's data, for each level of long data that shares it.
    """

    layout: Layout
    kept: Array
    aliases: Array
    inputs: ModelInputs
    data_rows: Array
    random: tuple[RandomTerm, ...]
    offsets: tuple[str, ...]

    @property
    def coefficients(self) -> list[str]:
        return [self.layout.names[column] for column in self.kept]

    def matrices(self, variables: Mapping[str, Value] | None = None, count: int = 0) -> Matrices:
        """Build all the columns again, on the rows used or on `count` rows of other `variables`.

        Random terms are left out unless all their variables are there.
        """
        if variables is None:
            variables, count = self.inputs.on_used_rows(), len(self.inputs.used)
        labels = {part.label for each in self.random for term in each.layout.terms for part in term}
        random = self.random if labels <= variables.keys() else ()
        for layout in (self.layout, *(each.layout for each in random)):
            variables = coded(layout, variables)
        return build_matrices(self.layout, random, self.offsets, variables, count)

    @property
    def dropped(self) -> list[str]:
        kept = set(self.coefficients)
        return [name for name in self.layout.names if name not in kept]


@dataclass(frozen=True)
class Matrices:
    """`x` has the fixed columns, `centred` the same from centred variables, and `z` one block for
    each random term.
    """

    x: Array
    centred: Array
    z: tuple[Array, ...] = ()
    offset: Array | None = None

    def take(self, rows: Array) -> Matrices:
        offset = None if self.offset is None else self.offset[rows]
        return Matrices(self.x[rows], self.centred[rows], tuple(z[rows] for z in self.z), offset)

    def with_columns(self, kept: Array) -> Matrices:
        return replace(self, x=self.x[:, kept], centred=self.centred[:, kept])


@dataclass(frozen=True)
class Design:
    """Outcomes that share their predictors, on the `rows` of the user's data that they can use.

    Those are `source_rows` in `source`, whose columns are the outcomes numbered `outcomes`. Any
    prior `weights` are those of `rows`.
    """

    model: ModelTerms
    rows: Array
    variables: dict[str, Value]
    matrices: Matrices
    outcomes: Array
    source: Source
    source_rows: Array
    weights: Array | None


def complete_rows(
    formula: Formula, scope: Scope, gaps: Mapping[str, Array], chosen: Array, outcome: str
) -> tuple[dict[str, Value], Array]:
    """Evaluate the predictors on all rows, as R does, then find the `chosen` rows that are
    complete. Of the `gaps`, the one called `outcome` may be large without a warning.
    """
    values = _predictors(formula, scope)
    for label, node in formula.predictors.items():
        warn_if_undefined(node, values[label], scope, chosen)
    missing = {label: value.missing for label, value in values.items()} | dict(gaps)
    missing = {label: gap & chosen for label, gap in missing.items()}
    incomplete = np.any(list(missing.values()), axis=0)
    counts = listing(f"{label}: {gap.sum()}" for label, gap in missing.items() if gap.any())
    if incomplete[chosen].all():
        raise ClipError(
            f"No rows are left once missing values are dropped ({counts}). Check these."
        )
    if count := incomplete.sum():
        rows = "1 row was" if count == 1 else f"{count} rows were"
        scope.notes.add(f"{rows} dropped for missing values ({counts}).")
    for label, gap in missing.items():
        if 2 * gap.sum() >= chosen.sum() and label not in (outcome, NO_WEIGHT):
            unused = label in values and label not in _needed(formula)
            scope.notes.suspect(
                f"{label} is missing in {gap.sum()} of the {chosen.sum()} rows, which are dropped. "
                + (
                    "As in R, a subtracted column counts too: drop it from the data."
                    if unused
                    else "If merged cells left it in each block's first row, fill it with ffill()."
                )
            )
    return values, np.flatnonzero(chosen & ~incomplete)


def _predictors(formula: Formula, scope: Scope) -> dict[str, Value]:
    """Many bases could fill the memory, so count their columns on a few rows first."""
    if len(formula.predictors) * MAX_DEGREE > MAX_COLUMNS and scope.n_rows > _TRIAL_ROWS:
        some = np.linspace(0, scope.n_rows - 1, _TRIAL_ROWS).astype(int)
        _within_limit(formula, replace(scope, rows=some, notes=Notes()), trial=True)
    return _within_limit(formula, scope, trial=False)


def _within_limit(formula: Formula, scope: Scope, *, trial: bool) -> dict[str, Value]:
    values, width = {}, 0
    for label, node in formula.predictors.items():
        with suppress(*[ClipError] * trial):
            value = values[label] = scope.variable(node)
            width += value.matrix.shape[1] - 1 if isinstance(value, Numeric) else 0
        if width > MAX_COLUMNS:
            raise ClipError(
                f"The formula expands past the limit of {MAX_COLUMNS:,} columns. Use fewer terms, "
                "or lower degrees."
            )
    return values


def _needed(formula: Formula) -> set[str]:
    return set(formula.fixed.offsets).union(
        *formula.fixed.terms, *(term for bar in formula.bars for term in bar.effects.terms)
    )


def specify(
    formula: Formula, values: Mapping[str, Value], rows: Array, scope: Scope, contrasts: Contrasts
) -> tuple[ModelTerms, dict[str, Value], Matrices]:
    """Fix the levels, codings and columns on the rows used, and build the matrices."""
    needed = _needed(formula)
    variables = {
        label: prepare_predictor(node, values[label], rows, scope.notes)
        for label, node in formula.predictors.items()
        if label in needed
    }
    layout = lay_out(formula.fixed, variables, contrasts, len(rows))
    random: tuple[RandomTerm, ...] = ()
    for bar in formula.bars:
        whole = lay_out(bar.effects, variables, contrasts, len(rows))
        parts = whole.by_column(variables) if bar.diagonal else [whole]
        random += tuple(RandomTerm(grouping_name(bar.group), part) for part in parts)
    _check_random_width(random)
    random = tuple(term for term in random if term.layout.names)
    matrices = build_matrices(layout, random, formula.fixed.offsets, variables, len(rows))
    _check_magnitude(layout, matrices.x)
    for term, z in zip(random, matrices.z, strict=True):
        _check_magnitude(term.layout, z)
    basis = orthonormalise(matrices.x, matrices.centred)
    if not len(basis.kept):
        raise ClipError("The formula has no fixed effect to test. Add a predictor or an intercept.")
    if len(basis.kept) >= len(rows):
        raise ClipError(
            f"The model has {len(layout.names)} coefficients and only {len(rows)} rows. It needs "
            "more rows than coefficients: remove terms."
        )
    model = ModelTerms(
        layout=layout,
        kept=basis.kept,
        aliases=basis.aliases,
        inputs=ModelInputs.of({k: formula.predictors[k] for k in variables}, scope, rows),
        data_rows=rows[:, None],
        random=random,
        offsets=formula.fixed.offsets,
    )
    if model.dropped:
        scope.notes.warn(
            "The fixed-effect model matrix is rank deficient, so these columns were dropped: "
            f"{listing(model.dropped, 20)}."
        )
    return model, variables, matrices.with_columns(model.kept)


def build_matrices(
    layout: Layout,
    random: Sequence[RandomTerm],
    offsets: Sequence[str],
    variables: Mapping[str, Value],
    n_rows: int,
) -> Matrices:
    """Build every column of `layout`, the collinear ones too."""
    with np.errstate(over="ignore", invalid="ignore"):
        centred = layout.build(_centre(variables), n_rows)
    return Matrices(
        x=layout.build(variables, n_rows),
        centred=centred,
        z=tuple(term.layout.build(variables, n_rows) for term in random),
        offset=np.sum([as_vector(variables[k]) for k in offsets], axis=0) if offsets else None,
    )


def _centre(variables: Mapping[str, Value]) -> dict[str, Value]:
    return {
        label: replace(value, values=value.values - value.values.mean(axis=0))
        if isinstance(value, Numeric)
        else value
        for label, value in variables.items()
    }


def _check_magnitude(layout: Layout, matrix: Array) -> None:
    largest = np.abs(matrix).max(axis=0)
    extreme = ~(largest < 1e100) | ((largest > 0) & (largest < 1e-100))
    if extreme.any():
        raise ClipError(
            f"The values of {layout.names[extreme.argmax()]} are too large or too small to compute "
            "with (beyond 1e100 or 1e-100). Rescale them."
        )


def _check_random_width(random: tuple[RandomTerm, ...]) -> None:
    width = sum(len(term.layout.names) for term in random)
    if width > MAX_RANDOM_COLUMNS:
        raise ClipError(
            f"The random part has {width} columns; the limit is {MAX_RANDOM_COLUMNS}. Are the "
            "sides of a bar swapped? Otherwise use fewer slopes: the test stays valid."
        )
