"""Fit two crossed random intercepts. If both factors are flipped, large jobs never form cells."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...kernels.loading import KernelFailure, Kernels, kernel
from ...tools.arrays import Array, Groups, apply_per_cluster, constant_within, transpose
from ...tools.caching import cached_property
from ..crossed.moments import CellSums, CrossedMoments, LevelSums, left_by_own_fits
from ..crossed.units import CrossedUnits
from ..moments import Axes, Moments
from ..reduction import Reduced
from .blocked import Pair, largest_first
from .profile import derivatives
from .several_factors import SeveralFactors
from .two_intercepts import InterceptEquations, InterceptFactorisation

_SECONDS_PER_VALUE = 5e-8  # numpy's, for one fit, row and column
_FEWEST_OUTCOMES = 8
_MOST_CONDITION = 1e5  # beyond it, x'Wx from the levels' sums has lost too many digits


class CrossedIntercepts(SeveralFactors):
    make_equations = InterceptEquations

    def __init__(self, data: Reduced, factors: Sequence[tuple[Array, Array]]) -> None:
        super().__init__(data, factors)
        self.layout = None
        if isinstance(data.units, CrossedUnits) and data.residuals.shape[1] >= _FEWEST_OUTCOMES:
            self.layout = _Layout.of(data, largest_first(factors), data.units.levels)
            self.cost //= 2  # the kernel holds few rows per fit, and gains from larger blocks
        self._all_products = super()._outcome_products(slice(None))

    def with_outcomes(self, data: Reduced) -> Self:
        other = super().with_outcomes(data)
        other._all_products = SeveralFactors._outcome_products(other, slice(None))
        return other

    def _outcome_products(self, outcomes: Array | slice) -> list[Array]:
        return [products[outcomes] for products in self._all_products]

    def _slopes(
        self, factorised: InterceptFactorisation, scores: Pair, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        return derivatives(*factorised.level_sums(scores, weights), weights, directions)

    def moments(self, outcomes: Array, root: Array, memo: dict[str, Any]) -> Moments:
        data = self.data
        if len(root) < len(outcomes):
            return super().moments(outcomes, root, memo)
        module = self.layout and kernel(
            "crossed_sums",
            _SECONDS_PER_VALUE * data.x.size * len(outcomes),
            max(data.residuals.shape[1] * data.x.shape[1] // len(outcomes), 1),
        )
        if not module or self.condition(root).max() > _MOST_CONDITION:
            return super().moments(outcomes, root, memo)
        sums, effects, total = self._solve(outcomes, root)
        by_level = (np.concatenate(pair, axis=2)[:, 0] for pair in (sums, effects))
        return _KernelMoments(self, module, memo, outcomes, root, total, *by_level)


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
    ) -> Self | None:
        """Give None unless the factors are the flipped ones, and each cell's rows lie together."""

        def is_flipped(factor: int, side: int) -> bool:
            codes, flipped_codes = factors[factor][0], flipped[side].codes
            return constant_within(codes, flipped_codes) and constant_within(flipped_codes, codes)

        order = [0, 1] if is_flipped(0, 0) else [1, 0]
        if not all(map(is_flipped, order, (0, 1))) or (np.diff(data.units.rows.codes) < 0).any():
            return None
        counts = [int(codes.max()) + 1 for codes, _ in factors]
        by_row = np.column_stack([factors[0][0], counts[0] + factors[1][0]])[:, order]
        columns = np.repeat([z_columns[0] for _, z_columns in factors], counts)
        z = data.z[:, columns[by_row[0]]]
        to_flipped = [np.full(grouped.count, sum(counts)) for grouped in flipped]
        for side, grouped in enumerate(flipped):
            to_flipped[side][grouped.codes] = by_row[:, side]
        starts = np.cumsum([0, *data.units.rows.sizes])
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
class _KernelMoments(CrossedMoments):
    """The held-out sums of one column from compiled code; all else from the plain moments.

    For [x, residual], `products` is x'W times them, `sums` (fits, levels, p + 1) Z' times them,
    and `effects` what W takes from them.
    """

    solver: CrossedIntercepts
    module: Kernels
    memo: dict[str, Any]
    outcomes: Array
    root: Array
    products: Array
    sums: Array
    effects: Array

    @cached_property
    def plain(self) -> Any:
        return SeveralFactors.moments(self.solver, self.outcomes, self.root, self.memo)

    @property
    def total(self) -> Array:
        return self.products[..., :-1]

    @property
    def score(self) -> Array:
        return self.products[..., -1]

    @property
    def pulls(self) -> Array:
        return np.asarray(self.plain.pulls)

    def cleared_sums(self, axes: Axes) -> tuple[LevelSums, Array]:
        return self.plain.cleared_sums(axes)

    @property
    def start(self) -> Array:
        first, is_run = self.outcomes[0], (np.diff(self.outcomes) == 1).all()
        chosen = slice(first, first + len(self.outcomes)) if is_run else self.outcomes
        return self.solver.data.residuals[:, chosen].T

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

    def held_out_sums(self, axes: Axes) -> tuple[LevelSums, CellSums]:
        if axes.width == 1 and not self.module.has_failed:
            with suppress(KernelFailure):
                return self._compiled_sums(axes)
        return self.plain.held_out_sums(axes)

    def _compiled_sums(self, axes: Axes) -> tuple[LevelSums, CellSums]:
        layout, units, (count, p, _) = self.solver.layout, self.solver.data.units, axes.both.shape
        assert layout is not None and isinstance(units, CrossedUnits)
        tested, left = axes.tested[..., 0], left_by_own_fits(units, self.start, self.memo)
        a, b = np.tril_indices(p)
        grams, pulls = (np.zeros((len(layout.sizes) + 1, width, count)) for width in (len(a), p))
        information = np.zeros((len(layout.levels), count))
        overlaps, squares = np.zeros((len(a), count)), np.zeros((3, count))
        design = layout.x, layout.z, layout.starts, layout.levels
        fits = *self._inputs, tested.T.copy(), np.ascontiguousarray(transpose(left))
        self.module.sum_rows(*design, *fits, grams, pulls, information, overlaps, squares)
        unpack = np.empty((p, p), dtype=int)
        unpack[a, b] = unpack[b, a] = np.arange(len(a))
        inverse, by_level, centred = axes.both @ transpose(axes.both), [], []  # G^-1
        for levels in layout.to_flipped:
            gram, pull = (
                np.moveaxis(sums, -1, 0).copy()
                for sums in (grams[levels][:, unpack], pulls[levels])
            )
            excess = inverse @ pull.sum(axis=1)[:, :, None]
            times = apply_per_cluster(gram, np.concatenate([axes.tested, excess], axis=2))
            by_level.append((times[..., 0] @ axes.both)[:, :, None])
            centred.append((pull - times[..., 1]) @ axes.both)
        nesting = units.nesting(information.T, [overlap[:, :, 0, -1] for overlap in by_level])
        loss = (inverse * np.moveaxis(overlaps[unpack], 2, 0)).sum(axis=(1, 2), keepdims=True)
        noise = squares[1:].mean(axis=0)[:, None, None]
        return LevelSums(by_level, centred, noise), CellSums(
            *nesting, loss, squares[0, :, None, None]
        )
