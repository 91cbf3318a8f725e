"""Fit and score one block of a batch's outcomes, under the full model and under each null."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..covariance.crossed.units import CrossedUnits
from ..covariance.moments import Moments
from ..covariance.working import MeanModels, WorkingFit
from ..glm.irls import MeanStatus
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.restriction import Restriction
from ..inference.contributions import Scores
from ..inference.scores.score import Score, Scored, standard_errors
from ..inference.skewness import in_sample
from ..tools.arrays import Array, spans
from ..tools.progress import Advance
from .batch import Batch
from .records import FULL_MODEL, Change, FullFits, Untested, WorkingFits

WORKING_ENTRIES = 1 << 20
_ROUNDING = 1e-11
_COMPARED = 8  # outcomes whose estimates are also found without the bars


@dataclass(frozen=True)
class Task:
    """A hypothesis as one batch sees it."""

    hypothesis: Hypothesis
    restriction: Restriction
    score: Score


@dataclass
class BlockResult:
    """A task's `columns` of ScoredHypothesis for a block's outcomes, and the `scores` that ran."""

    columns: dict[str, Array | int] = field(default_factory=dict)
    scores: Scores | None = None


class BlockFitter:
    """Fits the outcomes `columns` of a batch, for the estimates, the tests or both."""

    def __init__(
        self, batch: Batch, tasks: Sequence[Task], columns: Array, *, estimates: bool, tests: bool
    ) -> None:
        self.batch, self.columns, self.outcomes = batch, columns, batch.outcomes[columns]
        self.tasks = [replace(task, restriction=task.restriction.take(columns)) for task in tasks]
        self.estimates, self.tests = estimates, tests
        self.fits, self.results = WorkingFits(), [BlockResult() for _ in tasks]

    def run(self, advance: Advance) -> None:
        """Take as many models at once as the cache allows; None stands for the full one."""
        working, size, memo = self.batch.working, len(self.outcomes), dict[str, Any]()
        models: list[int | None] = [None] * (self.estimates or not working.depends_on_null)
        models += range(len(self.tasks) * (self.tests and working.depends_on_null))
        groups = list(spans(len(models), WORKING_ENTRIES // (working.cost * size)))
        needs_full = working.starts_from_full or any(task.restriction.later for task in self.tasks)
        if groups[0].stop > 1 and needs_full:
            groups[:1] = slice(0, 1), slice(1, groups[0].stop)
        for group in groups:
            fitted = working.fit(MeanModels.join(list(map(self._models, models[group])), memo))
            for index, part in zip(models[group], spans(size * len(models), size), strict=False):
                fit = fitted.take(part)
                if fit.components is not None:
                    label = FULL_MODEL if index is None else self.tasks[index].hypothesis.name
                    self.fits.record(label, self.outcomes, fit.components)
                if index is None:
                    self._use_full_model(fit)
                else:
                    self._test(index, fit, self._scorer(index, fit))
            advance(len(models[group]) / len(models))

    def _models(self, index: int | None) -> MeanModels:
        if index is None:
            return MeanModels.full(self.columns, len(self.batch.coordinates.kept))
        restriction = self.tasks[index].restriction
        return MeanModels.of(self.columns, restriction.free, restriction.shift)

    def _scorer(self, index: int, fit: WorkingFit) -> Callable[[], Scored]:
        task = self.tasks[index]
        hypothesis = task.restriction.rows, task.restriction.basis, task.restriction.shift
        return cache(partial(task.score.score, fit.moments, *hypothesis, self.outcomes))

    def _use_full_model(self, fit: WorkingFit) -> None:
        """Record estimates and their errors; test too, if no null changes the weights."""
        batch, moments, to_kept = self.batch, fit.moments, self.batch.coordinates.to_kept
        coefficients = batch.coordinates.start.T[self.columns] + moments.step @ to_kept.T
        self.fits.full.append(
            FullFits(batch, self.columns, coefficients, fit.components, fit.mean_fit)
        )
        if self.tests and self.tasks:
            self._record_for_checks(fit)
        for index, task in enumerate(self.tasks):
            restriction = task.restriction.in_metric(moments.total)
            self.tasks[index] = replace(task, restriction=restriction)
            scored = self._scorer(index, fit)
            if task.hypothesis.is_about_a_number and self.estimates:
                rows = restriction.rows[0]
                estimate = restriction.start + moments.step @ rows.T
                estimate = (
                    fit.mean_fit.in_the_limit(estimate, rows) if fit.mean_fit else estimate
                )[:, 0]
                errors = standard_errors(moments, rows[0], batch.units.n_levels[0], scored)
                errors = np.where(np.isfinite(estimate), errors, np.nan)
                self.results[index].columns |= {"estimate": estimate, "std_error": errors}
            if self.tests and not batch.working.depends_on_null:
                self._test(index, fit, scored)

    def _record_for_checks(self, fit: WorkingFit) -> None:
        batch, sampled = self.batch, in_sample(len(self.tasks[0].hypothesis.nulls))[self.outcomes]
        moments = fit.moments
        if sampled.any() and len(batch.units.n_levels) == 1:
            levels = moments.pulls[sampled] @ batch.constant
            self.fits.levels |= zip(self.outcomes[sampled].tolist(), levels, strict=True)
        numbers = [task for task in self.tasks if task.hypothesis.is_about_a_number]
        first = slice(np.count_nonzero(self.outcomes < _COMPARED))
        if first.stop and numbers and (independence := batch.working.without_bars()):
            plain = independence.fit(MeanModels.full(self.columns[first], len(batch.constant)))
            weighted, outcomes = moments.take(first), self.outcomes[first].tolist()
            change = weighted.step - plain.moments.step
            influence = weighted.influence - plain.moments.influence
            for task in numbers:
                row = task.restriction.rows[0, 0]
                for outcome, *found in zip(outcomes, change @ row, influence @ row, strict=True):
                    self.fits.without_bars[task.hypothesis.name, outcome] = Change.of(*found)
            if batch.working.fits_each_outcome and fit.components is not None:
                self._record_model_errors(numbers, weighted, fit.components.variance[first])

    def _record_model_errors(self, tasks: list[Task], moments: Moments, variances: Array) -> None:
        units = self.batch.units
        n_first = units.factors[0].count if isinstance(units, CrossedUnits) else units.rows.count
        covariances = variances[:, None, None] * np.linalg.inv(moments.total)
        for task in tasks:
            row = task.restriction.rows[0, 0]
            squares = np.square(moments.influence @ row)
            sides = np.column_stack([each.sum(axis=1) for each in np.hsplit(squares, [n_first])])
            shares = sides / np.maximum(sides.sum(axis=1, keepdims=True), 1e-300)
            for outcome, variance, own in zip(
                self.outcomes, covariances @ row @ row, shares, strict=False
            ):
                if variance > 0:
                    self.fits.model_errors[task.hypothesis.name, outcome] = np.sqrt(variance), own

    def _test(self, index: int, fit: WorkingFit, scorer: Callable[[], Scored]) -> None:
        result, restriction = self.results[index], self.tasks[index].restriction
        result.columns |= {"df": restriction.width, "untested": Untested.TOO_MANY_COLUMNS}
        if restriction.width >= sum(self.batch.units.n_levels):
            return
        scored = scorer()
        length = np.linalg.norm(scored.scores.contributions(), axis=(1, 2))
        varies = np.isfinite(scored.variance) & (length > _ROUNDING * self.batch.size[self.columns])
        untested = np.where(varies, 0, Untested.NOTHING_VARIES)
        if fit.mean_fit is not None:
            untested[np.resize(fit.mean_fit.lacks(restriction.rows).any(axis=1), len(untested))] = (
                Untested.SEPARATED
            )
            for status in (MeanStatus.UNSETTLED, MeanStatus.IMPOSSIBLE):
                untested[fit.mean_fit.status == status] = Untested[status.name]
        result.columns |= {"untested": untested, "carriers": scored.carriers, "loss": scored.loss}
        result.scores = scored.scores.take(untested == 0)
