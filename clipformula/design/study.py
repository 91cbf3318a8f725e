"""Everything that the formulas and the data say, as arrays: the design stage's entry point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..argument_types import Cluster, Codings, Data, Names, PerRow
from ..data.frame import Frame
from ..data.outcomes import Grid, Outcomes
from ..data.sources import Source
from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import Scope, check_columns
from ..expressions.functions import FUNCTIONS
from ..expressions.labels import make_unique
from ..expressions.syntax import Name, Node, names_in
from ..expressions.values import Factor
from ..formula.formula import Formula, Grouping, grouping_name, read_formula
from ..formula.pasted import Habits
from ..glm.families import ResponseFamily
from ..tools.arrays import Array
from .arguments import (
    check_responses,
    choose_rows,
    formula_texts,
    offset_term,
    open_frame,
    read_weights,
    split_columns,
)
from .builder import DesignBuilder
from .clusters import (
    check_sides,
    choose_flipped,
    evaluate_grouping,
    is_nested,
    keep_rows,
    read_cluster,
)
from .codings import Contrasts
from .long_data import Split, read_split
from .misread import warn_of_binomial_pair, warn_of_unquoted
from .model_frame import Design, ModelTerms
from .response import successes_and_trials
from .transformation import Transformation

_PLAIN = Habits()
_MOST_KEPT = 200_000  # values
_FEW_KEPT = 4  # outcomes, which take no more room than the predictors


@dataclass(frozen=True)
class FirstStage:
    """Of a two-stage test: the family, and the number of rows that each outcome began with.

    `bias` gives, for some outcomes, the first stage's bias in each coefficient.
    """

    family: ResponseFamily
    n_obs: Array
    bias: dict[int, dict[str, float]]


@dataclass(frozen=True)
class RowRecord:
    """What predictions and residuals need of the user's rows; `n_chosen` counts those in the
    subset.

    `weights` is (rows, responses or 1), and `observed` (rows, responses) is kept unless it is
    large. A response is an outcome, or in long
    data the column that holds many. `transformations` has those of the outcomes that the formula
    computes, and `offset_argument` is the term that offset= stands for. `columns` names the data's.
    """

    index: pd.Index
    n_chosen: int
    groups: dict[str, Factor]
    groupings: dict[str, Grouping]
    weights: Array | None
    responses: list[str]
    observed: Array | None
    transformations: dict[int, Transformation]
    offset_argument: str
    columns: list[str]


@dataclass(frozen=True)
class Study:
    """All of one call's inputs. `groups` have an entry per row of the user's data.

    `all_clusters` is the first flipped factor before any row was dropped.
    """

    formulas: tuple[str, ...]
    grid: Grid
    designs: list[Design]
    groups: dict[str, Factor]
    flipped: tuple[str, ...]
    all_clusters: Factor
    split_by: tuple[str, ...]
    n_obs: int
    record: RowRecord
    first_stage: FirstStage | None = None

    @property
    def outcomes(self) -> list[str]:
        return self.grid.names

    @property
    def held_fixed(self) -> tuple[str, ...]:
        """The grouping factors that lie within no flipped one."""
        return tuple(
            name
            for name, factor in self.groups.items()
            if not any(is_nested(factor, self.groups[outer]) for outer in self.flipped)
        )

    @property
    def n_rows(self) -> int:
        return len(self.all_clusters)

    @property
    def outcomes_by_model(self) -> dict[ModelTerms, Array]:
        by_model: dict[ModelTerms, list[Array]] = {}
        for design in self.designs:
            by_model.setdefault(design.model, []).append(design.outcomes)
        return {model: np.concatenate(outcomes) for model, outcomes in by_model.items()}


def build_study(
    formula: object,
    data: Data | Frame | None,
    notes: Notes,
    *,
    cluster: Cluster | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    offset: PerRow | None = None,
    contrasts: Codings | None = None,
    array: Outcomes | None = None,
    outcomes_by: Names | None = None,
    share_designs: bool = True,
    binary: bool = False,
    habits: Habits = _PLAIN,
) -> Study:
    """Read the formulas and the data; `array` takes the place of a left-hand side.

    `share_designs` lets levels of long data share rows, and `binary` lets an outcome be a factor,
    or successes and failures.
    """
    frame = open_frame(data, array)
    frame.coding = "sum" if habits.sum_codes_columns else None
    scope = Scope(frame, notes, binary=binary)
    split_by = split_columns(outcomes_by)
    columns = {name: place for name, place in frame.positions.items() if name not in split_by}
    added = offset_term(offset, frame)
    texts = [f"{text}\n + {added}" if added else text for text in formula_texts(formula)]
    typed = [
        *texts,
        *(
            given
            for given in (weights, subset, offset, *habits.filters)
            if isinstance(given, str) and given not in columns
        ),
    ]
    warn_of_unquoted(" ; ".join(typed), () if frame.is_from_r else columns, notes)
    formulas = [
        read_formula(text, columns, {*FUNCTIONS, *frame.functions}, notes) for text in texts
    ]
    check_responses(formulas, array, split_by)
    asked = read_cluster(cluster, frame)
    check_columns(frame, [*_nodes(formulas, asked), *map(Name, split_by)])
    if frame.n_rows == 0:
        raise ClipError("The data has no rows. Check how it was filtered.")
    if habits.filters:
        scope = replace(scope, visible=choose_rows(habits.filters, scope, frame))
    chosen = choose_rows([] if subset is None else [subset], scope, frame)
    read = [name for node in _nodes(formulas, []) for name in names_in(node) if name in columns]
    gaps = {name: frame.column(name).missing for name in read if habits.complete_first}
    if gaps and (complete := chosen & ~np.any(list(gaps.values()), axis=0)).any():
        scope = replace(scope, visible=complete)

    in_bars = {grouping_name(bar.group): bar.group for each in formulas for bar in each.bars}
    for each in formulas:
        check_sides(each, scope)
        if not binary:
            warn_of_binomial_pair(each, scope)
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
    prior = read_weights(weights, scope, frame)
    if array is not None and array.source.n_rows != frame.n_rows:
        raise ClipError(
            f"outcomes= has {array.source.n_rows} rows and the data {frame.n_rows}. Put the "
            "data's rows along the array's first axis."
        )

    builder = DesignBuilder(
        scope,
        contrasts=Contrasts(contrasts),
        groups=groups,
        split=split,
        share_designs=share_designs,
        chosen=chosen,
        gaps=gaps,
    )
    for each in formulas:
        pair = binary and successes_and_trials(each, scope, chosen, always=habits.pairs_are_trials)
        response, own = (
            (pair[0], pair[1] * (1 if prior is None else prior)) if pair else (array, prior)
        )
        builder.add(each, response, own, several=len(formulas) > 1)
    if not builder.used.any():
        raise ClipError("No rows are left: every outcome is wholly missing. Check the outcomes.")
    if not frame.is_from_r:  # R also records the codings of factors that a formula subtracts
        builder.contrasts.check_used(builder.factors)
    all_groups = dict(groups)
    for name, factor in all_groups.items():
        groups[name] = keep_rows(factor, builder.used)
        if lost := set(factor.levels) - set(groups[name].levels):
            notes.add(f"Levels of {name} with no usable row were dropped: {listing(sorted(lost))}.")
    flipped = choose_flipped(groups, [name for name in in_bars if name in groups], asked, notes)
    names = make_unique(builder.names)
    grid = split.grid(names, builder.responses) if split else Grid.of_names(names)
    return Study(
        formulas=tuple(each.text for each in formulas),
        grid=array.grid if array else grid,
        designs=builder.designs,
        groups=groups,
        flipped=flipped,
        all_clusters=all_groups[flipped[0]],
        split_by=split_by,
        n_obs=int(builder.used.sum()),
        record=RowRecord(
            index=frame.index,
            n_chosen=int(builder.chosen.sum()),
            groups=groups,
            groupings=groupings,
            weights=builder.weights_by_response(),
            responses=make_unique(builder.responses),
            observed=_small_copy(builder.sources),
            transformations=builder.transformations,
            offset_argument=added,
            columns=list(frame.positions),
        ),
    )


def _small_copy(sources: Sequence[Source]) -> Array | None:
    rows, width = np.arange(sources[0].n_rows), sum(source.n_outcomes for source in sources)
    if any(source.is_lazy for source in sources) or (
        len(rows) * width > _MOST_KEPT and width > _FEW_KEPT
    ):
        return None
    return np.hstack([source.gather(rows, slice(None)) for source in sources])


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
