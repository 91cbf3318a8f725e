"""Fit the working covariance under each null, and collect every hypothesis's scores."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import spill
from ..arrays import Array, spans
from ..covariance.moments import ONE_AT_A_TIME, MeanModels
from ..design.model_frame import ModelTerms
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.restriction import Restriction, restrict
from ..inference.crossing import OwnFits
from ..inference.scores import Scores
from ..kernels.loading import LANES
from ..progress import Advance, portion, silent
from ..threads import blas_on_one_thread, in_threads, n_threads
from .batch import Batch
from .block_fitter import WORKING_ENTRIES, BlockFitter, Task, why_untested
from .records import ScoredHypothesis, WorkingFits
from .score_choice import choose_score
from .score_table import ScoreTable
from .scoring import cluster_signs, score_block


@blas_on_one_thread()
def fit_hypotheses(
    hypotheses: Sequence[Hypothesis],
    batches: Sequence[Batch],
    *,
    models: Sequence[tuple[ModelTerms, Array]],
    score_name: str,
    advance: Advance,
) -> tuple[list[ScoredHypothesis], WorkingFits]:
    """`models` pairs each model with the outcomes that it is for."""
    tasks: dict[int, list[Task]] = {id(batch): [] for batch in batches}
    records, tables = [], []
    for hypothesis in hypotheses:
        present, uses = _state(hypothesis, models, batches)
        record = ScoredHypothesis(hypothesis, present, choose_score(score_name, uses))
        if present.sum() > 1 and uses and uses[0][1].width == 1:
            record.signs = cluster_signs(*max(uses, key=lambda use: len(use[0].outcomes)))
        table = ScoreTable(
            n_outcomes=sum(len(batch.outcomes) for batch, _ in uses),
            n_shapes=sum(1 if _shares_weights(b, record) else len(b.outcomes) for b, _ in uses),
            n_tables=len(hypotheses),
        )
        for batch, restriction in uses:
            tasks[id(batch)].append(Task(restriction, record, table))
        records.append(record)
        tables.append(table)
    fits, n_outcomes = WorkingFits(), sum(len(batch.outcomes) for batch in batches)
    for batch in batches:
        share = portion(advance, len(batch.outcomes) / n_outcomes)
        _fit_batch(batch, tasks[id(batch)], fits, share)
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
        if not len(wanted):
            continue
        stated = replace(record.hypothesis.statements[batch.model], null=values[None])
        restriction = restrict(batch.coordinates, stated, batch.outcomes)
        assert restriction is not None
        for part in spans(len(wanted), WORKING_ENTRIES // batch.working.cost):
            own, numbers = restriction.take(wanted[part]), batch.outcomes[wanted[part]]
            models = MeanModels.of(wanted[part], own.free, own.shift)
            moments, own_fits = batch.working.moments(models), None
            if batch.units.crossing is not None and batch.plain is not None:
                own_fits = OwnFits(batch.units.crossing, partial(batch.plain.moments, models))
            block = score_block(
                moments,
                own,
                numbers,
                units=batch.units,
                score_name=record.choice.score,
                own_fits=own_fits,
            )
            if (usable := why_untested(block, moments, batch.size[wanted[part]]) == 0).any():
                yield block.scores.take(usable)


def _state(
    hypothesis: Hypothesis, models: Sequence[tuple[ModelTerms, Array]], batches: Sequence[Batch]
) -> tuple[Array, list[tuple[Batch, Restriction]]]:
    """Mark the outcomes whose model has the hypothesis; express it in each batch that can."""
    present, uses = np.zeros(len(hypothesis.nulls), dtype=bool), []
    for model, outcomes in models:
        present[outcomes] = model in hypothesis.statements
    for batch in batches:
        stated = hypothesis.statements.get(batch.model)
        if stated and (restriction := restrict(batch.coordinates, stated, batch.outcomes)):
            uses.append((batch, restriction))
    return present, uses


def _shares_weights(batch: Batch, record: ScoredHypothesis) -> bool:
    scaled_by_outcome = batch.units.crossing is not None and record.choice.score != "sandwich"
    return batch.working.shares_weights and not scaled_by_outcome


def _fit_batch(batch: Batch, tasks: Sequence[Task], fits: WorkingFits, advance: Advance) -> None:
    """Take the outcomes in blocks of as many fits as the cache allows, a block to a thread."""
    count, per_outcome = len(batch.outcomes), 1 + len(tasks) * batch.working.depends_on_null
    # Ctrl-C must wait for the other threads, and the largest fits have threads of their own.
    threads = n_threads() if batch.working.cost < ONE_AT_A_TIME else 1
    n_fits = WORKING_ENTRIES // batch.working.cost
    n_fits -= n_fits % LANES if n_fits > LANES else 0
    # Scoring is quicker for many outcomes of one null than for many nulls of one outcome.
    parts = list(spans(count, min(n_fits, max(n_fits // per_outcome, -(-count // threads)))))
    for some in spans(len(parts), threads):
        blocks = [BlockFitter(batch, tasks, part) for part in parts[some]]
        share = sum(len(block.outcomes) for block in blocks) / count
        reports = [portion(advance, share), *[silent] * (len(blocks) - 1)]
        in_threads(operator.call, [partial(b.run, r) for b, r in zip(blocks, reports, strict=True)])
        for block in blocks:
            fits.extend(block.fits)
            for task, scores in block.scores:
                task.table.add(scores, _shares_weights(batch, task.record) and block.part.start > 0)
        spill.release()
