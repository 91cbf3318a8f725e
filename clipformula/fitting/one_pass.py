"""Sum a design's outcomes in one pass over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, spans
from ..covariance.reduction import Rotation
from ..design.model_frame import Design
from ..kernels.loading import kernel
from ..progress import Advance
from ..threads import in_threads, n_threads

_SECONDS_PER_VALUE = 8e-9  # numpy's
_VALUES_PER_CALL = 1 << 23
_ROWS_PER_CALL = 1024  # a mapped file brings in far more of each row than is asked for


@dataclass(frozen=True)
class Pass:
    """Gives a tile's share of the sums. It is small, since Dask sends it to its workers."""

    rotation: Rotation
    centre: Array
    offset: Array | None
    weights: Array | None

    def __call__(
        self, positions: Array, columns: Array | slice, tile: Array
    ) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.rotation.share(positions, self.centred(positions, columns, tile))

    def centred(self, positions: Array, columns: Array | slice, tile: Array) -> Array:
        values = tile.astype(float, copy=False)
        values -= self.centre[columns]
        if self.offset is not None:
            values -= self.offset[positions, None]
        if self.weights is not None:
            values *= np.sqrt(self.weights[positions, None])
        return values


def rotated_sums(design: Design, share: Pass, advance: Advance) -> Array:
    """Give the sums (rotated rows and then cells, outcomes) that a Rotation finishes."""
    source, rotation = design.source, share.rotation
    cells = rotation.cells.codes
    order = np.argsort(cells, kind="stable")
    seconds = _SECONDS_PER_VALUE * len(cells) * source.n_outcomes
    if source.is_lazy or source.n_outcomes < 64 or (module := kernel("rotation", seconds)) is None:
        return source.accumulate(design.source_rows, order, rotation.n_sums, share, advance)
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
