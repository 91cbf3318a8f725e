"""Random effects on nested or crossed factors, batched over fits."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from ...arrays import Array, Groups, constant_within, transpose, whitener
from ..inverse_root import inverse_root_rule
from ..margins import CrossingEffects, Margins
from ..moments import MeanModels, Moments, profiled_criterion
from ..reduction import Reduced
from .blocked import Equations, Factorisation, Pair
from .profile import Objective, Point, column_weights, derivatives, pair_sums


class SeveralFactors:
    """`factors` holds, for each, the level of every reduced row and its columns of z.

    `flipped` holds the rows' levels of the two flipped factors, or nothing if one is flipped.
    """

    largest_root = 3e4

    def __init__(
        self, data: Reduced, factors: Sequence[tuple[Array, Array]], flipped: Sequence[Array]
    ) -> None:
        self.data = data
        self.crossing = [
            [
                CrossingEffects(Groups(codes), data.z[:, columns], columns, own)
                for codes, columns in factors
                if not constant_within(own, codes)
            ]
            for own in flipped
        ]
        self.equations = Equations(data.z, factors)
        self.links_units = not all(constant_within(data.units.codes, codes) for codes, _ in factors)
        # Bounds the largest eigenvalue of Z S Z', as a multiple of the trace of each factor's S.
        self.largest_sums = [
            (np.bincount(codes, (data.z[:, columns] ** 2).sum(axis=1)).max(), columns)
            for codes, columns in factors
        ]
        p = data.x.shape[1]
        self.cost = (
            6 * self.equations.size
            + 4 * len(data.x) * (p + 1)
            + data.units.count * p * p * (1 + 2 * len(flipped))
        )

    def objective(self, fits: MeanModels, reml: bool) -> Objective:
        equations = self.equations
        columns = self.data.columns(fits.outcomes) @ fits.mixing
        all_sums = equations.gather(columns)
        plain_gram = transpose(columns) @ columns + fits.padding
        plain_gram[:, -1, -1] += self.data.leftover[:, fits.outcomes].sum(axis=0)
        all_df = self.data.n_obs - reml * fits.n_free

        def evaluate(index: Array, root: Array, directions: Array) -> Point:
            df, sums = all_df[index], (all_sums[0][index], all_sums[1][index])
            factorised = Factorisation(equations, root)
            effects = factorised.solve(sums)
            inverse, log_pivots = whitener(plain_gram[index] - _inner(sums, effects))
            squares = np.exp(log_pivots[:, -1])
            determinants = factorised.log_determinant + reml * log_pivots[:, :-1].sum(axis=1)
            explained = equations.multiply(effects)
            scores = _pair(
                [
                    (s - e) @ transpose(inverse)[:, None]
                    for s, e in zip(sums, explained, strict=True)
                ]
            )

            weights = column_weights(df, inverse.shape[1], reml)
            slopes = derivatives(*_level_sums(factorised, scores, weights), weights, directions)
            return Point(profiled_criterion(determinants, squares, df), squares / df, *slopes)

        return evaluate

    def moments(self, outcomes: Array, root: Array) -> Moments:
        columns = self.data.columns(outcomes)
        sums = self.equations.gather(columns)
        weighted = columns - self.equations.spread(Factorisation(self.equations, root).solve(sums))
        left, right = columns, weighted
        if self.links_units:
            left = right = self._inverse_root_times(columns, sums, root)
        products = self.data.units.crossprod(left[..., :-1], right)
        margins = None
        if self.crossing:
            margins = Margins(self.data.units, self.crossing, columns, weighted, root)
        return Moments(products[..., :-1], products[..., -1], margins=margins)

    def totals(self, outcomes: Array, root: Array) -> Array:
        columns = self.data.columns(outcomes)
        sums = self.equations.gather(columns)
        explained = _inner(sums, Factorisation(self.equations, root).solve(sums))
        return np.asarray(transpose(columns) @ columns - explained)[:, :-1]

    def _inverse_root_times(self, columns: Array, sums: Pair, root: Array) -> Array:
        """Apply the symmetric V^-1/2, using V + t I = (1 + t) (I + Z S Z' / (1 + t))."""
        variances = (root**2).sum(axis=2)
        largest = sum(size * variances[:, own].sum(axis=1) for size, own in self.largest_sums)
        shifts, weights = inverse_root_rule(1 + np.asarray(largest))
        weights = weights / (1 + shifts)
        effects = (np.zeros_like(sums[0]), np.zeros_like(sums[1]))
        for shift, weight in zip(shifts, weights, strict=True):
            solved = Factorisation(self.equations, root / np.sqrt(1 + shift)[:, None, None]).solve(
                sums
            )
            for total, part in zip(effects, solved, strict=True):
                total += weight[:, None, None, None] * part
        return weights.sum(axis=0)[:, None, None] * columns - self.equations.spread(effects)


def _pair(sides: list[Array]) -> Pair:
    return sides[0], sides[1]


def _inner(left: Pair, right: Pair) -> Array:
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
        own = place.view(scores).reshape(count, -1, len(place.columns) * width)
        sums = (transpose(own) @ own).reshape(count, -1, width, len(place.columns), width)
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
    square = over_levels(shrunk, linked)
    pairs -= inner(square, transpose(square))
    pairs -= 2 * inner(over_levels(shrunk, weighted), over_levels(linked, scores))
    return (alone - through_others).sum(axis=3), pairs
