"""Read many outcomes of a linear model in additive passes, without holding their columns."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..covariance.reduction import Pass
from ..data.sources import PickedColumns
from ..design.model_frame import Design
from ..kernels.loading import KernelFailure, Kernels, kernel
from ..tools import spill
from ..tools.arrays import Array, spans
from ..tools.progress import Advance, portion
from ..tools.threads import in_threads, n_threads
from .batch import Batch
from .missing_values import read_with_gaps
from .reducer import Rotated, RowReducer

_SECONDS_PER_VALUE = 8e-9  # numpy's
_VALUES_PER_CALL = 1 << 23
_ROWS_PER_CALL = 1024  # a mapped file brings in far more of each row than is asked for


def read_quickly(
    design: Design, reducer: RowReducer, advance: Advance
) -> Iterator[tuple[Batch, Array | int]]:
    """Yield batches with their outcomes' numbers of rows.

    Left out are outcomes that are constant, lack many values, or have so little noise beside their
    signal that sums of squares cancel. Where even the reduced rows are very large, outcomes are
    taken a range at a time and kept on disk.
    """
    if reducer.rows.options.engine != "native" or not reducer.rows.can_be_tested:
        return
    count, offset = len(design.outcomes), design.matrices.offset
    size = 8 * count * reducer.rotation.n_sums
    on_disk = size > 4 * spill.LARGE_BYTES and not design.source.is_lazy
    for part in spans(count, spill.LARGE_BYTES * count // size if on_disk else count):
        source = PickedColumns(design.source, np.arange(count)[part]) if on_disk else design.source
        some = replace(design, outcomes=design.outcomes[part], source=source)
        centre = source.gather(design.source_rows[:1], slice(None))[0]
        centre -= 0 if offset is None else offset[0]
        share = Pass(reducer.rotation, centre, offset, reducer.rows.weights)
        sums = _rotated_sums(some, share, portion(advance, len(some.outcomes) / count))
        values, leftover, reliable = reducer.rotation.finish(sums)
        rotated = Rotated(some.outcomes, centre, values, leftover)
        if (usable := reliable & reducer.varies(rotated)).any():
            yield reducer.batch(rotated.take(usable), on_disk), len(design.rows)
        yield from read_with_gaps(some, reducer, np.flatnonzero(~reliable))


def _rotated_sums(design: Design, share: Pass, advance: Advance) -> Array:
    """Give the sums (rotated rows and then cells, outcomes) that a Rotation finishes."""
    source, rotation = design.source, share.rotation
    cells = rotation.cells.codes
    order = np.argsort(cells, kind="stable")
    seconds = _SECONDS_PER_VALUE * len(cells) * source.n_outcomes
    if not source.is_lazy and source.n_outcomes >= 64 and (module := kernel("rotation", seconds)):
        with suppress(KernelFailure):
            return _compiled_sums(module, design, share, order, advance)
    return source.accumulate(design.source_rows, order, rotation.n_sums, share, advance)


def _compiled_sums(
    module: Kernels, design: Design, share: Pass, order: Array, advance: Advance
) -> Array:
    source, rotation, cells = design.source, share.rotation, share.rotation.cells.codes
    offset = np.zeros(len(cells)) if share.offset is None else share.offset
    root = np.ones(len(cells)) if share.weights is None else np.sqrt(share.weights)
    terms = np.column_stack([offset, root, rotation.q])
    targets = np.column_stack(
        [len(rotation.cell) + cells, rotation.starts[cells], rotation.heights[cells]]
    )
    total = np.zeros((rotation.n_sums, source.n_outcomes))
    parts = spans(source.n_outcomes, -(-source.n_outcomes // n_threads()))
    ranges = [(part.start, part.stop) for part in parts]
    for stretch in spans(len(order), min(_VALUES_PER_CALL // source.n_outcomes, _ROWS_PER_CALL)):
        at = order[stretch]
        values, rows = source.view(design.source_rows[at])
        in_threads(
            partial(module.rotate, values, rows, terms[at], targets[at], share.centre, total),
            ranges,
        )
        source.release()
        advance(len(at) / len(order))
    return total
