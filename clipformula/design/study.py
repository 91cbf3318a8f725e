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
from .arguments import check_responses, formula_texts, open_frame, read_weights, split_columns
from .builder import DesignBuilder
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
from .functions import FUNCTIONS
from .labels import make_unique
from .long_data import Split, read_split
from .model_frame import Design
from .outcomes import Grid, open_outcomes
from .values import Factor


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
    frame = open_frame(data, array)
    scope = Scope(frame, notes, binary=binary)
    split_by = split_columns(outcomes_by)
    columns = {name: place for name, place in frame.positions.items() if name not in split_by}
    formulas = [
        read_formula(text, columns, {*FUNCTIONS, *frame.functions}, notes)
        for text in formula_texts(formula)
    ]
    check_responses(formulas, array, split_by)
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
    prior = read_weights(weights, frame)
    if frame.n_rows == 0:
        raise ClipError("The data has no rows. Check how it was filtered.")
    if array is not None and array.source.n_rows != frame.n_rows:
        raise ClipError(
            f"outcomes= has {array.source.n_rows} rows and the data {frame.n_rows}. Put the "
            "data's rows along the array's first axis."
        )

    builder = DesignBuilder(scope, Contrasts(contrasts), groups, prior, split, share_designs)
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
