"""Everything that the formulas and the data say, as arrays: the design stage's entry point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ClipError, Notes, listing
from ..formula.model import Formula, Grouping, grouping_name, read_formula
from ..formula.syntax import Name, Node, names_in
from .clusters import (
    check_sides,
    choose_flipped,
    evaluate_grouping,
    is_nested,
    keep_rows,
    read_cluster,
)
from .contrasts import Contrasts
from .evaluate import Scope, check_columns
from .frame import Frame
from .functions import FUNCTIONS
from .labels import make_unique
from .long_data import Split, read_split, split_designs
from .model_frame import Design, complete_rows, make_design, specify
from .operators import as_vector
from .outcomes import Grid, OutcomeArray, open_outcomes
from .sources import ArraySource, Source
from .values import Factor
from .variables import check_finite, warn_if_undefined


@dataclass(frozen=True)
class Study:
    """`groups` and `weights` have one entry per row of the user's data.

    `all_clusters` is the first flipped factor before any row was dropped. In a two-stage test,
    `first_stage` holds the family and the number of rows that each outcome began with.
    """

    formulas: tuple[str, ...]
    outcomes: list[str]
    grid: Grid
    designs: list[Design]
    groups: dict[str, Factor]
    flipped: tuple[str, ...]
    all_clusters: Factor
    weights: Array | None
    split_by: tuple[str, ...]
    n_rows: int
    n_obs: int
    first_stage: tuple[str, Array] | None = None


def build_study(
    formula: Any,
    data: Any,
    notes: Notes,
    cluster: Any,
    weights: Any,
    contrasts: Any,
    outcomes: Any,
    outcomes_by: Any,
    *,
    share_designs: bool = True,
    binary: bool = False,
) -> Study:
    """Read the formulas and the data.

    `share_designs` lets levels of long data share rows, and `binary` lets an outcome be a factor.
    """
    array = open_outcomes(outcomes) if outcomes is not None else None
    frame = _open_frame(data, array)
    scope = Scope(frame, notes, binary=binary)
    split_by = _split_columns(outcomes_by)
    columns = {name: place for name, place in frame.positions.items() if name not in split_by}
    formulas = [
        read_formula(text, columns, {*FUNCTIONS, *frame.functions}, notes)
        for text in _texts(formula)
    ]
    _check_responses(formulas, array, split_by)
    asked = read_cluster(cluster, frame)
    named = [*split_by, *([weights] if isinstance(weights, str) else [])]
    check_columns(frame, [*_nodes(formulas, asked), *map(Name, named)])

    in_bars = {grouping_name(bar.group): bar.group for each in formulas for bar in each.bars}
    for each in formulas:
        check_sides(each, scope)
    groupings = {grouping_name(group): group for group in asked} | in_bars
    groups = {name: evaluate_grouping(g, scope) for name, g in groupings.items()}
    split = read_split(split_by, scope) if split_by else None
    if split is not None:
        formulas = _without_constant_groups(formulas, groups, split, asked, notes)
    if not groups:
        raise ClipError(
            "The clusters are not named. Add a bar, as in 'y ~ x + (1 | subject)', or pass "
            'cluster="subject".'
        )
    _check_dot(formulas, groupings, notes)
    prior = _read_weights(weights, frame)
    if frame.n_rows == 0:
        raise ClipError("The data has no rows. Check how it was filtered.")
    if array is not None and array.source.n_rows != frame.n_rows:
        raise ClipError(
            f"outcomes= has {array.source.n_rows} rows and the data {frame.n_rows}. Put the "
            "data's rows along the array's first axis."
        )

    builder = _Builder(scope, Contrasts(contrasts), groups, prior, split, share_designs)
    for each in formulas:
        builder.add(each, array, several=len(formulas) > 1)
    if not builder.used.any():
        raise ClipError("No rows are left: every outcome is wholly missing. Check the outcomes.")
    builder.contrasts.check_used(builder.factors)
    all_groups = dict(groups)
    for name, factor in all_groups.items():
        groups[name] = keep_rows(factor, builder.used)
        if lost := set(factor.levels) - set(groups[name].levels):
            notes.add(f"Levels of {name} with no usable row were dropped: {listing(sorted(lost))}.")
    flipped = choose_flipped(groups, [name for name in in_bars if name in groups], asked, notes)
    names = make_unique(builder.names)
    grid = Grid({"outcome": np.array(names)}, np.arange(len(names)), "array")
    return Study(
        formulas=tuple(each.text for each in formulas),
        outcomes=names,
        grid=array.grid if array else split.grid(builder.responses) if split else grid,
        designs=builder.designs,
        groups=groups,
        flipped=flipped,
        all_clusters=all_groups[flipped[0]],
        weights=prior,
        split_by=split_by,
        n_rows=frame.n_rows,
        n_obs=int(builder.used.sum()),
    )


class _Builder:
    """Collects the designs, formula by formula."""

    def __init__(
        self,
        scope: Scope,
        contrasts: Contrasts,
        groups: Mapping[str, Factor],
        weights: Array | None,
        split: Split | None,
        share_designs: bool,
    ) -> None:
        self.scope, self.contrasts, self.split = scope, contrasts, split
        self.gaps = {name: factor.missing for name, factor in groups.items()}
        self.distinguishing = [factor.codes for factor in groups.values()]
        if weights is not None:
            self.gaps["weights missing or 0"] = ~(weights > 0)
            self.distinguishing.append(weights)
        if split is not None:
            self.gaps[":".join(split.columns)] = split.levels.missing
            self.distinguishing += [] if share_designs else [split.levels.codes]
        self.designs: list[Design] = []
        self.names: list[str] = []
        self.responses: list[str] = []
        self.factors: dict[str, None] = {}
        self.used = np.zeros(scope.n_rows, dtype=bool)

    def add(self, formula: Formula, array: OutcomeArray | None, several: bool) -> None:
        scope = self.scope
        source: Source
        if array is not None:
            source, names = array.source, array.names
        else:
            assert formula.response is not None
            response = scope.outcomes(formula.response)
            source, names = ArraySource(response.values), list(response.columns)
            warn_if_undefined(formula.response, response, scope.frame, scope.notes)
        empty = source.empty_rows()
        observed = not empty.all()
        if several and not observed:
            empty = ~empty  # a wholly missing outcome must not stop the other formulas
        label = names[0] if len(names) == 1 else "every outcome"
        values, rows = complete_rows(formula, scope, self.gaps | {label: empty})
        model, variables = specify(formula, values, rows, scope, self.contrasts)
        self.used[rows] |= observed
        if not observed:
            self.names += names if self.split is None else self.split.names(names, prefixed=True)
            self.responses += names
            return
        for layout in (model.layout, *(term.layout for term in model.random)):
            self.factors |= dict.fromkeys(layout.codings)
        first = len(self.names)
        self.responses += names
        if self.split is None:
            outcomes = first + np.arange(len(names))
            self.designs.append(
                make_design(formula, model, variables, rows, source, rows, outcomes)
            )
            self.names += names
        else:
            self.designs += split_designs(
                formula,
                model,
                variables,
                response,
                rows,
                self.split,
                scope,
                self.distinguishing,
                first,
            )
            self.names += self.split.names(names, prefixed=several or len(names) > 1)


def _open_frame(data: Any, array: OutcomeArray | None) -> Frame:
    if data is None and array is not None:
        data = array.metadata
    if data is None:
        raise ClipError(
            "There is no data. Pass a data frame as data=; Epochs can bring theirs as metadata."
        )
    return data if isinstance(data, Frame) else Frame(data)


def _texts(formula: Any) -> Sequence[str]:
    texts = formula if isinstance(formula, list | tuple) else [formula]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ClipError(
            "The formula must be text, as in 'y ~ x + (1 | subject)', or a list of such texts."
        )
    return texts


def _split_columns(outcomes_by: Any) -> tuple[str, ...]:
    if outcomes_by is None:
        return ()
    names = outcomes_by if isinstance(outcomes_by, list | tuple) else [outcomes_by]
    if not all(isinstance(name, str) for name in names):
        raise ClipError("outcomes_by= takes the name of a column, or a list of names.")
    return tuple(dict.fromkeys(names))


def _check_responses(
    formulas: Sequence[Formula], array: OutcomeArray | None, split_by: tuple[str, ...]
) -> None:
    if array is None:
        if any(each.response is None for each in formulas):
            raise ClipError(
                "The formula has no outcome. Write it left of the ~, or pass outcomes=."
            )
    elif split_by or len(formulas) > 1 or formulas[0].response is not None:
        raise ClipError(
            "outcomes= takes the place of the left-hand side. Use it with one formula that starts "
            "at the ~, as in '~ x + (1 | subject)', and without outcomes_by=."
        )


def _nodes(formulas: Sequence[Formula], asked: Sequence[Grouping]) -> list[Node]:
    nodes = []
    for each in formulas:
        nodes += [each.response] if each.response is not None else []
        nodes += [*each.predictors.values(), *(part for bar in each.bars for part in bar.group)]
    return [*nodes, *(part for group in asked for part in group)]


def _without_constant_groups(
    formulas: Sequence[Formula],
    groups: dict[str, Factor],
    split: Split,
    asked: Sequence[Grouping],
    notes: Notes,
) -> list[Formula]:
    """Drop the grouping factors that have one level per outcome, as item has under items."""
    for name in [name for name, factor in groups.items() if is_nested(split.levels, factor)]:
        if name in map(grouping_name, asked) or len(groups) == 1:
            raise ClipError(
                f"Each outcome of outcomes_by= has only one cluster of {name}. Name another "
                "factor, such as the subject, to flip."
            )
        del groups[name]
        notes.add(f"Each outcome has one level of {name}, so its random effects were dropped.")
    return [
        replace(each, bars=tuple(bar for bar in each.bars if grouping_name(bar.group) in groups))
        for each in formulas
    ]


def _check_dot(
    formulas: Sequence[Formula], groupings: Mapping[str, Grouping], notes: Notes
) -> None:
    grouping_columns = {n for group in groupings.values() for part in group for n in names_in(part)}
    for each in formulas:
        in_terms = {
            n for t in each.fixed.terms for k in t for n in names_in(each.fixed.variables[k])
        }
        for name in sorted(grouping_columns & in_terms & set(each.dotted)):
            notes.warn(
                f"As in R, '.' makes {name} a predictor too. To leave it out write . - {name}."
            )


def _read_weights(weights: Any, frame: Frame) -> Array | None:
    if weights is None:
        return None
    value = frame.column(weights) if isinstance(weights, str) else frame.read(weights, "weights=")
    try:
        values = as_vector(value)
    except ClipError as error:
        raise ClipError(f"The weights cannot be used. {error}") from None
    check_finite("The weight", values, np.arange(len(values)))
    if np.any(values < 0):
        raise ClipError(
            f"The weight in row {np.argmax(values < 0)} (counting from 0) is negative. Weights "
            "are inverse variances: make them positive."
        )
    return values
