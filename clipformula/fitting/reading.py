"""Read the outcomes into batches: in one additive pass where possible, by columns where not.

The pass fails for an outcome with missing values, or one whose noise is so small beside its
signal that sums of squares cancel. Only those outcomes are read again, a block at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import spill
from ..argument_types import Covariance
from ..arrays import Array, spans
from ..covariance.known import InverseRoot
from ..data.sources import BLOCK_ENTRIES, PickedColumns
from ..design.known_covariance import covariance_by_outcome, covariance_on_rows
from ..design.model_frame import Design
from ..design.response import check_range
from ..design.study import Study
from ..design.variables import check_finite
from ..errors import ClipError, Notes, listing
from ..options import WorkingOptions
from ..progress import Advance, portion
from .batch import Batch
from .design_rows import DesignRows
from .generalized import generalized_batch
from .missing_values import read_with_gaps, suits
from .one_pass import Pass, rotated_sums
from .reducer import Rotated, RowReducer

_EPSILON = np.finfo(float).eps


class Reader:
    """Makes the batches, and counts each outcome's rows in `n_obs`."""

    def __init__(
        self, study: Study, options: WorkingOptions, v: Covariance | None, notes: Notes
    ) -> None:
        self.study, self.options, self.v, self.notes = study, options, v, notes
        self.own_v = covariance_by_outcome(v, study) if v is not None else None
        self.n_obs = np.zeros(len(study.outcomes), dtype=int)
        self.constant: list[int] = []
        self.too_few: list[int] = []
        self.incomplete: dict[int, int] = {}

    def read(self, advance: Advance) -> list[Batch]:
        batches: list[Batch] = []
        for design in self.study.designs:
            read = self._design if self.options.family.is_linear else self._generalized
            batches += read(design, portion(advance, len(design.outcomes) / len(self.n_obs)))
        self._report()
        return batches

    def _design(self, design: Design, advance: Advance) -> Iterator[Batch]:
        """Where even the reduced rows are very large, take a range of outcomes at a time."""
        count = len(design.outcomes)
        reducer = (
            self._reducer(design, np.arange(len(design.rows)), None) if self.v is None else None
        )
        size = 8 * count * (reducer.rotation.n_sums if reducer else 0)
        if size <= 4 * spill.LARGE_BYTES or design.source.is_lazy:
            yield from self._outcomes(design, reducer, advance, on_disk=False)
            return
        for part in spans(count, spill.LARGE_BYTES * count // size):
            own = replace(
                design,
                outcomes=design.outcomes[part],
                source=PickedColumns(design.source, np.arange(count)[part]),
            )
            share = portion(advance, len(own.outcomes) / count)
            yield from self._outcomes(own, reducer, share, on_disk=True)

    def _outcomes(
        self, design: Design, reducer: RowReducer | None, advance: Advance, *, on_disk: bool
    ) -> Iterator[Batch]:
        everything, offset = np.arange(len(design.rows)), design.matrices.offset
        pending = np.arange(len(design.outcomes))
        if reducer is not None and self.options.engine == "native":
            rotation = reducer.rotation
            centre = design.source.gather(design.source_rows[:1], slice(None))[0]
            centre -= 0 if offset is None else offset[0]
            sums = rotated_sums(
                design, Pass(rotation, centre, offset, reducer.rows.weights), advance
            )
            values, leftover, reliable = rotation.finish(sums)
            rotated = Rotated(design.outcomes, centre, values, leftover)
            yield from self._finish(reducer, rotated.take(reliable), on_disk)
            pending = pending[~reliable]
            if suits(reducer, len(pending), len(design.outcomes)):
                batch, done, n_obs = read_with_gaps(design, reducer, pending)
                if batch is not None:
                    self.n_obs[batch.outcomes] = n_obs
                    lost = zip(batch.outcomes.tolist(), len(everything) - n_obs, strict=True)
                    self.incomplete |= {outcome: count for outcome, count in lost if count}
                    yield batch
                pending = pending[~done]
        for part in spans(len(pending), BLOCK_ENTRIES // len(everything)):
            values = design.source.gather(design.source_rows, pending[part])
            yield from self._block(design, reducer, design.outcomes[pending[part]], values)
            advance(0)

    def _reducer(self, design: Design, keep: Array, root: InverseRoot | None) -> RowReducer:
        return RowReducer(
            DesignRows(self.study, design, keep, options=self.options, inverse_root=root)
        )

    def _block(
        self, design: Design, whole: RowReducer | None, outcomes: Array, values: Array
    ) -> Iterator[Batch]:
        for keep, columns in self._alike(design, outcomes, values):
            reducer = whole
            if reducer is None or len(keep) < len(values):
                root = self._inverse_root(design.rows[keep], outcomes[columns[0]])
                reducer = self._reducer(design, keep, root)
            own, offset = values[keep[:, None], columns], design.matrices.offset
            own -= 0 if offset is None else offset[keep, None]
            centre = own[0].copy()
            own -= centre
            rotated, leftover = reducer.rotation.apply(reducer.rows.whiten(own))
            yield from self._finish(
                reducer, Rotated(outcomes[columns], centre, rotated, leftover, own)
            )

    def _alike(
        self, design: Design, outcomes: Array, values: Array
    ) -> Iterator[tuple[Array, list[int]]]:
        """Yield some rows of `values`, and the columns that have just those rows and one V."""
        alike: dict[tuple[bytes, int], list[int]] = {}
        for column, (outcome, own) in enumerate(zip(outcomes, values.T, strict=True)):
            check_finite(f"The outcome {self.study.outcomes[outcome]}", own, design.rows)
            if np.any(np.abs(own) > 1e140):
                raise ClipError(
                    f"The outcome {self.study.outcomes[outcome]} exceeds 1e140. Rescale it."
                )
            key = np.packbits(np.isnan(own)).tobytes(), id(self.own_v[outcome]) if self.own_v else 0
            alike.setdefault(key, []).append(column)
        for columns in alike.values():
            keep = np.flatnonzero(~np.isnan(values[:, columns[0]]))
            if not len(keep):
                continue
            if len(keep) < len(values):
                self.incomplete |= dict.fromkeys(
                    outcomes[columns].tolist(), len(values) - len(keep)
                )
            yield keep, columns

    def _generalized(self, design: Design, advance: Advance) -> Iterator[Batch]:
        for part in spans(len(design.outcomes), 4 * BLOCK_ENTRIES // len(design.rows)):
            outcomes, values = design.outcomes[part], design.source.gather(design.source_rows, part)
            names = [self.study.outcomes[outcome] for outcome in outcomes]
            has_trials = self.study.weights is not None
            check_range(self.options.family, values, names, design.rows, has_trials=has_trials)
            for keep, columns in self._alike(design, outcomes, values):
                rows = DesignRows(self.study, design, keep, options=self.options)
                own, y = outcomes[columns], values[keep[:, None], columns]
                if (usable := self._usable(rows, own, np.ptp(y, axis=0) > 0)).any():
                    yield generalized_batch(rows, own[usable], y[:, usable])
            advance(len(outcomes) / len(design.outcomes))

    def _inverse_root(self, rows: Array, outcome: int) -> InverseRoot | None:
        if self.v is None:
            return None
        name, clusters = self.study.outcomes[outcome], self.study.all_clusters
        owner = f"the outcome {name}"

        def describe(block: Array) -> str:
            labels = [
                repr(clusters.levels[code]) for code in np.unique(clusters.codes[rows[block]])
            ]
            return f"V for {owner}, in the block of {self.study.flipped[0]} {listing(labels, 4)},"

        given = self.own_v[outcome] if self.own_v else self.v
        return InverseRoot(covariance_on_rows(given, self.study, rows, owner), describe)

    def _finish(
        self, reducer: RowReducer, rotated: Rotated, on_disk: bool = False
    ) -> Iterator[Batch]:
        rounding = 2 * _EPSILON * np.abs(rotated.centre) * np.linalg.norm(reducer.constant_inside)
        if (usable := self._usable(reducer.rows, rotated.outcomes, rotated.size > rounding)).any():
            yield reducer.batch(rotated.take(usable), on_disk)

    def _usable(self, rows: DesignRows, outcomes: Array, varies: Array) -> Array:
        """Mark the outcomes that can be tested, and record why the others cannot."""
        self.n_obs[outcomes] = len(rows.cells)
        if not rows.can_be_tested:
            self.too_few += outcomes.tolist()
            return np.zeros_like(varies)
        self.constant += outcomes[~varies].tolist()
        return varies

    def _report(self) -> None:
        names = self.study.outcomes
        for reason, outcomes in (
            ("constant", self.constant),
            ("wholly missing", np.flatnonzero(self.n_obs == 0).tolist()),
            ("observed on too few rows or clusters", self.too_few),
        ):
            if outcomes:
                shown = listing(names[outcome] for outcome in sorted(outcomes))
                self.notes.warn(f"These outcomes are {reason}, so their results are NaN: {shown}.")
        if self.incomplete:
            shown = listing(f"{names[k]}: {count}" for k, count in sorted(self.incomplete.items()))
            self.notes.add(f"Some outcomes lose rows of their own to missing values ({shown}).")
