"""Fit the working covariance under each null, and collect every hypothesis's scores."""

import operator
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ..covariance.working import ONE_AT_A_TIME
from ..errors import noting
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.restriction import restrict
from ..inference.scores.score import Score
from ..kernels.loading import LANES
from ..tools import spill
from ..tools.arrays import Array, spans
from ..tools.progress import Advance, portion, silent
from ..tools.threads import blas_on_one_thread, in_threads, n_threads
from .batch import Batch
from .block_fitter import WORKING_ENTRIES, BlockFitter, BlockResult, Task
from .records import ScoredHypothesis, WorkingFits
from .score_choice import choose_score
from .score_table import ScoreTable

LONG_WAIT = 60  # seconds


@blas_on_one_thread()
def fit_hypotheses(
    hypotheses: Sequence[Hypothesis],
    batches: Sequence[Batch],
    score: Score | str,
    outcomes: Array | None = None,
    *,
    estimates: bool = True,
    tests: bool = True,
    advance: Advance = silent,
) -> tuple[list[ScoredHypothesis], WorkingFits]:
    """Give the `estimates`, the scores of the `tests` or both, in all or some `outcomes`."""
    columns = {
        batch: np.flatnonzero(
            np.isin(batch.outcomes, batch.outcomes if outcomes is None else outcomes)
        )
        for batch in batches
    }
    columns = {batch: chosen for batch, chosen in columns.items() if len(chosen)}
    collectors = [_Collector(each, columns, score, len(hypotheses)) for each in hypotheses]
    fits, count = WorkingFits(), sum(map(len, columns.values()))
    pace = _Pace(count)
    for batch, chosen in columns.items():
        involved = [collector for collector in collectors if batch in collector.tasks]
        tasks = [collector.tasks[batch] for collector in involved]
        for parts in _blocks(batch, chosen, len(tasks)) if tasks or estimates else ():
            started = time.perf_counter()
            blocks = [
                BlockFitter(batch, tasks, part, estimates=estimates, tests=tests) for part in parts
            ]
            reports = [portion(advance, sum(map(len, parts)) / count)] + [silent] * (len(parts) - 1)
            in_threads(
                operator.call, [partial(b.run, r) for b, r in zip(blocks, reports, strict=True)]
            )
            for block in blocks:
                fits.extend(block.fits)
                for collector, result in zip(involved, block.results, strict=True):
                    collector.add(block, result, is_first=block.columns[0] == chosen[0])
            spill.release()
            if outcomes is None and batch.working.fits_each_outcome:
                pace.add(time.perf_counter() - started, sum(map(len, parts)))
    return [collector.finish() for collector in collectors], fits


def _blocks(batch: Batch, columns: Array, n_tasks: int) -> Iterator[list[Array]]:
    """Cut the outcomes into blocks of as many fits as the cache allows, one to a thread."""
    per_outcome = 1 + n_tasks * batch.working.depends_on_null
    # Ctrl-C must wait for the other threads, and the largest fits have threads of their own.
    threads = n_threads() if batch.working.cost < ONE_AT_A_TIME else 1
    n_fits = WORKING_ENTRIES // batch.working.cost
    n_fits -= n_fits % LANES if n_fits > LANES else 0
    # Scoring is quicker for many outcomes of one null than for many nulls of one outcome.
    size = min(n_fits, max(n_fits // per_outcome, -(-len(columns) // threads)))
    parts = [columns[part] for part in spans(len(columns), size)]
    return (parts[some] for some in spans(len(parts), threads))


class _Pace:
    """Warns at once, and not in the summary, if the first blocks promise a long wait."""

    def __init__(self, n_outcomes: int) -> None:
        self.left, self.seconds_each = n_outcomes, list[float]()

    def add(self, seconds: float, n_outcomes: int) -> None:
        self.left -= n_outcomes
        self.seconds_each.append(seconds / n_outcomes)
        # The first block may have waited for the compiler.
        if len(self.seconds_each) == 2 and (wait := min(self.seconds_each) * self.left) > LONG_WAIT:
            with noting() as notes:
                notes.warn(
                    f"Fitting the random effects of each outcome will take about {wait / 60:.0f} "
                    'min. working="pooled" fits them once for all, and is as valid.'
                )


class _Collector:
    """States one hypothesis in each batch that can test it, and gathers the blocks' results."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        columns: Mapping[Batch, Array],
        score: Score | str,
        n_hypotheses: int,
    ) -> None:
        self.hypothesis, uses, count = hypothesis, [], len(hypothesis.nulls)
        for batch in columns:
            stated = hypothesis.statements.get(batch.model)
            if stated and (restriction := restrict(batch.coordinates, stated, batch.outcomes)):
                uses.append((batch, restriction))
        self.score = choose_score(score, uses) if isinstance(score, str) else score
        self.tasks = {batch: Task(hypothesis, r, self.score) for batch, r in uses}
        self.table = ScoreTable(
            n_outcomes=sum(len(columns[batch]) for batch in self.tasks),
            n_shapes=sum(1 if self._shares_shapes(b) else len(columns[b]) for b in self.tasks),
            n_tables=n_hypotheses,
        )
        self.columns = {name: np.zeros(count, dtype=int) for name in ("df", "untested")}
        self.columns |= {
            name: np.full(count, np.nan) for name in ("estimate", "std_error", "carriers", "loss")
        }

    def _shares_shapes(self, batch: Batch) -> bool:
        return batch.working.shares_weights and (
            len(batch.units.n_levels) == 1 or self.score.keeps_shapes
        )

    def add(self, block: BlockFitter, result: BlockResult, *, is_first: bool) -> None:
        for name, values in result.columns.items():
            self.columns[name][block.outcomes] = values
        if result.scores is not None:
            self.table.add(result.scores, self._shares_shapes(block.batch) and not is_first)

    def finish(self) -> ScoredHypothesis:
        return ScoredHypothesis(self.hypothesis, self.score, self.table.filled(), **self.columns)
