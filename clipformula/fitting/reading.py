"""Read the outcomes into batches, a block of columns at a time.

`read_quickly` may take most of them first. It makes the same batches, and leaves what it cannot.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..covariance.known import InverseRoot
from ..data.sources import COLUMN_ENTRIES
from ..design.known_covariance import covariance_by_outcome, covariance_on_rows
from ..design.model_frame import Design
from ..design.response import check_range
from ..design.study import Study
from ..design.variables import check_finite
from ..errors import ClipError, Notes, examples
from ..tools.arrays import Array, spans
from ..tools.progress import Advance, portion
from .batch import Batch
from .design_rows import DesignRows
from .generalized import generalized_batch
from .options import WorkingOptions
from .quick_reading import read_quickly
from .reducer import RowReducer


class Reader:
    """Makes the batches, and counts each outcome's rows in `n_obs`."""

    def __init__(self, study: Study, options: WorkingOptions, notes: Notes) -> None:
        self.study, self.options, self.v, self.notes = study, options, options.known, notes
        self.own_v = covariance_by_outcome(self.v, study) if self.v is not None else None
        self.n_obs = np.zeros(len(study.outcomes), dtype=int)
        self.constant: list[int] = []
        self.too_few: list[int] = []

    def read(self, advance: Advance) -> list[Batch]:
        batches: list[Batch] = []
        for design in self.study.designs:
            batches += self._design(
                design, portion(advance, len(design.outcomes) / len(self.n_obs))
            )
        self._report()
        return batches

    def _design(self, design: Design, advance: Advance) -> Iterator[Batch]:
        count, n_rows, family = len(design.outcomes), len(design.rows), self.options.family
        pending, whole = np.arange(count), None
        if family.is_linear and self.v is None:
            whole = RowReducer(
                DesignRows(self.study, design, np.arange(n_rows), options=self.options)
            )
            for batch, n_obs in read_quickly(design, whole, advance):
                self.n_obs[batch.outcomes] = n_obs
                yield batch
            pending = np.flatnonzero(self.n_obs[design.outcomes] == 0)
        # A generalised batch keeps its rows, in a smaller type.
        for part in spans(len(pending), COLUMN_ENTRIES * (1 if family.is_linear else 4) // n_rows):
            outcomes = design.outcomes[pending[part]]
            values = design.source.gather(design.source_rows, pending[part])
            if not family.is_linear:
                names = [self.study.outcomes[outcome] for outcome in outcomes]
                check_range(
                    family, values, names, design.rows, has_trials=design.weights is not None
                )
            for keep, columns in self._alike(design, outcomes, values):
                reducer = whole if len(keep) == n_rows else None
                is_all = len(keep) * len(columns) == values.size  # which spares a copy
                y = values if is_all else values[keep[:, None], columns]
                yield from self._batch(design, keep, outcomes[columns], y, reducer)
            advance(len(outcomes) / count * (whole is None))

    def _batch(
        self, design: Design, keep: Array, outcomes: Array, y: Array, reducer: RowReducer | None
    ) -> Iterator[Batch]:
        """Make a batch of those outcomes that can be tested, and record why the others cannot."""
        root = self._inverse_root(design.rows[keep], outcomes[0])
        rows = (
            reducer.rows
            if reducer
            else DesignRows(self.study, design, keep, options=self.options, inverse_root=root)
        )
        self.n_obs[outcomes] = len(keep)
        if not rows.can_be_tested:
            self.too_few += outcomes.tolist()
            return
        if self.options.family.is_linear:
            reducer = reducer or RowReducer(rows)
            rotated = reducer.rotate(outcomes, y)
            if (varies := reducer.varies(rotated)).any():
                yield reducer.batch(rotated.take(varies))
        elif (varies := np.ptp(y, axis=0) > 0).any():
            yield generalized_batch(rows, outcomes[varies], y[:, varies])
        self.constant += outcomes[~varies].tolist()

    def _alike(
        self, design: Design, outcomes: Array, values: Array
    ) -> Iterator[tuple[Array, list[int]]]:
        """Yield some rows of `values`, and the columns that have just those rows and one V."""
        if not self.own_v and np.isfinite(values).all():
            yield np.arange(len(values)), list(range(len(outcomes)))
            return
        alike: dict[tuple[bytes, int], list[int]] = {}
        for column, (outcome, y) in enumerate(zip(outcomes, values.T, strict=True)):
            check_finite(f"The outcome {self.study.outcomes[outcome]}", y, design.rows)
            if np.any(np.abs(y) > 1e140):
                raise ClipError(
                    f"The outcome {self.study.outcomes[outcome]} exceeds 1e140. Rescale it."
                )
            key = np.packbits(np.isnan(y)).tobytes(), id(self.own_v[outcome]) if self.own_v else 0
            alike.setdefault(key, []).append(column)
        for columns in alike.values():
            keep = np.flatnonzero(~np.isnan(values[:, columns[0]]))
            if len(keep):
                yield keep, columns

    def _inverse_root(self, rows: Array, outcome: int) -> InverseRoot | None:
        if self.v is None:
            return None
        name, clusters = self.study.outcomes[outcome], self.study.all_clusters
        owner = f"the outcome {name}"

        def describe(block: Array) -> str:
            labels = [
                repr(clusters.levels[code]) for code in np.unique(clusters.codes[rows[block]])
            ]
            return f"V for {owner}, in the block of {self.study.flipped[0]} {examples(labels)},"

        given = self.own_v[outcome] if self.own_v else self.v
        return InverseRoot(covariance_on_rows(given, self.study, rows, owner), describe)

    def _report(self) -> None:
        names = self.study.outcomes
        for reason, outcomes in (
            ("constant", self.constant),
            ("wholly missing", np.flatnonzero(self.n_obs == 0).tolist()),
            ("observed on too few rows or clusters", self.too_few),
        ):
            if outcomes:
                shown = examples(names[outcome] for outcome in sorted(outcomes))
                self.notes.warn(f"These outcomes are {reason}, so their results are NaN: {shown}.")
        lost = np.zeros_like(self.n_obs)
        for design in self.study.designs:
            lost[design.outcomes] = len(design.rows) - self.n_obs[design.outcomes]
        if shown := examples(f"{names[k]}: {lost[k]}" for k in np.flatnonzero(lost * self.n_obs)):
            self.notes.add(f"Some outcomes lose rows of their own to missing values ({shown}).")
