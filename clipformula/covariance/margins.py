"""What flipping two factors needs where W links their levels.

Rows times V^-1/2 will not do here. For a predictor that varies between items they inflate any
subject slope that the working model lacks, and all power is lost. So the score keeps the weights
W x, and each factor's residuals are cleared of the other's predicted effects instead. Arrays keep
the rows on their last axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Groups, combine_codes, transpose, value_by_code
from ..threads import cached_property


@dataclass(frozen=True)
class CrossingEffects:
    """Random effects that cross a flipped factor, whose level on each row is in `flipped`.

    `z` (q, rows) holds their columns, which are `columns` of all the random effects' own.
    """

    levels: Groups
    z: Array
    columns: Array
    flipped: Array

    def covariance(self, root: Array) -> Array:
        """Give their relative covariance S as (fits, q, q)."""
        return np.asarray(root[:, self.columns] @ transpose(root[:, self.columns]))

    def predict(self, weighted: Array, root: Array, groups: Groups) -> Array:
        """Give S Z' W r over each group's rows, from W r (fits, rows): (fits, q, groups)."""
        return np.asarray(self.covariance(root) @ groups.sum_last(self.z * weighted[:, None]))

    def fitted(self, weighted: Array, root: Array) -> Array:
        """Give each row's predicted value, from all rows: (fits, rows)."""
        return self._on_rows(self.predict(weighted, root, self.levels), self.levels)

    def fitted_from_others(self, weighted: Array, root: Array) -> Array:
        """The same, from the rows outside each row's own flipped level, by the deletion formula."""
        pairs, owner, others = self._pairs
        signal, own = self._signal(root, others), self.predict(weighted, root, pairs)
        own = transpose(_shrink(signal, transpose(own)[..., None])[..., 0])
        return self._on_rows(self.predict(weighted, root, self.levels).take(owner, 2) - own, pairs)

    def n_parameters(self, root: Array) -> Array:
        """Give the effective number of parameters in the predictions: (fits,)."""
        signal = self._signal(root, self._gram(self.levels))
        return np.einsum("flqq->f", _shrink(signal, signal))

    def _signal(self, root: Array, gram: Array) -> Array:
        """Give S times each (groups, q, q): (fits, groups, q, q)."""
        s = self.covariance(root)[:, None]
        return np.asarray(s * gram if len(self.z) == 1 else s @ gram)

    def _gram(self, groups: Groups) -> Array:
        return np.moveaxis(groups.sum_last(self.z * self.z[:, None]), 2, 0)

    @cached_property
    def _pairs(self) -> tuple[Groups, Array, Array]:
        """Group the rows by own and flipped level together.

        Each pair's own level follows, and that level's Z'Z outside the pair.
        """
        pairs = Groups(combine_codes(self.levels.codes, self.flipped))
        owner = value_by_code(self.levels.codes, pairs.codes)
        return pairs, owner, self._gram(self.levels)[owner] - self._gram(pairs)

    def _on_rows(self, effects: Array, groups: Groups) -> Array:
        return np.einsum("qn,fqn->fn", self.z, effects.take(groups.codes, 2))


def _shrink(signal: Array, values: Array) -> Array:
    """Give (I + signal)^-1 values."""
    if signal.shape[-1] == 1:
        return values / (1 + signal)
    return np.linalg.solve(np.eye(signal.shape[-1]) + signal, values)


@dataclass(frozen=True)
class TwoWayRows:
    """The rows of `x` (p, rows), grouped by `cells` and by each flipped factor's `levels`.

    `crossing` lists, for each flipped factor, the effects that cross it.
    """

    x: Array
    cells: Groups
    levels: Sequence[Groups]
    crossing: Sequence[Sequence[CrossingEffects]]

    @cached_property
    def _own_designs(self) -> list[tuple[sparse.csr_array, Array]]:
        """For each factor: x with columns of its own for every level, and each level's (x'x)^+."""
        p, n = self.x.shape
        designs = []
        for own in self.levels:
            columns = (own.codes[:, None] * p + np.arange(p)).ravel()
            entries = self.x.T.ravel(), columns, p * np.arange(n + 1)
            inverse = own_inverse(own.crossprod(self.x.T, self.x.T))
            designs.append((sparse.csr_array(entries, (n, own.count * p)), inverse))
        return designs

    def left_by_own_fits(self, residual: Array) -> Array:
        """Fit (fits, rows) within each factor's levels in turn, in both orders: (2, fits, rows)."""
        left = np.array([residual.T, residual.T], order="C")
        for own, designs in zip(left, (self._own_designs, self._own_designs[::-1]), strict=True):
            for x, inverse in designs:
                coefficients = inverse @ (x.T @ own).reshape(*inverse.shape[:2], -1)
                own -= x @ coefficients.reshape(-1, len(residual))
        return transpose(left)


def own_inverse(grams: Array) -> Array:
    """Invert each level's x'x, which is singular where a predictor is constant within it."""
    return np.linalg.pinv(grams, 1e-9, hermitian=True)


@dataclass(frozen=True)
class RowSums:
    """What the sandwich takes from Margins and from the cells, for one tested column b.

    By each factor's levels, `grams` (fits, levels, p, p) is G_l, and `pulls` (fits, levels, p) is
    `held_out` before its centring. `information` (fits, cells) is b' G_c b, and `overlaps`
    (fits, p, p) sums (G_c b) (G_c b)'. `squares` (3, fits) sums the cells' squared (W b)' r, for
    the held-out residual and for both orders of the own fits.
    """

    grams: list[Array]
    pulls: list[Array]
    information: Array
    overlaps: Array
    squares: Array


@dataclass(frozen=True)
class Margins:
    """Sums of (W x)' times residuals, each computed on demand.

    `start` (fits, rows) is the residual that `step` (fits, p) leads from, to the full model's
    estimate. `weighted` and `whitened` (fits, p + 1, rows) are W and V^-1/2 times [x, start].
    """

    rows: TwoWayRows
    start: Array
    step: Array
    weighted: Array
    whitened: Array
    root: Array

    def take(self, fits: slice) -> Margins:
        arrays = (self.start, self.step, self.weighted, self.whitened, self.root)
        return Margins(self.rows, *(array[fits] for array in arrays))

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """The full model's residual r, and W r."""
        fitted = (self.step[:, None] @ self.weighted[:, :-1])[:, 0]
        return self.start - self.step @ self.rows.x, self.weighted[:, -1] - fitted

    def by_cell(self, tested: Array, residuals: Sequence[Array]) -> list[Array]:
        """Sum (W b)' times each (fits, rows) by cell: (fits, cells, K)."""
        weights = transpose(tested) @ self.weighted[:, :-1]
        return [transpose(self.rows.cells.sum_last(weights * own[:, None])) for own in residuals]

    def _by_level(self, side: int, residual: Array) -> Array:
        return transpose(self.rows.levels[side].sum_last(self.weighted[:, :-1] * residual[:, None]))

    @cached_property
    def cleared(self) -> list[Array]:
        """By each factor's levels (fits, levels, p), with r less the effects that cross them."""
        residual, weighted = self._residuals
        return [
            self._by_level(side, residual - sum(e.fitted(weighted, self.root) for e in effects))
            for side, effects in enumerate(self.rows.crossing)
        ]

    @cached_property
    def held_out(self) -> tuple[list[Array], Array]:
        """The same, centred, with no level helping to predict what is taken from it.

        The residual (fits, rows) less the effects of both factors follows.
        """
        (residual, weighted), sums = self._residuals, []
        x, less_both = self.whitened[:, :-1], residual
        for side, effects in enumerate(self.rows.crossing):
            fitted = sum(e.fitted_from_others(weighted, self.root) for e in effects)
            own, less_both = self._by_level(side, residual - fitted), less_both - fitted
            # Clearing leaves the total near 0, not at it; each level gives back G_l G^-1 of it.
            excess = np.linalg.solve(x @ transpose(x), own.sum(axis=1)[:, :, None])
            sums.append(
                own - transpose(self.rows.levels[side].sum_last(x * (transpose(excess) @ x)))
            )
        return sums, less_both

    @cached_property
    def leverage(self) -> Array:
        """The mean share of a cell's own value in what `cleared` takes from it: (2, fits)."""
        counts = np.zeros((2, len(self.root)))
        for side, effects in enumerate(self.rows.crossing):
            counts[side] = sum(e.n_parameters(self.root) for e in effects)
        return counts / self.rows.cells.count
