"""Fit and score one block of a batch's outcomes, under the full model and under each null."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..covariance.working import MeanModels, WorkingFit
from ..glm.irls import MeanFit, MeanStatus
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.restriction import Restriction
from ..inference.contributions import Scores
from ..inference.scores.score import Score, Scored, standard_errors
from ..tools.arrays import Array, spans
from ..tools.progress import Advance
from .batch import Batch
from .records import FULL_MODEL, FullFits, Untested, WorkingFits

WORKING_ENTRIES = 1 << 20
_ROUNDING = 1e-11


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
        if groups[0].stop > 1 and any(task.restriction.later for task in self.tasks):
            groups[:1] = slice(0, 1), slice(1, groups[0].stop)  # those nulls need the full fit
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
        coefficients = _in_the_limit(coefficients, to_kept, fit.mean_fit)
        self.fits.full.append(
            FullFits(batch, self.columns, coefficients, fit.components, fit.mean_fit)
        )
        for index, task in enumerate(self.tasks):
            restriction = task.restriction.in_metric(moments.total)
            self.tasks[index] = replace(task, restriction=restriction)
            scored = self._scorer(index, fit)
            if task.hypothesis.is_about_a_number and self.estimates:
                rows = restriction.rows[0]
                estimate = _in_the_limit(
                    restriction.start + moments.step @ rows.T, rows, fit.mean_fit
                )[:, 0]
                errors = standard_errors(moments, rows[0], batch.units.n_levels[0], scored)
                errors = np.where(np.isfinite(estimate), errors, np.nan)
                self.results[index].columns |= {"estimate": estimate, "std_error": errors}
            if self.tests and not batch.working.depends_on_null:
                self._test(index, fit, scored)

    def _test(self, index: int, fit: WorkingFit, scorer: Callable[[], Scored]) -> None:
        result, width = self.results[index], self.tasks[index].restriction.width
        result.columns |= {"df": width, "untested": Untested.TOO_MANY_COLUMNS}
        if width >= sum(self.batch.units.n_levels):
            return
        scored = scorer()
        length = np.linalg.norm(scored.scores.contributions(), axis=(1, 2))
        varies = np.isfinite(scored.variance) & (length > _ROUNDING * self.batch.size[self.columns])
        untested = np.where(varies, 0, Untested.NOTHING_VARIES)
        if fit.mean_fit is not None:
            for status in list(MeanStatus)[1:]:
                untested[fit.mean_fit.status == status] = Untested[status.name]
        result.columns |= {"untested": untested, "carriers": scored.carriers, "loss": scored.loss}
        result.scores = scored.scores.take(untested == 0)


def _in_the_limit(estimates: Array, rows: Array, mean_fit: MeanFit | None) -> Array:
    """Make the estimates (fits, K) of `rows` (K, p) infinite where they diverge, NaN if unknown."""
    if mean_fit is None:
        return estimates
    drift = mean_fit.heading @ rows.T
    scale = np.outer(np.linalg.norm(mean_fit.heading, axis=1), np.linalg.norm(rows, axis=1))
    diverges = (mean_fit.status == MeanStatus.SEPARATED)[:, None] & (np.abs(drift) > 1e-4 * scale)
    estimates = np.where(diverges, np.copysign(np.inf, drift), estimates)
    return np.where((mean_fit.status > MeanStatus.SEPARATED)[:, None], np.nan, estimates)
