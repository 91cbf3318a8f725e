"""Random effects on nested or crossed factors, batched over fits."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np

from ...tools.arrays import Array, Groups, combine_codes, constant_within, transpose, whitener
from ...tools.caching import cached_property
from ..crossed.linked import CrossingEffects, LinkedMoments
from ..crossed.units import CrossedUnits
from ..inverse_root import inverse_root_rule
from ..moments import ClusterMoments, Grams, Moments, WhitenedRows
from ..reduction import Reduced
from ..working import MeanModels, profiled_criterion
from .blocked import Equations, Factorisation, Pair
from .profile import Objective, Point, column_weights, derivatives, pair_sums


class SeveralFactors:
    """`factors` holds, for each, the level of every reduced row and its columns of z."""

    largest_root, tolerance, has_exact_curvature = 3e4, 1e-11, True
    make_equations: type[Equations] = Equations

    def __init__(self, data: Reduced, factors: Sequence[tuple[Array, Array]]) -> None:
        self.data, self.factors = data, factors
        self.equations = self.make_equations(data.z, factors)
        self.crossing = [
            [
                CrossingEffects(
                    Groups(codes),
                    data.z.T[columns],
                    columns,
                    Groups(combine_codes(codes, flipped.codes)),
                )
                for codes, columns in factors
                if not constant_within(flipped.codes, codes)
            ]
            for flipped in (data.units.levels if isinstance(data.units, CrossedUnits) else ())
        ]
        self.links_units = not all(
            constant_within(data.units.rows.codes, codes) for codes, _ in factors
        )
        self._sum_design()
        self.cost = 4 * self.equations.size + len(data.x) * (data.x.shape[1] + 1) // 4

    def _sum_design(self) -> None:
        data = self.data
        self.x_sums, self.x_gram = self.equations.gather(data.x[None]), data.x.T @ data.x
        self._last_whitened = np.empty(0), np.empty(0)
        vars(self).pop("_largest_sums", None)

    @cached_property
    def _largest_sums(self) -> list[tuple[float, Array]]:
        """Bound the largest eigenvalue of Z S Z', as a multiple of the trace of each factor's S."""
        return [
            (np.bincount(codes, (self.data.z[:, columns] ** 2).sum(axis=1)).max(), columns)
            for codes, columns in self.factors
        ]

    def with_weights(self, data: Reduced) -> Self:
        """Serve `data` that has these rows, each scaled."""
        other = copy.copy(self)
        other.data, other.equations = data, copy.copy(self.equations)
        other.equations.fill(data.z)
        other.crossing = [
            [replace(each, z=data.z.T[each.columns]) for each in side] for side in self.crossing
        ]
        other._sum_design()
        return other.with_outcomes(data)

    def with_outcomes(self, data: Reduced) -> Self:
        other = copy.copy(self)
        other.data = data
        return other

    def _outcome_products(self, outcomes: Array | slice) -> list[Array]:
        """Give both sides of Z' residual, and [x, residual]' residual, with the outcomes first."""
        data, residuals = self.data, self.data.residuals[:, outcomes]
        squares = np.einsum("nm,nm->m", residuals, residuals) + data.leftover[:, outcomes].sum(0)
        sides = [np.swapaxes(side, 0, 3) for side in self.equations.gather(residuals[None])]
        return [*sides, np.column_stack([residuals.T @ data.x, squares])]

    def _products(self, outcomes: Array) -> tuple[Pair, Array]:
        """Give Z' [x, residual] and the Gram matrix (fits, p + 1, p + 1) of those columns."""
        distinct, back = np.unique(outcomes, return_inverse=True)
        *sides, with_residual = (part[back] for part in self._outcome_products(distinct))
        first, others = (
            np.concatenate([np.repeat(x, len(back), axis=0), of_residual], axis=3)
            for x, of_residual in zip(self.x_sums, sides, strict=True)
        )
        gram = np.empty((*with_residual.shape, with_residual.shape[1]))
        gram[:, :-1, :-1] = self.x_gram
        gram[:, -1] = gram[:, :, -1] = with_residual
        return (first, others), gram

    def objective(self, fits: MeanModels, reml: bool) -> Objective:
        equations, mixing = self.equations, fits.mixing
        unmixed, gram = self._products(fits.outcomes)
        all_sums = _pair([side @ mixing[:, None] for side in unmixed])
        plain_gram = transpose(mixing) @ gram @ mixing + fits.padding
        all_df = self.data.n_obs - reml * fits.n_free

        def evaluate(index: Array, root: Array, directions: Array) -> Point:
            df, sums = all_df[index], (all_sums[0][index], all_sums[1][index])
            factorised = equations.factorise(root)
            log_determinant, effects = factorised.log_determinant, factorised.solve(sums)
            inverse, log_pivots = whitener(plain_gram[index] - pair_inner(sums, effects))
            squares = np.exp(log_pivots[:, -1])
            determinants = log_determinant + reml * log_pivots[:, :-1].sum(axis=1)
            explained = equations.multiply(effects)
            scores = _pair(
                [
                    (s - e) @ transpose(inverse)[:, None]
                    for s, e in zip(sums, explained, strict=True)
                ]
            )

            weights = column_weights(df, inverse.shape[1], reml)
            slopes = self._slopes(factorised, scores, weights, directions)
            return Point(profiled_criterion(determinants, squares, df), squares / df, *slopes)

        return evaluate

    def _slopes(
        self, factorised: Any, scores: Pair, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        """Give a Point's derivatives; `scores` is Z'W times the W-orthonormal [x, residual]."""
        return derivatives(*_level_sums(factorised, scores, weights), weights, directions)

    def moments(self, outcomes: Array, root: Array, memo: dict[str, Any]) -> Moments:
        """There is a `root` for each outcome, or one that they share, and so factorise once."""
        units = self.data.units
        x, (count, p) = np.ascontiguousarray(units.x.T), (len(root), units.x.shape[1])
        if count == len(outcomes):
            start, sums = self.data.residuals.T[outcomes], self._products(outcomes)[0]
        else:
            start = self.data.residuals.take(outcomes, 1).T
            sums = self.equations.gather(np.hstack([units.x, start.T])[None])
        if self.links_units and not isinstance(units, CrossedUnits):
            residuals = start.reshape(count, -1, start.shape[1])  # (roots, outcomes of each, rows)
            columns = np.concatenate([np.broadcast_to(x, (count, *x.shape)), residuals], axis=1)
            whitened = self.whiten(columns, root, sums)
            cross = units.rows.weighted_sums(whitened[:, :p], whitened[:, p:].reshape(start.shape))
            return ClusterMoments(cross, (WhitenedRows(whitened[:, :p, None], units.rows),))
        fitted = self.equations.spread(self.equations.factorise(root).solve(sums))
        weighted, weighted_start = x - fitted[:, :p], start - fitted[:, p:].reshape(start.shape)
        if isinstance(units, CrossedUnits):
            return LinkedMoments(
                units,
                start,
                weighted,
                self._whitened_x(x, root, _pair([side[..., :p] for side in sums])),
                memo,
                crossing=self.crossing,
                root=root,
                weighted_start=weighted_start,
                whiten=self.whiten,
            )
        grams = Grams(units.rows.crossprod(units.x, transpose(weighted)))
        return ClusterMoments(units.rows.weighted_sums(x[None], weighted_start), (grams,))

    def _whitened_x(self, x: Array, root: Array, sums: Pair) -> Array:
        """A pooled root serves every block of outcomes, so its result is kept."""
        known, whitened = self._last_whitened
        if known is not root:
            whitened = self.whiten(x[None], root, sums)
            if len(root) == 1:
                self._last_whitened = root, whitened
        return whitened

    def whiten(self, columns: Array, root: Array, sums: Pair | None = None) -> Array:
        """Multiply (fits or 1, k, rows), whose Z' `sums` may be known, by the symmetric V^-1/2."""
        scale, effects = self.inverse_root_effects(
            sums or self.equations.gather(transpose(columns)), root
        )
        return np.asarray(scale[:, None, None] * columns - self.equations.spread(effects))

    def effects(self, outcome: int, root: Array, step: Array) -> Array:
        by_column = self._solve(np.array([outcome]), root[None])[1]
        places = self.equations.placements
        effects = np.zeros((max(len(place.places) for place in places), len(root)))
        for place in places:
            slots = (place.view(by_column) @ np.append(-step, 1)).reshape(-1, len(place.columns))
            effects[: len(place.places), place.columns] = slots[place.places]
        return effects

    def totals(self, outcomes: Array, root: Array) -> Array:
        return self._solve(outcomes, root)[2]

    def _solve(self, outcomes: Array, root: Array) -> tuple[Pair, Pair, Array]:
        """For [x, residual], give Z' times them, their predicted effects, and x'W times them."""
        sums, gram = self._products(outcomes)
        effects = self.equations.factorise(root).solve(sums)
        return sums, effects, (gram - pair_inner(sums, effects))[:, :-1]

    def condition(self, root: Array) -> Array:
        """Bound each fit's largest eigenvalue of V."""
        variances = (root**2).sum(axis=2)
        largest = sum(
            size * variances[:, columns].sum(axis=1) for size, columns in self._largest_sums
        )
        return 1 + np.asarray(largest)

    def inverse_root_effects(self, sums: Pair, root: Array) -> tuple[Array, Pair]:
        """Write the symmetric V^-1/2 times some columns as scale * columns - Z effects.

        `sums` is Z' columns. This uses V + t I = (1 + t) (I + Z S Z' / (1 + t)).
        """
        shifts, weights = inverse_root_rule(self.condition(root))
        weights = weights / (1 + shifts)
        effects = (np.zeros_like(sums[0]), np.zeros_like(sums[1]))
        for shift, weight in zip(shifts, weights, strict=True):
            solved = self.equations.factorise(root / np.sqrt(1 + shift)[:, None, None]).solve(sums)
            for total, part in zip(effects, solved, strict=True):
                total += weight[:, None, None, None] * part
        return weights.sum(axis=0), effects


def _pair(sides: list[Array]) -> Pair:
    return sides[0], sides[1]


def pair_inner(left: Pair, right: Pair) -> Array:
    """Form left'right over all the random effects: (fits, a, b)."""
    return (transpose(left[0]) @ right[0] + transpose(left[1]) @ right[1]).sum(axis=1)


def _level_sums(
    factorised: Factorisation, scores: Pair, weights: Array
) -> tuple[Array, Array, Array]:
    """Give the sums that `derivatives` needs, never forming the first factor's block of Z'WZ."""
    equations, e2, schur = factorised.equations, factorised.e2, factorised.schur
    places, (count, width) = equations.placements, weights.shape
    q = sum(len(place.columns) for place in places)
    information, pairs = np.zeros((count, q, q)), np.zeros((count, q, q, q, q))
    products = np.zeros((count, width, q, width, q))
    fits, columns = np.arange(count), np.arange(width)
    for place in places:
        by_level = place.view(scores).reshape(count, -1, len(place.columns) * width)
        sums = (transpose(by_level) @ by_level).reshape(count, -1, width, len(place.columns), width)
        products[np.ix_(fits, columns, place.columns, columns, place.columns)] = sums.transpose(
            0, 2, 1, 4, 3
        )

    linked = equations.a12 - equations.by_level(equations.a11, factorised.coupling)
    shrunk = linked @ e2
    # The columns of Z'WZ, and of its partner in `pairs`, that belong to the other factors.
    k = (linked - shrunk @ schur, schur - schur @ e2 @ schur)
    doubled = 2 * transpose(scores[1] * weights[:, None, None])
    partner = _pair([side @ doubled - block for side, block in zip(scores, k, strict=True)])
    for row, column in product(places, places[1:]):
        left, right = (
            row.view(matrix)[..., column.span]
            .reshape(count, -1, len(row.columns), column.slots, len(column.columns))
            .transpose(0, 2, 4, 1, 3)
            for matrix in (k, partner)
        )
        shape = (*left.shape[:3], -1)
        sums = pair_sums(left.reshape(shape), right.reshape(shape))
        a, c = row.columns, column.columns
        pairs[np.ix_(fits, a, a, c, c)] = sums
        pairs[np.ix_(fits, c, c, a, a)] = sums.transpose(0, 3, 4, 1, 2)
        if row is column:
            by_part = left.reshape(*left.shape[:3], -1, row.slots, row.slots)
            information[np.ix_(fits, a, a)] = np.einsum("fabcll->fab", by_part)

    a = places[0].columns
    first = _first_factor_sums(factorised, linked, shrunk, scores[0], weights)
    information[np.ix_(fits, a, a)], pairs[np.ix_(fits, a, a, a, a)] = first
    return information, products, pairs


def _first_factor_sums(
    factorised: Factorisation, linked: Array, shrunk: Array, scores: Array, weights: Array
) -> tuple[Array, Array]:
    """The first factor's block of Z'WZ is block diagonal, `alone`, less `shrunk @ linked'`."""
    a11 = factorised.equations.a11
    count, (n_parts, slots, q) = len(weights), a11.shape[:3]
    weighted = scores * weights[:, None, None]

    def within_levels(left: Array, right: Array) -> Array:
        shape = (count, n_parts * slots, q, left.shape[-1])
        return np.einsum("flak,flbk->fabl", left.reshape(shape), right.reshape(shape))

    def over_levels(left: Array, right: Array) -> Array:
        """Sum left[a, i] right[b, j] over a part's levels: (fits, a, b, parts, i, j)."""
        i, j = left.shape[-1], right.shape[-1]
        sums = transpose(left.reshape(count, n_parts, slots, q * i)) @ right.reshape(
            count, n_parts, slots, q * j
        )
        return sums.reshape(count, n_parts, q, i, q, j).transpose(0, 2, 4, 1, 3, 5)

    def inner(left: Array, right: Array) -> Array:
        shape = (count, q * q, left[0, 0, 0].size)
        return (left.reshape(shape) @ transpose(right.reshape(shape))).reshape(count, q, q, q, q)

    alone = np.moveaxis((a11 - a11 @ factorised.e1 @ a11).reshape(count, -1, q, q), 1, 3)
    through_others = within_levels(shrunk, linked)
    pairs = pair_sums(alone, 2 * (within_levels(weighted, scores) + through_others) - alone)
    if slots <= linked.shape[-1] // 2:  # the pairs of levels are then the smaller array
        through = (shrunk @ transpose(linked)).reshape(count, n_parts, slots, q, slots, q)
        through = through.transpose(0, 3, 5, 1, 2, 4).reshape(count, q, q, -1)
        pairs -= pair_sums(through, through)
    else:
        square = over_levels(shrunk, linked)
        pairs -= inner(square, transpose(square))
    pairs -= 2 * inner(over_levels(shrunk, weighted), over_levels(linked, scores))
    return (alone - through_others).sum(axis=3), pairs
