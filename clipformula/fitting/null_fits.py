"""Fit the working covariance under each null, and collect every hypothesis's scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..arrays import Array, spans
from ..covariance.moments import MeanFit, MeanModels, MeanStatus, Moments
from ..design.model_frame import ModelTerms
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.restriction import Restriction, restrict
from ..inference.crossing import OwnFits
from ..inference.scores import Scores, gls_step, influence, sandwich_variance
from ..progress import Advance, portion
from .batch import Batch
from .records import FULL_MODEL, FullFits, ScoredHypothesis, Untested, WorkingFits
from .score_choice import choose_score
from .score_table import ScoreTable
from .scoring import BlockScores, cluster_signs, score_block

_WORKING_ENTRIES = 1 << 20
_ROUNDING = 1e-11


@dataclass(frozen=True)
class _Task:
    """A hypothesis as one batch sees it, and where its results go."""

    restriction: Restriction
    record: ScoredHypothesis
    table: ScoreTable


def fit_hypotheses(
    hypotheses: Sequence[Hypothesis],
    batches: Sequence[Batch],
    *,
    models: Sequence[tuple[ModelTerms, Array]],
    score_name: str,
    advance: Advance,
) -> tuple[list[ScoredHypothesis], WorkingFits]:
    """`models` pairs each model with the outcomes that it is for."""
    tasks: dict[int, list[_Task]] = {id(batch): [] for batch in batches}
    records, tables = [], []
    for hypothesis in hypotheses:
        present, uses = _state(hypothesis, models, batches)
        record = ScoredHypothesis(hypothesis, present, choose_score(score_name, uses))
        if present.sum() > 1 and uses and len(uses[0][1].rows) == 1:
            record.signs = cluster_signs(*max(uses, key=lambda use: len(use[0].outcomes)))
        table = ScoreTable(
            n_outcomes=sum(len(batch.outcomes) for batch, _ in uses),
            n_shapes=sum(1 if _shares_weights(b, record) else len(b.outcomes) for b, _ in uses),
        )
        for batch, restriction in uses:
            tasks[id(batch)].append(_Task(restriction, record, table))
        records.append(record)
        tables.append(table)
    fits, n_outcomes = WorkingFits(), sum(len(batch.outcomes) for batch in batches)
    for batch in batches:
        share = portion(advance, len(batch.outcomes) / n_outcomes)
        _BatchFitter(batch, tasks[id(batch)], fits).run(share)
    for record, table in zip(records, tables, strict=True):
        record.scores = table.filled()
    return records, fits


def rescore(
    record: ScoredHypothesis, batches: Sequence[Batch], outcomes: Array, nulls: Array
) -> Iterator[Scores]:
    """Fit and score a hypothesis about one number again, for some outcomes with other nulls."""
    values = np.full(len(record.nulls), np.nan)
    values[outcomes] = nulls
    for batch in batches:
        wanted = np.flatnonzero(~np.isnan(values[batch.outcomes]))
        if not len(wanted) or (rows := record.hypothesis.rows(batch.model)) is None:
            continue
        restriction = restrict(batch.coordinates, rows, values[None, batch.outcomes])
        assert restriction is not None
        for part in spans(len(wanted), _WORKING_ENTRIES // batch.working.cost):
            own, numbers = restriction.take(wanted[part]), batch.outcomes[wanted[part]]
            moments = batch.working.moments(MeanModels.of(wanted[part], own.free, own.shift))
            block = score_block(
                moments, own, numbers, units=batch.units, score_name=record.choice.score
            )
            if (usable := _why_untested(block, moments, batch.size[wanted[part]]) == 0).any():
                yield block.scores.take(usable)


def _why_untested(block: BlockScores, moments: Moments, size: Array) -> Array:
    """Give each outcome's Untested, or 0 if it can be flipped."""
    length = np.linalg.norm(block.scores.contributions(), axis=(1, 2))
    varies = np.isfinite(block.variance) & (length > _ROUNDING * size)
    reasons = np.where(varies, 0, Untested.NOTHING_VARIES)
    if moments.mean_fit is not None:
        for status in list(MeanStatus)[1:]:
            reasons[moments.mean_fit.status == status] = Untested[status.name]
    return reasons


def _state(
    hypothesis: Hypothesis, models: Sequence[tuple[ModelTerms, Array]], batches: Sequence[Batch]
) -> tuple[Array, list[tuple[Batch, Restriction]]]:
    """Mark the outcomes whose model has the hypothesis; express it in each batch that can."""
    present, uses = np.zeros(hypothesis.n_outcomes, dtype=bool), []
    stated = {}
    for model, outcomes in models:
        if (rows := hypothesis.rows(model)) is not None:
            stated[id(model)], present[outcomes] = (rows, hypothesis.null(model)), True
    for batch in batches:
        if id(batch.model) in stated:
            rows, null = stated[id(batch.model)]
            if restriction := restrict(batch.coordinates, rows, null[:, batch.outcomes]):
                uses.append((batch, restriction))
    return present, uses


def _in_the_limit(estimates: Array, rows: Array, mean_fit: MeanFit | None) -> Array:
    """Make the estimates (fits, K) of `rows` (K, p) infinite where they diverge, NaN if unknown."""
    if mean_fit is None:
        return estimates
    drift = mean_fit.heading @ rows.T
    scale = np.outer(np.linalg.norm(mean_fit.heading, axis=1), np.linalg.norm(rows, axis=1))
    diverges = (mean_fit.status == MeanStatus.SEPARATED)[:, None] & (np.abs(drift) > 1e-4 * scale)
    estimates = np.where(diverges, np.copysign(np.inf, drift), estimates)
    return np.where((mean_fit.status > MeanStatus.SEPARATED)[:, None], np.nan, estimates)


def _shares_weights(batch: Batch, record: ScoredHypothesis) -> bool:
    scaled_by_outcome = batch.units.crossing is not None and record.choice.score != "sandwich"
    return not (batch.working.depends_on_null or scaled_by_outcome)


class _BatchFitter:
    def __init__(self, batch: Batch, tasks: Sequence[_Task], fits: WorkingFits) -> None:
        self.batch, self.tasks, self.fits = batch, tasks, fits
        self.own_fits: OwnFits | None = None

    def run(self, advance: Advance) -> None:
        """Take the outcomes in blocks, fitting as many models at once as the cache allows."""
        batch, count = self.batch, len(self.batch.outcomes)
        full_and_nulls = [None, *(self.tasks if batch.working.depends_on_null else ())]
        at_once = max(_WORKING_ENTRIES // batch.working.cost, 1)
        for part in spans(count, at_once // len(full_and_nulls)):
            size = part.stop - part.start
            if batch.units.crossing is not None and batch.plain is not None:
                plain = batch.plain.moments(self._mean_models(None, part))
                self.own_fits = OwnFits(batch.units.crossing, plain)
            for group in spans(len(full_and_nulls), at_once // size):
                tasks = full_and_nulls[group]
                models = MeanModels.join([self._mean_models(task, part) for task in tasks])
                moments = batch.working.moments(models)
                for task, own in zip(tasks, spans(len(models), size), strict=True):
                    self._use(task, part, moments.take(own))
                advance(len(models) / (count * len(full_and_nulls)))

    def _mean_models(self, task: _Task | None, part: slice) -> MeanModels:
        columns, p = np.arange(part.start, part.stop), len(self.batch.coordinates.kept)
        if task is None:
            return MeanModels.of(columns, np.eye(p), np.zeros((len(columns), p)))
        return MeanModels.of(columns, task.restriction.free, task.restriction.shift[part])

    def _use(self, task: _Task | None, part: slice, moments: Moments) -> None:
        if moments.components is not None:
            label = FULL_MODEL if task is None else task.record.name
            self.fits.record(label, self.batch.outcomes[part], moments.components)
        if task is None:
            self._use_full_model(part, moments)
        else:
            self._test(task, part, moments, partial(self._score, task, part, moments))

    def _use_full_model(self, part: slice, moments: Moments) -> None:
        """Record estimates and their errors; test too, if no null changes the weights."""
        batch, outcomes = self.batch, self.batch.outcomes[part]
        step = gls_step(moments)
        coefficients = batch.coordinates.start[:, part].T + step @ batch.coordinates.to_kept.T
        coefficients = _in_the_limit(coefficients, batch.coordinates.to_kept, moments.mean_fit)
        self.fits.full.append(
            FullFits(batch, part, coefficients, moments.components, moments.mean_fit)
        )
        pulls = influence(moments, step) if batch.units.crossing is None else None
        for task in self.tasks:
            scored = cache(partial(self._score, task, part, moments))
            if len(task.restriction.rows) == 1:
                row = task.restriction.rows[0]
                estimate = (task.restriction.start[0, part] + step @ row)[:, None]
                estimate = _in_the_limit(estimate, row[None], moments.mean_fit)[:, 0]
                if pulls is None:
                    variance = scored().variance * scored().scores.unit ** 2
                else:
                    variance = sandwich_variance(pulls @ row, batch.units.n_levels[0])
                task.record.estimate[outcomes] = estimate
                task.record.std_error[outcomes] = np.where(
                    np.isfinite(estimate), np.sqrt(variance), np.nan
                )
            if not batch.working.depends_on_null:
                self._test(task, part, moments, scored)

    def _score(self, task: _Task, part: slice, moments: Moments) -> BlockScores:
        return score_block(
            moments,
            task.restriction.take(part),
            self.batch.outcomes[part],
            units=self.batch.units,
            score_name=task.record.choice.score,
            own_fits=self.own_fits,
        )

    def _test(
        self, task: _Task, part: slice, moments: Moments, scored: Callable[[], BlockScores]
    ) -> None:
        batch, record, outcomes = self.batch, task.record, self.batch.outcomes[part]
        record.df[outcomes] = len(task.restriction.rows)
        if len(task.restriction.rows) >= sum(batch.units.n_levels):
            record.untested[outcomes] = Untested.TOO_MANY_COLUMNS
            return
        block = scored()
        record.carriers[outcomes], record.loss[outcomes] = block.carriers, block.loss
        record.untested[outcomes] = _why_untested(block, moments, batch.size[part])
        usable = record.untested[outcomes] == 0
        task.table.add(block.scores.take(usable), _shares_weights(batch, record) and part.start > 0)
