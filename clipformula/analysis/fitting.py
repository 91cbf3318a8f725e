"""Fit the working covariance under each null, and collect every hypothesis's scores."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, spans
from ..covariance.independence import Independence
from ..covariance.moments import Components, Fits, Moments
from ..design.model_frame import Model
from ..inference.scores import Scores, ScoreTable, full_fit, score
from ..progress import Advance, portion
from .batch import Batch
from .hypotheses import Hypothesis, Restriction, restrict

_WORKING_ENTRIES = 1 << 20
_ROUNDING = 1e-11
FULL_MODEL = "the full model"


@dataclass(frozen=True)
class FullFit:
    """The full model of one outcome: row `index` of `components`, and its kept coefficients."""

    batch: Batch
    coefficients: Array
    components: Components | None
    index: int


@dataclass
class Fitted:
    """Arrays are (hypotheses, outcomes).

    `present` marks where an outcome's model has the hypothesis, and `df` counts the columns that
    it can test. `degenerate` marks scores with nothing to flip. `carriers` is the effective
    number of clusters behind a single column. `failed` lists, by outcome, the fits that fell back
    on independence, and `messages` what lme4 said.
    """

    names: list[str]
    scores: list[Scores | None]
    present: Array
    df: Array
    degenerate: Array
    estimate: Array
    std_error: Array
    carriers: Array
    full: list[tuple[Batch, slice, Array, Components | None]] = field(default_factory=list)
    failed: dict[int, list[str]] = field(default_factory=dict)
    messages: dict[int, list[tuple[str, str]]] = field(default_factory=dict)

    def full_fit(self, outcome: int) -> FullFit | None:
        for batch, part, coefficients, components in self.full:
            for index in np.flatnonzero(batch.outcomes[part] == outcome):
                return FullFit(batch, coefficients[index], components, int(index))
        return None


def fit_hypotheses(
    hypotheses: Sequence[Hypothesis],
    batches: Sequence[Batch],
    models: Sequence[tuple[Model, Array]],
    n_outcomes: int,
    n_clusters: int,
    advance: Advance,
) -> Fitted:
    """`models` pairs each model with the outcomes that it is for."""
    shape = (len(hypotheses), n_outcomes)
    fitted = Fitted(
        names=[hypothesis.name for hypothesis in hypotheses],
        scores=[],
        present=np.zeros(shape, dtype=bool),
        df=np.zeros(shape, dtype=int),
        degenerate=np.zeros(shape, dtype=bool),
        estimate=np.full(shape, np.nan),
        std_error=np.full(shape, np.nan),
        carriers=np.full(shape, np.nan),
    )
    stated: dict[int, dict[int, tuple[Array, Array]]] = defaultdict(dict)
    for model, outcomes in models:
        for index, hypothesis in enumerate(hypotheses):
            if (rows := hypothesis.rows(model)) is not None:
                stated[id(model)][index] = rows, hypothesis.null(model)
                fitted.present[index, outcomes] = True
    restrictions = [
        {
            index: restriction
            for index, (rows, null) in stated[id(batch.model)].items()
            if (restriction := restrict(batch, rows, null)) is not None
        }
        for batch in batches
    ]
    tables = [
        _make_table(
            [
                (batch, len(own[index].rows))
                for batch, own in zip(batches, restrictions, strict=True)
                if index in own
            ],
            n_clusters,
        )
        for index in range(len(hypotheses))
    ]
    for batch, own in zip(batches, restrictions, strict=True):
        _BatchFitter(batch, own, fitted, tables).run(
            portion(advance, len(batch.outcomes) / n_outcomes)
        )
    fitted.scores = [table.filled() for table in tables]
    return fitted


def _shares_weights(batch: Batch) -> bool:
    return not batch.working.depends_on_null and batch.crossing is None


def _make_table(widths: Sequence[tuple[Batch, int]], n_clusters: int) -> ScoreTable:
    return ScoreTable(
        n_outcomes=sum(len(batch.outcomes) for batch, _ in widths),
        n_shapes=sum(1 if _shares_weights(batch) else len(batch.outcomes) for batch, _ in widths),
        n_clusters=n_clusters,
        k=max((k for _, k in widths), default=0),
        n_others=max((len(batch.kept) - k for batch, k in widths), default=0),
    )


@dataclass
class _BatchFitter:
    batch: Batch
    restrictions: dict[int, Restriction]
    fitted: Fitted
    tables: list[ScoreTable]
    started: set[int] = field(default_factory=set)
    own_fits: list[Array] = field(default_factory=list)

    def run(self, advance: Advance) -> None:
        """Take the outcomes in blocks, fitting as many models at once as the cache allows."""
        working, count = self.batch.working, len(self.batch.outcomes)
        tasks: list[int | None] = [None, *(self.restrictions if working.depends_on_null else ())]
        at_once = max(_WORKING_ENTRIES // working.cost, 1)
        crossing = self.batch.crossing
        plain = Independence(self.batch.data, reml=False) if crossing is not None else None
        for part in spans(count, at_once // len(tasks)):
            size = part.stop - part.start
            if crossing is not None and plain is not None:
                self.own_fits = crossing.own_fits(plain.moments(self._fits(None, part)))
            for group in spans(len(tasks), at_once // size):
                moments = working.moments(
                    Fits.join([self._fits(task, part) for task in tasks[group]])
                )
                for task, own in zip(tasks[group], spans(len(moments.cross), size), strict=True):
                    self._use(task, part, moments.take(own))
                advance(len(moments.cross) / (count * len(tasks)))

    def _fits(self, task: int | None, part: slice) -> Fits:
        columns, p = np.arange(part.start, part.stop), len(self.batch.kept)
        if task is None:
            return Fits.of(columns, np.eye(p), np.zeros((len(columns), p)))
        return Fits.of(columns, self.restrictions[task].free, self.restrictions[task].shift[part])

    def _use(self, task: int | None, part: slice, moments: Moments) -> None:
        outcomes, components = self.batch.outcomes[part], moments.components
        if components is not None:
            label = FULL_MODEL if task is None else self.fitted.names[task]
            for outcome in outcomes[~components.converged].tolist():
                self.fitted.failed.setdefault(outcome, []).append(label)
            for fit, said in components.messages.items():
                self.fitted.messages.setdefault(int(outcomes[fit]), []).extend(
                    (label, m) for m in said
                )
        if task is not None:
            self._test(task, part, moments)
            return
        self._describe(part, moments)
        for index in () if self.batch.working.depends_on_null else self.restrictions:
            self._test(index, part, moments)

    def _describe(self, part: slice, moments: Moments) -> None:
        batch, outcomes = self.batch, self.batch.outcomes[part]
        step, influence = full_fit(moments)
        coefficients = batch.least_squares[:, part].T + step @ batch.to_coefficients.T
        self.fitted.full.append((batch, part, coefficients, moments.components))
        for index, restriction in self.restrictions.items():
            if len(restriction.rows) > 1:
                continue
            row, count = restriction.rows[0], batch.clusters[0]
            self.fitted.estimate[index, outcomes] = restriction.least_squares[0, part] + step @ row
            if batch.crossing is None:
                variance = ((influence @ row) ** 2).sum(axis=1) * count / (count - 1)
            else:
                scores, _, pooled = self._score(restriction, part, moments)
                variance = pooled * scores.unit**2
            self.fitted.std_error[index, outcomes] = np.sqrt(variance)

    def _score(
        self, restriction: Restriction, part: slice, moments: Moments
    ) -> tuple[Scores, Array, Array]:
        """Give the scores, their effective numbers of clusters, and any two-way variance."""
        crossing, outcomes = self.batch.crossing, self.batch.outcomes[part]
        scores, tested = score(
            moments, restriction.rows, restriction.basis, restriction.shift[part], outcomes
        )
        information = np.trace(scores.information, axis1=2, axis2=3) / len(restriction.rows)
        shares = [information] if crossing is None else crossing.margins(information)
        carriers = np.min([1 / (share**2).sum(axis=1) for share in shares], axis=0)
        if crossing is None:
            return scores, carriers, np.zeros(len(outcomes))
        scores, variance = crossing.pool(scores, moments, tested, self.own_fits)
        return scores, carriers, variance

    def _test(self, index: int, part: slice, moments: Moments) -> None:
        restriction, outcomes = self.restrictions[index], self.batch.outcomes[part]
        scores, carriers, variance = self._score(restriction, part, moments)
        size = np.linalg.norm(scores.contributions(), axis=(1, 2))
        usable = np.isfinite(variance) & (size > _ROUNDING * self.batch.size[part])
        self.fitted.carriers[index, outcomes] = carriers
        self.fitted.df[index, outcomes] = len(restriction.rows)
        self.fitted.degenerate[index, outcomes] = ~usable
        same_shapes = _shares_weights(self.batch) and index in self.started
        self.tables[index].add(scores.take(usable), same_shapes)
        self.started.add(index)
