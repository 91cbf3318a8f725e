"""Fit and score one block of a batch's outcomes, under the full model and under each null."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..arrays import Array, spans
from ..covariance.moments import MeanFit, MeanModels, MeanStatus, Moments
from ..hypotheses.restriction import Restriction
from ..inference.crossing import OwnFits
from ..inference.scores import Scores, gls_step, influence, sandwich_variance
from ..progress import Advance
from .batch import Batch
from .records import FULL_MODEL, FullFits, ScoredHypothesis, Untested, WorkingFits
from .score_table import ScoreTable
from .scoring import BlockScores, score_block

WORKING_ENTRIES = 1 << 20
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Task:
    """A hypothesis as one batch sees it, and where its results go."""

    restriction: Restriction
    record: ScoredHypothesis
    table: ScoreTable


def why_untested(block: BlockScores, moments: Moments, size: Array) -> Array:
    """Give each outcome's Untested, or 0 if it can be flipped."""
    length = np.linalg.norm(block.scores.contributions(), axis=(1, 2))
    varies = np.isfinite(block.variance) & (length > _ROUNDING * size)
    reasons = np.where(varies, 0, Untested.NOTHING_VARIES)
    if moments.mean_fit is not None:
        for status in list(MeanStatus)[1:]:
            reasons[moments.mean_fit.status == status] = Untested[status.name]
    return reasons


def _in_the_limit(estimates: Array, rows: Array, mean_fit: MeanFit | None) -> Array:
    """Make the estimates (fits, K) of `rows` (K, p) infinite where they diverge, NaN if unknown."""
    if mean_fit is None:
        return estimates
    drift = mean_fit.heading @ rows.T
    scale = np.outer(np.linalg.norm(mean_fit.heading, axis=1), np.linalg.norm(rows, axis=1))
    diverges = (mean_fit.status == MeanStatus.SEPARATED)[:, None] & (np.abs(drift) > 1e-4 * scale)
    estimates = np.where(diverges, np.copysign(np.inf, drift), estimates)
    return np.where((mean_fit.status > MeanStatus.SEPARATED)[:, None], np.nan, estimates)


class BlockFitter:
    """Fits and scores a batch's outcomes `part`. It writes only to their own places in records."""

    def __init__(self, batch: Batch, tasks: Sequence[Task], part: slice) -> None:
        self.batch, self.part, self.outcomes = batch, part, batch.outcomes[part]
        self.tasks = [replace(task, restriction=task.restriction.take(part)) for task in tasks]
        self.fits = WorkingFits()
        self.scores: list[tuple[Task, Scores]] = []
        self.own_fits: OwnFits | None = None

    def run(self, advance: Advance) -> None:
        batch, size = self.batch, len(self.outcomes)
        count = 1 + len(self.tasks) * batch.working.depends_on_null
        if batch.units.crossing is not None and batch.plain is not None:
            plain = partial(batch.plain.moments, self._mean_models(None))
            self.own_fits = OwnFits(batch.units.crossing, plain)
        groups = list(spans(count, WORKING_ENTRIES // (batch.working.cost * size)))
        if groups[0].stop > 1 and any(task.restriction.later for task in self.tasks):
            groups[:1] = slice(0, 1), slice(1, groups[0].stop)  # those nulls need the full fit
        for group in groups:
            tasks = [None, *self.tasks][group]
            models = MeanModels.join(list(map(self._mean_models, tasks)))
            if self.fits.full and (full := self.fits.full[0].components):
                models = replace(models, near=np.tile(full.root, (len(tasks), 1, 1)))
            moments = batch.working.moments(models)
            for task, own in zip(tasks, spans(size * len(tasks), size), strict=True):
                self._use(task, moments.take(own))
            advance(len(tasks) / count)

    def _mean_models(
        self,
        task: Task | None,
    ) -> MeanModels:
        columns, p = np.arange(self.part.start, self.part.stop), len(self.batch.coordinates.kept)
        if task is None:
            return MeanModels.of(columns, np.eye(p)[None], np.zeros((len(columns), p)))
        return MeanModels.of(columns, task.restriction.free, task.restriction.shift)

    def _use(self, task: Task | None, moments: Moments) -> None:
        if moments.components is not None:
            label = FULL_MODEL if task is None else task.record.name
            self.fits.record(label, self.outcomes, moments.components)
        if task is None:
            self._use_full_model(moments)
        else:
            self._test(task, moments, partial(self._score, task, moments))

    def _use_full_model(self, moments: Moments) -> None:
        """Record estimates and their errors; test too, if no null changes the weights."""
        batch, outcomes = self.batch, self.outcomes
        step = gls_step(moments)
        coefficients = batch.coordinates.start[:, self.part].T + step @ batch.coordinates.to_kept.T
        coefficients = _in_the_limit(coefficients, batch.coordinates.to_kept, moments.mean_fit)
        self.fits.full.append(
            FullFits(batch, self.part, coefficients, moments.components, moments.mean_fit)
        )
        pulls = influence(moments, step) if batch.units.crossing is None else None
        self.tasks = [
            replace(task, restriction=task.restriction.in_metric(moments.total))
            for task in self.tasks
        ]
        for task in self.tasks:
            scored = cache(partial(self._score, task, moments))
            if not np.isnan(task.record.nulls[0]):
                row = task.restriction.rows[0, 0]
                estimate = (task.restriction.start[:, 0] + step @ row)[:, None]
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
                self._test(task, moments, scored)

    def _score(self, task: Task, moments: Moments) -> BlockScores:
        return score_block(
            moments,
            task.restriction,
            self.outcomes,
            units=self.batch.units,
            score_name=task.record.choice.score,
            own_fits=self.own_fits,
        )

    def _test(self, task: Task, moments: Moments, scored: Callable[[], BlockScores]) -> None:
        batch, record, outcomes = self.batch, task.record, self.outcomes
        record.df[outcomes] = task.restriction.width
        if task.restriction.width >= sum(batch.units.n_levels):
            record.untested[outcomes] = Untested.TOO_MANY_COLUMNS
            return
        block = scored()
        record.carriers[outcomes], record.loss[outcomes] = block.carriers, block.loss
        record.untested[outcomes] = why_untested(block, moments, batch.size[self.part])
        usable = record.untested[outcomes] == 0
        self.scores.append((task, block.scores.take(usable)))
