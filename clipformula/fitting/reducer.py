"""Reduce a design's rows, and finish the reduced outcomes into a batch."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..covariance.reduction import Rotation
from ..covariance.working import OutsideFitter, WorkingCovariance
from ..data.sources import COLUMN_ENTRIES
from ..r_bridge.engine import Lme4Fitter
from ..tools import spill
from ..tools.arrays import Array, renumber, spans
from ..tools.caching import cached_property
from .batch import Batch
from .design_rows import DesignRows


@dataclass(frozen=True)
class Rotated:
    """Some `outcomes`, each less its `centre`, after a Rotation.

    `values` is (reduced rows, outcomes) and `leftover` (cells, outcomes). lme4 needs the centred
    outcomes `whole` too, as (rows, outcomes).
    """

    outcomes: Array
    centre: Array
    values: Array
    leftover: Array
    whole: Array | None = None

    @cached_property
    def size(self) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.einsum("rm,rm->m", self.values, self.values) + self.leftover.sum(axis=0)
            return np.asarray(np.sqrt(squares))

    def take(self, chosen: Array) -> Rotated:
        if chosen.all():
            return self
        arrays = (self.outcomes, self.centre, self.values, self.leftover)
        whole = None if self.whole is None else self.whole[:, chosen]
        outcomes, centre, values, leftover = (array[..., chosen] for array in arrays)
        return Rotated(outcomes, centre, values, leftover, whole)


class RowReducer:
    """All that a batch needs before its outcomes are read."""

    def __init__(self, rows: DesignRows) -> None:
        self.rows, q = rows, rows.basis.q
        # Outcomes are centred before they are read, so the constant must be among the columns.
        (self.constant_inside, outside), self.spans_constant = rows.constant, rows.spans_constant
        columns = [rows.z, q] + ([] if self.spans_constant else [outside])
        self.rotation = rotation = Rotation(np.hstack(columns), rows.cells)
        x = rotation.columns[:, rows.z.shape[1] :][:, : q.shape[1]]
        self.layout = rows.layout(
            x, rotation.columns[:, : rows.z.shape[1]], rotation.cell, rotation.rank
        )
        self._working: WorkingCovariance | None = None  # the last batch's

    def rotate(self, outcomes: Array, y: Array) -> Rotated:
        """Rotate whole columns (rows, outcomes), which are overwritten."""
        y -= 0 if self.rows.offset is None else self.rows.offset[:, None]
        centre = y[0].copy()
        y -= centre
        return Rotated(outcomes, centre, *self.rotation.apply(self.rows.whiten(y)), y)

    def varies(self, rotated: Rotated) -> Array:
        rounding = (
            np.finfo(float).eps * np.abs(rotated.centre) * np.linalg.norm(self.constant_inside)
        )
        return np.asarray(rotated.size > 2 * rounding)

    def batch(self, rotated: Rotated, on_disk: bool = False) -> Batch:
        """This overwrites `rotated.values`, since it can be the largest array of all."""
        x, residuals, size = self.layout.x, rotated.values, rotated.size
        fitted = x.T @ residuals
        for part in spans(len(rotated.outcomes), COLUMN_ENTRIES // len(x)):
            residuals[:, part] -= x @ fitted[:, part]
        if not self.spans_constant:
            residuals += self.rotation.columns[:, -1:] * rotated.centre
        keep = spill.by_column if on_disk else np.asarray
        data = replace(self.layout, residuals=keep(residuals), leftover=keep(rotated.leftover))
        setup = replace(self.rows.setup, fitter=self._outside_fitter(rotated))
        self._working = (self._working.with_outcomes if self._working else self.rows.working)(
            data, setup
        )
        return self.finish(
            rotated.outcomes, size=size, fitted=fitted, centre=rotated.centre, working=self._working
        )

    def finish(
        self,
        outcomes: Array,
        *,
        size: Array,
        fitted: Array,
        centre: Array,
        working: WorkingCovariance,
    ) -> Batch:
        """`fitted` (p, outcomes) holds the centred outcomes' least-squares coordinates."""
        rows = self.rows
        least_squares = rows.basis.inverse @ fitted + np.outer(self._constant(), centre)
        return rows.batch(outcomes, size, least_squares, self.layout.units, working)

    def _constant(self) -> Array:
        """Give the least-squares coefficients of an outcome that is 1 on every row."""
        basis = self.rows.basis
        constant = basis.inverse @ self.constant_inside
        rounding = 1e-11 * np.linalg.norm(self.constant_inside) * self.spans_constant
        # Exact zeros here keep a large centre out of the slopes.
        return np.where(np.abs(constant * np.diag(basis.r)) < rounding, 0, constant)

    def _outside_fitter(self, rotated: Rotated) -> OutsideFitter | None:
        rows = self.rows
        if rows.options.engine != "lme4" or not rows.blocks:
            return None
        assert rotated.whole is not None
        terms = [
            (z, renumber(rows.codes[scaled.term.group]), scaled.scaling)
            for scaled, z in zip(rows.random, rows.raw_z, strict=True)
            if scaled.block is not None
        ]
        y = rotated.whole if self.spans_constant else rotated.whole + rotated.centre
        return Lme4Fitter(
            rows.basis.q, y, weights=rows.weights, terms=terms, reml=rows.options.reml
        )
