"""Fit the working covariance under each null, and collect every hypothesis's scores."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, spans
from ..covariance.independence import Independence
from ..covariance.moments import Components, Fits, Moments
from ..design.model_frame import Model
from ..inference.crossing import OwnFits, fitting_loss
from ..inference.scores import (
    Scores,
    ScoreTable,
    find_axes,
    gls_step,
    influence,
    score,
    with_nuisance,
    without_idle_columns,
)
from ..inference.two_way_sandwich import pool_sandwich
from ..inference.two_way_standardized import pool_standardized
from ..progress import Advance, portion
from .batch import Batch
from .hypotheses import Hypothesis, Restriction, restrict
from .score_choice import Choice, choose_score, cluster_signs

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
    it can test. `degenerate` marks scores with nothing to flip, and `too_wide` terms with no
    fewer columns than clusters. `carriers` is the effective number of clusters behind a column,
    and `loss` the share of its variance that fitting the model takes.
    `failed` lists, by outcome, the fits that fell back
    on independence, and `messages` what lme4 said.
    """

    names: list[str]
    choices: list[Choice]
    scores: list[Scores | None]
    present: Array
    df: Array
    degenerate: Array
    too_wide: Array
    estimate: Array
    std_error: Array
    carriers: Array
    loss: Array
    full: list[tuple[Batch, slice, Array, Components | None]] = field(default_factory=list)
    signs: dict[int, Array] = field(default_factory=dict)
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
    asked_score: str,
    advance: Advance,
) -> Fitted:
    """`models` pairs each model with the outcomes that it is for."""
    shape = (len(hypotheses), n_outcomes)
    fitted = Fitted(
        names=[hypothesis.name for hypothesis in hypotheses],
        choices=[],
        scores=[],
        present=np.zeros(shape, dtype=bool),
        df=np.zeros(shape, dtype=int),
        degenerate=np.zeros(shape, dtype=bool),
        too_wide=np.zeros(shape, dtype=bool),
        loss=np.full(shape, np.nan),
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
    tables = []
    for index in range(len(hypotheses)):
        pairs = zip(batches, restrictions, strict=True)
        uses = [(batch, own[index]) for batch, own in pairs if index in own]
        fitted.choices.append(choose_score(asked_score, uses))
        if fitted.present[index].sum() > 1 and uses and len(uses[0][1].rows) == 1:
            fitted.signs[index] = cluster_signs(*max(uses, key=lambda use: len(use[0].outcomes)))
        tables.append(_make_table([batch for batch, _ in uses], fitted.choices[-1]))
    for batch, own in zip(batches, restrictions, strict=True):
        _BatchFitter(batch, own, fitted, tables).run(
            portion(advance, len(batch.outcomes) / n_outcomes)
        )
    fitted.scores = [table.filled() for table in tables]
    return fitted


def _shares_weights(batch: Batch, choice: Choice) -> bool:
    scaled_by_outcome = batch.crossing is not None and choice.score != "sandwich"
    return not (batch.working.depends_on_null or scaled_by_outcome)


def _make_table(batches: Sequence[Batch], choice: Choice) -> ScoreTable:
    return ScoreTable(
        n_outcomes=sum(len(batch.outcomes) for batch in batches),
        n_shapes=sum(1 if _shares_weights(b, choice) else len(b.outcomes) for b in batches),
    )


@dataclass
class _BatchFitter:
    batch: Batch
    restrictions: dict[int, Restriction]
    fitted: Fitted
    tables: list[ScoreTable]
    started: set[int] = field(default_factory=set)
    own_fits: OwnFits | None = None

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
                self.own_fits = OwnFits(crossing, plain.moments(self._fits(None, part)))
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
        step = gls_step(moments)
        pulls = influence(moments, step)
        coefficients = batch.least_squares[:, part].T + step @ batch.to_coefficients.T
        self.fitted.full.append((batch, part, coefficients, moments.components))
        for index, restriction in self.restrictions.items():
            if len(restriction.rows) > 1:
                continue
            row, count = restriction.rows[0], batch.clusters[0]
            self.fitted.estimate[index, outcomes] = restriction.least_squares[0, part] + step @ row
            if batch.crossing is None:
                variance = ((pulls @ row) ** 2).sum(axis=1) * count / (count - 1)
            else:
                scores, pooled = self._score(index, part, moments)
                variance = pooled * scores.unit**2
            self.fitted.std_error[index, outcomes] = np.sqrt(variance)

    def _score(self, index: int, part: slice, moments: Moments) -> tuple[Scores, Array]:
        """Give the scores of what is flipped, and any two-way variance; record the carriers."""
        restriction, outcomes = self.restrictions[index], self.batch.outcomes[part]
        rows, name = restriction.rows, self.fitted.choices[index].score
        axes = find_axes(moments, rows, restriction.basis)
        scores = score(moments, axes, rows=rows, shift=restriction.shift[part], outcomes=outcomes)
        self._measure_support(index, scores)
        variance = np.zeros(len(outcomes))
        if self.own_fits is not None:
            pool = pool_sandwich if name == "sandwich" else pool_standardized
            pooled = pool(scores, moments, axes, self.own_fits)
            scores, variance = pooled.scores, pooled.variance
        elif name == "sandwich":
            scores = with_nuisance(scores, moments, axes)
        if name == "sandwich":
            scores = without_idle_columns(scores)
        elif name == "effective":
            scores = replace(scores, leak=scores.leak[..., :0])
        return scores, variance

    def _measure_support(self, index: int, scores: Scores) -> None:
        crossing = self.batch.crossing
        margins = (lambda by_cluster: [by_cluster]) if crossing is None else crossing.margins
        informations, leaks = margins(scores.information), margins(scores.leak)
        shares = [np.einsum("fjkk->fj", own) / scores.width for own in informations]
        carriers = np.min([1 / np.square(share).sum(axis=1) for share in shares], axis=0)
        self.fitted.carriers[index, scores.outcomes] = carriers
        losses = list(map(fitting_loss, informations, leaks))
        self.fitted.loss[index, scores.outcomes] = np.max(losses, axis=0)[:, 0, 0]

    def _test(self, index: int, part: slice, moments: Moments) -> None:
        k, outcomes = len(self.restrictions[index].rows), self.batch.outcomes[part]
        self.fitted.df[index, outcomes] = k
        if k >= sum(self.batch.clusters):
            self.fitted.too_wide[index, outcomes] = True
            return
        scores, variance = self._score(index, part, moments)
        size = np.linalg.norm(scores.contributions(), axis=(1, 2))
        usable = np.isfinite(variance) & (size > _ROUNDING * self.batch.size[part])
        self.fitted.degenerate[index, outcomes] = ~usable
        shared = _shares_weights(self.batch, self.fitted.choices[index])
        self.tables[index].add(scores.take(usable), shared and index in self.started)
        self.started.add(index)
