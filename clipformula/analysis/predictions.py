"""Predictions, residuals and the covariance of the estimates, from each outcome's full model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..argument_types import Data, OutcomeData
from ..arrays import Array
from ..covariance.incomplete import Incomplete
from ..covariance.mixed.modes import conditional_modes
from ..covariance.mixed.random_effects import RandomEffects
from ..covariance.moments import MeanModels
from ..data.containers import open_outcomes
from ..data.frame import Frame
from ..data.row_order import check_row_order
from ..design.arguments import ARRAY_OFFSET
from ..design.clusters import evaluate_grouping
from ..design.inputs import check_seen, coded
from ..design.model_frame import ModelTerms
from ..errors import ClipError, Notes, choose
from ..expressions.evaluate import Scope, check_columns
from ..expressions.operators import as_vector
from ..expressions.syntax import Name
from ..expressions.values import Factor, Value
from ..fitting.records import FullFits
from ..fitting.scoring import score_block
from ..fitting.two_stage import one_stage_call
from ..hypotheses.hypothesis import Statement
from ..hypotheses.linear_functions import LinearFunctions
from ..hypotheses.restriction import restrict
from ..inference.crossing import OwnFits
from ..inference.scores import gls_step, influence
from .overview import outcome_index
from .run import Findings


def predicted_effects(fits: FullFits, row: int, groups: Mapping[str, Factor]) -> list[Array]:
    """Give each term's effects (levels, columns) in one outcome; 0 for levels that it lacks."""
    batch = fits.batch
    effects = [
        np.zeros((len(groups[own.term.group].levels), len(own.scaling))) for own in batch.random
    ]
    if isinstance(batch.working, RandomEffects | Incomplete) and batch.working.blocks:
        assert fits.components is not None
        column, start = fits.part.start + row, batch.coordinates.start
        step = np.linalg.solve(batch.coordinates.to_kept, fits.coefficients[row] - start[:, column])
        fitted = [(own, out) for own, out in zip(batch.random, effects, strict=True) if own.block]
        terms = [(own.block, own.cell_levels) for own, _ in fitted if own.block]
        modes = conditional_modes(
            *batch.working.cell_products(column, step), fits.components.root[row], terms
        )
        for (own, out), found in zip(fitted, modes, strict=True):
            out[: len(found)] = found @ own.scaling.T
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
    ) -> _Rows:
        x = model.layout.build(coded(model.layout, variables), count)[:, model.kept]
        z = [
            own.layout.build(coded(own.layout, variables), count)
            for own in model.random[: len(levels)]
        ]
        offset = sum((as_vector(variables[label]) for label in model.offsets), np.zeros(count))
        missing = np.any(
            [
                np.zeros(count),
                *(own.missing for own in variables.values()),
                *(own < 0 for own in levels),
            ],
            axis=0,
        )
        whole = (
            model.layout.build(coded(model.layout, variables), count) if model.aliases.size else x
        )
        return cls(
            x, z, levels, np.where(missing | _undetermined(whole, model.aliases), np.nan, offset)
        )

    def predict(self, fits: FullFits, row: int, groups: Mapping[str, Factor]) -> Array:
        coordinates = fits.batch.coordinates
        with np.errstate(invalid="ignore"):
            eta = self.offset + self.x[:, coordinates.kept] @ fits.coefficients[row]
        for z, levels, effects in zip(
            self.z,
            self.levels,
            predicted_effects(fits, row, groups) if self.z else (),
            strict=False,
        ):
            eta += (z * effects[levels]).sum(axis=1)
        return np.where(_undetermined(self.x, coordinates.aliases), np.nan, eta)


def _undetermined(x: Array, aliases: Array) -> Array:
    if not aliases.size:
        return np.zeros(len(x), dtype=bool)
    return np.asarray((np.abs(x @ aliases) > 1e-7 * (np.abs(x) @ np.abs(aliases))).any(axis=1))


def own_rows(findings: Findings, model: ModelTerms, random: bool) -> _Rows:
    groups, rows = findings.overview.rows.groups, model.data_rows[:, 0]
    levels = [groups[term.group].codes[rows] for term in model.random] if random else []
    return _Rows.of(model, model.inputs.on_used_rows(), levels, len(rows))


def _new_rows(findings: Findings, model: ModelTerms, frame: Frame, random: bool) -> _Rows:
    record, layouts = (
        findings.overview.rows,
        [model.layout, *(own.layout for own in model.random if random)],
    )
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
        labels, {name: frame.column(own) for name, own in columns.items()}, frame.n_rows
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
    if overview.first_stage is not None:
        raise ClipError(
            f"flip2sss keeps no model of the rows. Use {one_stage_call(overview.family)}."
        )
    fitted = overview.working.kind == "auto" and overview.family.is_linear
    if random and not fitted and any(model.random for model in findings.tester.models):
        notes.warn(
            "This fit predicts no random effects, so these values are the population's averages."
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
        rows = {
            id(model): _new_rows(findings, model, frame, random) for model in findings.tester.models
        }
        values, index = np.full((frame.n_rows, len(names)), np.nan), frame.index
        for fits, row, outcome in _each_fit(findings):
            values[:, outcome] = rows[id(fits.batch.model)].predict(
                fits, row, findings.overview.rows.groups
            )
    with np.errstate(all="ignore"):
        return _labelled(family.mean(values) if on_response else values, names, index)


def _on_own_rows(findings: Findings, random: bool) -> Array:
    """Give eta as (the data's rows, responses); in long data each row has its own outcome."""
    record, count = findings.overview.rows, len(findings.overview.outcomes)
    values = np.full((len(record.index), len(record.responses)), np.nan)
    rows = {id(model): own_rows(findings, model, random) for model in findings.tester.models}
    n_levels = count // len(record.responses)
    levels = {
        id(m): list(dict.fromkeys((own % n_levels).tolist()))
        for m, own in findings.tester.outcomes_by_model
    }
    for fits, row, outcome in _each_fit(findings):
        model, (response, level) = fits.batch.model, divmod(outcome, n_levels)
        at = model.data_rows[:, levels[id(model)].index(level)]
        values[at, response] = rows[id(model)].predict(fits, row, record.groups)
    return values


def _labelled(values: Array, names: Sequence[str], index: pd.Index) -> pd.Series | pd.DataFrame:
    table = pd.DataFrame(values, index, list(names), copy=False)
    return table.iloc[:, 0] if len(names) == 1 else table


def residuals(
    findings: Findings, outcomes: OutcomeData | None, kind: str | None, notes: Notes
) -> pd.Series | pd.DataFrame:
    record, family = findings.overview.rows, findings.overview.family
    kind = choose(
        "type",
        kind or ("response" if family.is_linear else "deviance"),
        ["response", "pearson", "deviance"],
    )
    random = _uses_random(findings, True, notes)
    y = record.observed
    if (given := open_outcomes(outcomes, Notes())) is not None:
        if (given.source.n_rows, given.source.n_outcomes) != (
            len(record.index),
            len(record.responses),
        ):
            raise ClipError(
                f"outcomes= must be those that were fitted: {len(record.index)} rows of "
                f"{len(record.responses)}."
            )
        check_row_order(notes, data=record.index.to_series(), outcomes=outcomes)
        y = given.source.gather(np.arange(len(record.index)), slice(None))
    if y is None:
        raise ClipError("Outcomes this large are not kept. Pass them again: residuals(outcomes=Y).")
    excess = np.zeros(len(findings.overview.outcomes))
    for fits, row, outcome in _each_fit(findings):
        excess[outcome] = 1 / fits.mean_fit.theta[row] if fits.mean_fit else 0
    if kind != "response" and family.estimates_theta and len(excess) > y.shape[1]:
        raise ClipError('In long data each outcome has its own theta. Use type="response".')
    weights, excess = 1 if record.weights is None else record.weights[:, None], excess[: y.shape[1]]
    with np.errstate(all="ignore"):
        mean = family.mean(_on_own_rows(findings, random))
        values = y - mean
        if kind == "pearson":
            values *= np.sqrt(weights / family.variance(mean, excess))
        elif kind == "deviance":
            perfect = (
                y
                if family.name == "gaussian"
                else np.clip(y, 1e-300, 1 - 1e-16 if family.of_proportions else None)
            )
            gain = family.misfit(y, mean, excess) - family.misfit(y, perfect, excess)
            values = np.sign(values) * np.sqrt(2 * weights * np.maximum(gain, 0))
    return _labelled(values, record.responses, record.index)


def covariance(findings: Findings, outcome: str | None) -> pd.DataFrame:
    """Give the cluster sandwich of a result's terms; for a fit, of all the coefficients.

    With two flipped factors, the sum of their sandwiches is scaled to the standard errors.
    """
    fits, row = full_fit(findings, outcome)
    batch, column, functions = fits.batch, np.array([fits.part.start + row]), findings.functions
    index, model, coordinates = int(fits.outcomes[row]), batch.model, batch.coordinates
    if functions.kind == "coefficients":
        functions = LinearFunctions.of_coefficients(
            model.coefficients, {model: fits.outcomes}, functions.scale
        )
    elif model not in functions.weights:
        raise ClipError(f"The formula of {outcome} lacks these terms. Name another outcome.")
    p, rows = len(coordinates.kept), functions.estimable_rows(model)
    whole = MeanModels.of(column, np.eye(p)[None], np.zeros((1, p)))
    moments = batch.working.moments(whole).by_unit()
    pulls = np.hstack(batch.units.by_factor(influence(moments, gls_step(moments))))[0]
    pulls = pulls @ (np.nan_to_num(rows)[:, coordinates.kept] @ coordinates.to_kept).T
    sizes = np.linalg.norm(pulls, axis=0)
    if findings.functions.kind == "coefficients":
        errors = sizes * np.sqrt(batch.units.n_levels[0] / (batch.units.n_levels[0] - 1))
        errors[coordinates.kept[~np.isfinite(fits.coefficients[row])]] = np.nan
        errors[coordinates.aliases.any(axis=1)] = np.nan
        if (crossing := batch.units.crossing) is not None:
            own_fits = (
                OwnFits(crossing, partial(batch.plain.moments, whole)) if batch.plain else None
            )
            for term in np.flatnonzero(np.isfinite(errors)):
                stated = Statement(rows[[term]], np.zeros((1, functions.n_outcomes)))
                restriction = restrict(coordinates, stated, batch.outcomes)
                assert restriction is not None
                block = score_block(
                    moments,
                    restriction.take(column),
                    column,
                    units=batch.units,
                    score_name=findings.table.hypotheses[0].choice.score,
                    own_fits=own_fits,
                )
                errors[term] = np.sqrt(block.variance[0]) * block.scores.unit[0]
    else:  # all the terms of one outcome rise, or fall, with their linear functions
        errors = findings.std_error[:, index]
    pulls *= errors / np.maximum(sizes, 1e-300)
    return pd.DataFrame(pulls.T @ pulls, functions.names, functions.names)


def full_fit(findings: Findings, outcome: str | None) -> tuple[FullFits, int]:
    index = outcome_index(findings.overview.grid, outcome)
    if (found := findings.fits.find(index)) is None:
        raise ClipError(
            f"{findings.overview.outcomes[index]} was not fitted. The summary says why."
        )
    return found
