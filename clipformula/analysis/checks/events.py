"""Say where few clusters have any events."""

from collections.abc import Sequence

import numpy as np

from ...covariance.working_response import WorkingResponse
from ...data.sources import COLUMN_ENTRIES
from ...errors import Notes, examples
from ...fitting.batch import Batch
from ...fitting.records import ScoredHypothesis
from ...hypotheses.restriction import restrict
from ...tools.arrays import Array, Groups, spans

_FEWEST = 6  # with fewer, no two-sided flip test reaches 0.05


def check_events(
    scored: Sequence[ScoredHypothesis],
    batches: Sequence[Batch],
    outcomes: Sequence[str],
    notes: Notes,
) -> None:
    few: dict[str, list[str]] = {}
    for batch in batches:
        if not isinstance(working := batch.working, WorkingResponse):
            continue
        if not (working.responses.family.of_counts or working.responses.family.of_proportions):
            continue
        for each in scored:
            stated = each.hypothesis.statements.get(batch.model)
            if not (stated and each.hypothesis.is_about_a_number):
                continue
            if restriction := restrict(batch.coordinates, stated, batch.outcomes):
                counts = _clusters_with_events(working, working.data.x @ restriction.rows[0, 0])
                is_few = (counts < _FEWEST) & np.isfinite(each.estimate[batch.outcomes])
                for outcome, count in zip(batch.outcomes[is_few], counts[is_few], strict=True):
                    few.setdefault(each.name, []).append(f"{outcomes[outcome]} ({count:.0f})")
    if shown := examples((f"{name} in {examples(found)}" for name, found in few.items())):
        notes.caution(
            f"Few clusters have any events on one side of these comparisons: {shown}. Such a test "
            "has little power, and a limit of its interval can be infinite."
        )


def _clusters_with_events(working: WorkingResponse, tested: Array) -> Array:
    """Count them for each outcome, on the side of the `tested` column (rows,) that has fewer.

    A side that few clusters have at all is the design's matter, and is left out.
    """
    responses, clusters = working.responses, working.setup.clusters[working.data.cell]
    counts = np.full(responses.y.shape[0], np.inf)
    for side in (np.maximum(tested, 0), np.maximum(-tested, 0)):
        typical = (side**3).sum() / max((side**2).sum(), 1e-300)
        rows = np.flatnonzero(side > max(0.3 * typical, 1e-8 * np.abs(tested).max()))
        if np.count_nonzero((groups := Groups(clusters[rows])).sizes) < _FEWEST:
            continue
        for part in spans(len(counts), COLUMN_ENTRIES // len(tested)):
            sums = groups.sum_last(responses.of(np.arange(part.start, part.stop))[:, rows])
            found = np.count_nonzero(sums, axis=1)
            if responses.family.of_proportions:
                found = np.minimum(found, np.count_nonzero(groups.sizes - sums, axis=1))
            counts[part] = np.minimum(counts[part], found)
    return counts
