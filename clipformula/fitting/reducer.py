"""Reduce a design's rows, and finish the reduced outcomes into a batch."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import spill
from ..arrays import Array, renumber, spans
from ..covariance.independence import Independence
from ..covariance.mixed.random_effects import OutsideFitter, RandomEffects
from ..covariance.moments import WorkingCovariance
from ..covariance.reduction import Reduced, Rotation
from ..data.sources import BLOCK_ENTRIES
from ..r_bridge.engine import Lme4Fitter
from ..threads import cached_property
from .batch import Batch
from .design_rows import DesignRows
from .working import choose_working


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
        self.units = rows.units(x, rotation.cell)
        self.layout = Reduced(
            x=x,
            z=rotation.columns[:, : rows.z.shape[1]],
            residuals=np.empty((len(x), 0)),
            leftover=np.empty((rotation.cells.count, 0)),
            cell=rotation.cell,
            rank=rotation.rank,
            cell_sizes=rotation.cells.sizes,
            cell_units=rows.cell_units,
            units=self.units.rows,
        )
        self._working: WorkingCovariance | None = None  # the last batch's

    def batch(self, rotated: Rotated, on_disk: bool = False) -> Batch:
        """This overwrites `rotated.values`, since it can be the largest array of all."""
        x, residuals, size = self.layout.x, rotated.values, rotated.size
        fitted = x.T @ residuals
        for part in spans(len(rotated.outcomes), BLOCK_ENTRIES // len(x)):
            residuals[:, part] -= x @ fitted[:, part]
        if not self.spans_constant:
            residuals += self.rotation.columns[:, -1:] * rotated.centre
        keep = spill.by_column if on_disk else np.asarray
        data = replace(self.layout, residuals=keep(residuals), leftover=keep(rotated.leftover))
        fitter = self._outside_fitter(rotated)
        if fitter is None and isinstance(self._working, Independence | RandomEffects):
            self._working = self._working.with_outcomes(data)
        else:
            self._working = choose_working(self.rows, data, fitter)
        batch = self.finish(
            rotated.outcomes, size=size, fitted=fitted, centre=rotated.centre, working=self._working
        )
        if self.units.crossing is None:
            return batch
        return replace(batch, plain=self._plain.with_outcomes(data))

    @cached_property
    def _plain(self) -> Independence:
        return Independence(self.layout, reml=False)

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
        return Batch(
            model=rows.model,
            outcomes=outcomes,
            size=size,
            coordinates=rows.coordinates(least_squares),
            units=self.units,
            working=working,
            plain=None,
            random=rows.random,
            criterion_shift=rows.criterion_shift,
        )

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
