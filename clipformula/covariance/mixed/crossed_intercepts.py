"""Fit two crossed random intercepts. If both factors are flipped, large jobs never form cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from ...arrays import Array, Groups, constant_within, transpose
from ...kernels.loading import kernel
from ...threads import cached_property
from ..margins import RowSums, TwoWayRows
from ..moments import Moments
from ..reduction import Reduced
from .blocked import Pair, largest_first
from .profile import derivatives
from .several_factors import SeveralFactors, step_to_estimate
from .two_intercepts import InterceptEquations, InterceptFactorisation

_SECONDS_PER_VALUE = 5e-8  # numpy's, for one fit, row and column
_FEWEST_OUTCOMES = 8
_MOST_CONDITION = 1e5  # beyond it, x'Wx from the levels' sums has lost too many digits


class CrossedIntercepts(SeveralFactors):
    make_equations = InterceptEquations

    def __init__(
        self, data: Reduced, factors: Sequence[tuple[Array, Array]], flipped: Sequence[Groups]
    ) -> None:
        super().__init__(data, factors, flipped)
        self.layout = None
        if flipped and data.residuals.shape[1] >= _FEWEST_OUTCOMES:
            self.layout = _Layout.of(data, largest_first(factors), flipped)
            self.cost //= 2  # the kernel holds few rows per fit, and gains from larger blocks
        self._all_products = super()._outcome_products(slice(None))

    def with_outcomes(self, data: Reduced) -> Self:
        other = super().with_outcomes(data)
        other._all_products = SeveralFactors._outcome_products(other, slice(None))
        return other

    def _outcome_products(self, outcomes: Array | slice) -> list[Array]:
        return [own[outcomes] for own in self._all_products]

    def _slopes(
        self, factorised: InterceptFactorisation, scores: Pair, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        return derivatives(*factorised.level_sums(scores, weights), weights, directions)

    def moments(self, outcomes: Array, root: Array) -> Moments:
        data = self.data
        module = self.layout and kernel(
            "crossed_sums",
            _SECONDS_PER_VALUE * data.x.size * len(outcomes),
            max(data.residuals.shape[1] * data.x.shape[1] // len(outcomes), 1),
        )
        if not module or self.condition(root).max() > _MOST_CONDITION:
            return super().moments(outcomes, root)
        sums, effects, total = self._solve(outcomes, root)
        by_level = (np.concatenate(pair, axis=2)[:, 0] for pair in (sums, effects))
        pending = _PendingCells(self, module, outcomes, root, step_to_estimate(total), *by_level)
        return Moments(total[:, None, :, :-1], total[:, None, :, -1], pending=pending)


@dataclass(frozen=True)
class _Layout:
    """The design as the kernel takes it. Levels are numbered as in the equations.

    `levels` (cells, 2) and `z` follow the order of the flipped factors. By level, `columns` is its
    column of the reduced z, and `sizes` its z'z. `to_flipped` gives each flipped factor's levels
    their numbers; one without rows gets the number after the last.
    """

    x: Array
    z: Array
    starts: Array
    levels: Array
    columns: Array
    sizes: Array
    to_flipped: list[Array]

    @classmethod
    def of(
        cls, data: Reduced, factors: Sequence[tuple[Array, Array]], flipped: Sequence[Groups]
    ) -> _Layout | None:
        """Give None unless the factors are the flipped ones, and each cell's rows lie together."""

        def is_flipped(factor: int, side: int) -> bool:
            codes, own = factors[factor][0], flipped[side].codes
            return constant_within(codes, own) and constant_within(own, codes)

        order = [0, 1] if is_flipped(0, 0) else [1, 0]
        if not all(map(is_flipped, order, (0, 1))) or (np.diff(data.units.codes) < 0).any():
            return None
        counts = [int(codes.max()) + 1 for codes, _ in factors]
        by_row = np.column_stack([factors[0][0], counts[0] + factors[1][0]])[:, order]
        columns = np.repeat([own[0] for _, own in factors], counts)
        z = data.z[:, columns[by_row[0]]]
        to_flipped = [np.full(own.count, sum(counts)) for own in flipped]
        for side, own in enumerate(flipped):
            to_flipped[side][own.codes] = by_row[:, side]
        starts = np.cumsum([0, *data.units.sizes])
        return cls(
            x=np.ascontiguousarray(data.x),
            z=np.ascontiguousarray(z),
            starts=starts,
            levels=np.ascontiguousarray(by_row[starts[:-1]]),
            columns=columns,
            sizes=np.bincount(by_row.ravel(), np.square(z).ravel()),
            to_flipped=to_flipped,
        )


@dataclass(frozen=True)
class _PendingCells:
    """`sums` (fits, levels, p + 1) is Z' [x, residual], and `effects` what W takes from those."""

    solver: CrossedIntercepts
    module: ModuleType
    outcomes: Array
    root: Array
    step: Array
    sums: Array
    effects: Array

    def take(self, fits: slice) -> _PendingCells:
        names = ("outcomes", "root", "step", "sums", "effects")
        return replace(self, **{name: getattr(self, name)[fits] for name in names})

    @property
    def rows(self) -> TwoWayRows:
        assert self.solver.two_way is not None
        return self.solver.two_way

    @property
    def start(self) -> Array:
        first, is_run = self.outcomes[0], (np.diff(self.outcomes) == 1).all()
        chosen = slice(first, first + len(self.outcomes)) if is_run else self.outcomes
        return self.solver.data.residuals[:, chosen].T

    @cached_property
    def by_cell(self) -> Moments:
        return SeveralFactors.moments(self.solver, self.outcomes, self.root)

    @cached_property
    def _inputs(self) -> tuple[Array, Array, Array]:
        """The kernel's `effects`, `predicted` and `residual`."""
        solver, layout = self.solver, self.solver.layout
        assert layout is not None
        sides = np.split(self.sums[:, None, :, :-1], [solver.equations.placements[0].slots], axis=2)
        first, others = (transpose(transpose(side).copy()) for side in sides)  # levels together
        scale, whitening = solver.inverse_root_effects((first, others), self.root)
        whitening_x = np.concatenate(whitening, axis=2)[:, 0] / scale[:, None, None]
        of_x = self.effects[..., :-1]
        of_residual = self.effects[..., -1:] - of_x @ self.step[:, :, None]
        effects = np.concatenate([whitening_x, of_x], axis=2).transpose(1, 2, 0).copy()
        variances = np.square(self.root).sum(axis=2).T[layout.columns]
        residual = layout.x @ -self.step.T
        residual += self.start.T
        predicted = np.zeros((len(layout.levels), 2, len(self.root)))
        by_level = layout.sizes, variances.copy(), of_residual[..., 0].T.copy()
        self.module.hold_out(layout.z, layout.starts, layout.levels, *by_level, residual, predicted)
        return effects, predicted, residual

    def row_sums(self, tested: Array, left: Array) -> RowSums:
        layout, (count, p) = self.solver.layout, tested.shape
        assert layout is not None
        a, b = np.tril_indices(p)
        grams, pulls = (np.zeros((len(layout.sizes) + 1, width, count)) for width in (len(a), p))
        information = np.zeros((len(layout.levels), count))
        overlaps, squares = np.zeros((len(a), count)), np.zeros((3, count))
        design = layout.x, layout.z, layout.starts, layout.levels
        fits = *self._inputs, tested.T.copy(), np.ascontiguousarray(transpose(left))
        self.module.sum_rows(*design, *fits, grams, pulls, information, overlaps, squares)
        unpack = np.empty((p, p), dtype=int)
        unpack[a, b] = unpack[b, a] = np.arange(len(a))
        return RowSums(
            grams=[np.moveaxis(grams[own][:, unpack], 3, 0).copy() for own in layout.to_flipped],
            pulls=[np.moveaxis(pulls[own], 2, 0).copy() for own in layout.to_flipped],
            information=information.T,
            overlaps=np.moveaxis(overlaps[unpack], 2, 0),
            squares=squares,
        )
