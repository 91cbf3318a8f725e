"""Random effects on nested or crossed factors, batched over fits, with average information."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, constant_within, transpose
from .blocked import Equations, Factorisation, Pair
from .moments import Fits, Moments
from .profile import Objective, Point, profiled_criterion, whitener
from .reduction import Reduced
from .roots import inverse_root_rule


class SeveralFactors:
    """`factors` holds, for each, the level of every reduced row and its columns of z."""

    largest_root = 3e4

    def __init__(self, data: Reduced, factors: Sequence[tuple[Array, Array]]) -> None:
        self.data = data
        self.equations = Equations(data.z, factors)
        self.links_units = not all(constant_within(data.units.codes, codes) for codes, _ in factors)
        # Bounds the largest eigenvalue of Z S Z', as a multiple of the trace of each factor's S.
        self.largest_sums = [
            (np.bincount(codes, (data.z[:, columns] ** 2).sum(axis=1)).max(), columns)
            for codes, columns in factors
        ]
        p = data.x.shape[1]
        self.cost = 6 * self.equations.size + 4 * len(data.x) * (p + 1) + data.units.count * p * p

    def objective(self, fits: Fits, reml: bool) -> Objective:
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

            expected, observed = np.zeros(root.shape), np.zeros(root.shape)
            moves = _pair([np.empty((*side.shape[:3], directions.shape[1])) for side in sums])
            for place, information in zip(
                equations.placements, factorised.information(), strict=True
            ):
                own, at = place.view(scores), (slice(None), place.columns[:, None], place.columns)
                products = np.einsum("fclax,fclbx->fxab", own, own)
                expected[at] = information - reml * products[:, :-1].sum(axis=1)
                observed[at] = df[:, None, None] * products[:, -1]
                along = place.covariance_root(directions).transpose(0, 3, 2, 1)
                move = own[..., -1].reshape(len(index), -1, len(place.columns)) @ along.reshape(
                    *along.shape[:2], -1
                )
                target = moves[place.side][:, :, place.span]
                target[...] = move.reshape(target.shape)

            pushed, shifts = equations.multiply(moves), _inner(scores, moves)
            curvature = _inner(moves, pushed) - _inner(pushed, factorised.solve(pushed))
            curvature = df[:, None, None] * (curvature - transpose(shifts) @ shifts)
            value = profiled_criterion(determinants, squares, df)
            return Point(value, squares / df, expected, observed, curvature)

        return evaluate

    def moments(self, outcomes: Array, root: Array) -> Moments:
        columns = self.data.columns(outcomes)
        sums = self.equations.gather(columns)
        if self.links_units:
            left = right = self._inverse_root_times(columns, sums, root)
        else:
            left = columns
            right = columns - self.equations.spread(Factorisation(self.equations, root).solve(sums))
        products = self.data.units.crossprod(left[..., :-1], right)
        return Moments(products[..., :-1], products[..., -1])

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
