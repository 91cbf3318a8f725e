"""Predictions and residuals, from each outcome's full model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ...argument_types import Data, OutcomeData
from ...data.containers import open_outcomes
from ...data.frame import Frame
from ...data.row_order import check_row_order
from ...design.arguments import ARRAY_OFFSET
from ...design.clusters import evaluate_grouping
from ...design.inputs import check_seen
from ...design.model_frame import ModelTerms
from ...errors import ClipError, Notes, choose
from ...expressions.evaluate import Scope, check_columns
from ...expressions.syntax import Name
from ...expressions.values import Factor, Value
from ...fitting.batch import Batch
from ...fitting.records import FullFits
from ...fitting.two_stage import one_stage_call
from ...tools.arrays import Array
from ..checks.results import warn_of_fit
from ..overview import outcome_index
from ..run import Findings


def predicted_effects(fits: FullFits, row: int, groups: Mapping[str, Factor]) -> list[Array]:
    """Give each term's effects (levels, columns) in one outcome; 0 for levels that it lacks."""
    batch, found = fits.batch, []
    if any(scaled.block for scaled in batch.random):
        assert fits.components is not None
        column, coordinates = fits.columns[row], batch.coordinates
        step = np.linalg.solve(
            coordinates.to_kept, fits.coefficients[row] - coordinates.start[:, column]
        )
        found = batch.working.effects(column, fits.components.root[row], step)
    return on_all_levels(batch, found, groups)


def on_all_levels(batch: Batch, by_block: list[Array], groups: Mapping[str, Factor]) -> list[Array]:
    """Turn effects of the scaled columns, in the levels that occur, into the terms' own."""
    found, effects = iter(by_block), []
    for scaled in batch.random:
        effects.append(np.zeros((len(groups[scaled.term.group].levels), len(scaled.scaling))))
        if scaled.block:
            effects[-1][np.unique(scaled.cell_levels)] = next(found) @ scaled.scaling.T
    return effects


@dataclass(frozen=True)
class _Rows:
    """One model's matrices on some rows, and each random term's level there (-1 if missing)."""

    x: Array
    z: list[Array]
    levels: list[Array]
    offset: Array

    @classmethod
    def of(
        cls, model: ModelTerms, variables: Mapping[str, Value], levels: list[Array], count: int
    ) -> Self:
        built = model.matrices(variables, count)
        gaps = [*(value.missing for value in variables.values()), *(codes < 0 for codes in levels)]
        unknown = np.any([_undetermined(built.x, model.aliases), *gaps], axis=0)
        offset = np.where(unknown, np.nan, 0 if built.offset is None else built.offset)
        return cls(built.x[:, model.kept], list(built.z[: len(levels)]), levels, offset)

    def predict(
        self,
        fits: FullFits,
        row: int,
        groups: Mapping[str, Factor],
        known: list[Array] | None = None,
    ) -> Array:
        """The random effects are predicted, unless they are `known`."""
        coordinates = fits.batch.coordinates
        eta = self.offset + fits.values(self.x[:, coordinates.kept], row)
        predicted = (known or predicted_effects(fits, row, groups)) if self.z else ()
        for z, levels, effects in zip(self.z, self.levels, predicted, strict=True):
            eta += (z * effects[levels]).sum(axis=1)
        return np.where(_undetermined(self.x, coordinates.aliases), np.nan, eta)


def _undetermined(x: Array, aliases: Array) -> Array:
    if not aliases.size:
        return np.zeros(len(x), dtype=bool)
    return np.asarray((np.abs(x @ aliases) > 1e-7 * (np.abs(x) @ np.abs(aliases))).any(axis=1))


def _own_rows(findings: Findings, model: ModelTerms, random: bool) -> _Rows:
    groups, rows = findings.overview.rows.groups, model.data_rows[:, 0]
    levels = [groups[term.group].codes[rows] for term in model.random] if random else []
    return _Rows.of(model, model.inputs.on_used_rows(), levels, len(rows))


def new_rows(findings: Findings, model: ModelTerms, frame: Frame, random: bool) -> _Rows:
    record = findings.overview.rows
    layouts = [model.layout, *(term.layout for term in model.random if random)]
    labels = list(
        {part.label: None for layout in layouts for term in layout.terms for part in term}
        | dict.fromkeys(model.offsets)
    )
    if ARRAY_OFFSET in labels and "(offset)" not in frame.positions:
        raise ClipError(
            "The fit's offset= was an array, so new rows need their own. Give newdata a column "
            "'(offset)', or fit with the name of a column as offset=."
        )
    names = model.inputs.names(labels)
    columns = {name: "(offset)" if name == ARRAY_OFFSET else name for name in names}
    check_columns(frame, map(Name, columns.values()))
    variables = model.inputs.on_new_rows(
        labels, {name: frame.column(column) for name, column in columns.items()}, frame.n_rows
    )
    levels = []
    for term in model.random if random else ():
        try:
            check_columns(frame, record.groupings[term.group])
            factor = evaluate_grouping(record.groupings[term.group], Scope(frame, Notes()))
            check_seen(term.group, factor, known := record.groups[term.group].levels)
        except ClipError as error:
            raise ClipError(
                f"{error} For the population's prediction, pass random=False."
            ) from None
        levels.append(factor.with_levels(known).codes)
    return _Rows.of(model, variables, levels, frame.n_rows)


def _uses_random(findings: Findings, random: bool, notes: Notes) -> bool:
    overview = findings.overview
    warn_of_fit(findings.functions, "predictions and residuals", notes)
    if overview.first_stage is not None:
        raise ClipError(
            f"flip2sss keeps no model of the rows. Use {one_stage_call(overview.family)}."
        )
    fitted = overview.options.working.fits_each_outcome and overview.family.is_linear
    if random and not fitted and any(model.random for model in findings.tester.models):
        notes.warn(
            "This fit predicts no random effects, so these values are the population's averages. "
            "mixed_model() has the conditional ones."
        )
    return random and fitted


def _each_fit(findings: Findings) -> Iterator[tuple[FullFits, int, int]]:
    for fits in findings.fits.full:
        for row, outcome in enumerate(fits.outcomes.tolist()):
            yield fits, row, outcome


def predict(
    findings: Findings, newdata: Data | None, notes: Notes, *, random: bool, scale: str
) -> pd.Series | pd.DataFrame:
    family, random = findings.overview.family, _uses_random(findings, random, notes)
    on_response = choose("type", scale, ["link", "response"]) == "response"
    if newdata is None:
        values = _on_own_rows(findings, random)
        if findings.overview.rows.observed is not None:
            values[np.isnan(findings.overview.rows.observed)] = np.nan
        names, index = findings.overview.rows.responses, findings.overview.rows.index
    else:
        frame, names = Frame(newdata), findings.overview.outcomes
        if not frame.n_rows:
            return _labelled(np.empty((0, len(names))), names, frame.index)
        rows = {model: new_rows(findings, model, frame, random) for model in findings.tester.models}
        values, index = np.full((frame.n_rows, len(names)), np.nan), frame.index
        for fits, row, outcome in _each_fit(findings):
            values[:, outcome] = rows[fits.batch.model].predict(
                fits, row, findings.overview.rows.groups
            )
    with np.errstate(all="ignore"):
        return _labelled(family.mean(values) if on_response else values, names, index)


def _on_own_rows(findings: Findings, random: bool) -> Array:
    """Give eta as (the data's rows, responses); in long data each row has its own outcome."""
    record = findings.overview.rows
    values = np.full((len(record.index), len(record.responses)), np.nan)
    rows = {model: _own_rows(findings, model, random) for model in findings.tester.models}
    for fits, row, outcome in _each_fit(findings):
        response, at = findings.place(fits.batch.model, outcome)
        values[at, response] = rows[fits.batch.model].predict(fits, row, record.groups)
    return values


def _labelled(values: Array, names: Sequence[str], index: pd.Index) -> pd.Series | pd.DataFrame:
    table = pd.DataFrame(values, index, list(names), copy=False)
    return table.iloc[:, 0] if len(names) == 1 else table


def residuals(
    findings: Findings,
    outcomes: OutcomeData | None,
    kind: str | None,
    notes: Notes,
    *,
    random: bool,
) -> pd.Series | pd.DataFrame:
    record, family = findings.overview.rows, findings.overview.family
    kind = family.residual_kind(kind)
    random = _uses_random(findings, random, notes)
    y = record.observed
    if (given := open_outcomes(outcomes, Notes())) is not None:
        n_rows, count = len(record.index), len(record.responses)
        if (given.source.n_rows, given.source.n_outcomes) != (n_rows, count):
            raise ClipError(f"outcomes= must be those that were fitted: {n_rows} rows of {count}.")
        check_row_order(notes, data=record.index.to_series(), outcomes=outcomes)
        y = given.source.gather(np.arange(len(record.index)), slice(None))
    if y is None:
        raise ClipError("Outcomes this large are not kept. Pass them again: residuals(outcomes=Y).")
    excess = np.zeros(len(findings.overview.outcomes))
    for fits, row, outcome in _each_fit(findings):
        excess[outcome] = 1 / fits.mean_fit.theta[row] if fits.mean_fit else 0
    if kind != "response" and family.estimates_theta and len(excess) > y.shape[1]:
        raise ClipError('In long data each outcome has its own theta. Use type="response".')
    weights = 1 if record.weights is None else record.weights
    with np.errstate(all="ignore"):
        mean = family.mean(_on_own_rows(findings, random))
        values = family.residuals(kind, y, mean, weights, excess[: y.shape[1]])
    return _labelled(values, record.responses, record.index)


def full_fit(findings: Findings, outcome: str | None) -> tuple[FullFits, int]:
    index = outcome_index(findings.overview.grid, outcome)
    if (found := findings.fits.find(index)) is None:
        raise ClipError(
            f"{findings.overview.outcomes[index]} was not fitted. The summary says why."
        )
    return found
