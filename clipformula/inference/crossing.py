"""Two crossed factors: what both scores need to turn sums by cell into sums by level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Groups, transpose
from ..covariance.margins import Margins, own_inverse
from ..covariance.moments import Moments, PendingCells
from ..threads import cached_property
from .scores import Scores, gls_step

NOTHING_LEFT = 1e-6


@dataclass(frozen=True)
class Crossing:
    """Groups the cells by each of the two factors."""

    factors: tuple[Groups, Groups]

    def margins(self, values: Array) -> list[Array]:
        """Sum (fits, cells, ...) by each factor."""
        return [factor.sum_per_fit(values) for factor in self.factors]

    @property
    def sides(self) -> tuple[slice, slice]:
        """Where each factor's levels lie among the flipped clusters."""
        return slice(self.factors[0].count), slice(self.factors[0].count, None)

    def nesting(
        self, information: Array, margins: list[Array] | None = None
    ) -> tuple[Array, Array]:
        """Measure, from each cell's share (fits, cells) of the information, how nested they are.

        The first result (2, fits) is how far each factor lies within the other: 0 if its levels
        all spread alike, and 1 if each has a single cell. The second (fits,) is how far the cells'
        shares are from the products of their margins, on the same scale. Those `margins` may be
        given.
        """
        margins = margins or self.margins(information)
        first, second = (own.T[f.codes] for own, f in zip(margins, self.factors, strict=True))
        cells, *sides = (np.einsum("fc,fc->f", each, each) for each in (information, *margins))
        # Squared distances from the products, over all cells, the empty ones included.
        shared = sides[0] * sides[1] - 2 * np.einsum("cf,cf,fc->f", first, second, information)
        if_nested = np.maximum(np.array(sides) + shared, 1e-12 * cells)
        nested = np.clip((cells + shared) / if_nested, 0, 1)
        return nested, np.clip(np.maximum(1 + shared / cells, nested.max(axis=0)), 0, 1)


class OwnFits:
    """Each subject fitted by least squares, then each item to what is left, and the reverse."""

    def __init__(self, crossing: Crossing, plain: Callable[[], Moments]) -> None:
        """`plain` gives the moments under independence."""
        self.crossing, self.plain = crossing, plain
        self._left: Array | None = None
        self._cells_left: tuple[Moments, list[Array]] | None = None

    @cached_property
    def coefficients(self) -> list[Array]:
        """For both orders, the coefficients (fits, cells, p) that apply in each cell."""
        plain, factors = self.plain(), self.crossing.factors
        inverses = list(map(own_inverse, self.crossing.margins(plain.gram)))
        orders = []
        for order in ((0, 1), (1, 0)):
            coefficients = np.zeros_like(plain.cross)
            for side in order:
                rest = factors[side].sum_per_fit(less_fit(plain.gram, plain.cross, coefficients))
                own = (inverses[side] @ rest[..., None])[..., 0]
                coefficients += _fits_first(_fits_last(own).take(factors[side].codes, 0))
            orders.append(coefficients)
        return orders

    def noise(self, moments: Moments, tested: Array) -> Array:
        """Give V_0 (fits, K, K), the cells' sum of squares after the own fits.

        Without those fits it would hold effects that the margins have lost to the fixed effects,
        and subtracting it would understate the variance.
        """
        if moments.margins is None:
            cells = [along(own, tested) for own in self.cells_left(moments)[:2]]
        else:
            cells = moments.margins.by_cell(tested, list(self.left(moments.margins)))
        return (squares(cells[0]) + squares(cells[1])) / 2

    def cells_left(self, moments: Moments) -> list[Array]:
        """Give X' W r (fits, cells, p) after both orders of own fits, and after the full model.

        Those of the latest moments are kept: under independence all hypotheses share them.
        """
        if self._cells_left is None or self._cells_left[0] is not moments:
            fits = [*self.coefficients, gls_step(moments)[:, None]]
            self._cells_left = moments, [less_fit(moments.gram, moments.cross, f) for f in fits]
        return self._cells_left[1]

    def left(self, fits: Margins | PendingCells) -> Array:
        """Give what the own fits leave (2, fits, rows); it is the same under every null."""
        if self._left is None:
            self._left = fits.rows.left_by_own_fits(fits.start)
        return self._left


def less_fit(gram: Array, cross: Array, coefficients: Array) -> Array:
    """Give h - G coefficients, for each fit and cell or level."""
    if len(gram) == 1 < len(cross):
        return cross - _fits_first(gram[0] @ np.ascontiguousarray(_fits_last(coefficients)))
    rest = cross - gram[..., 0] * coefficients[..., :1]
    for column in range(1, gram.shape[-1]):  # several times as fast as einsum on these shapes
        rest -= gram[..., column] * coefficients[..., column, None]
    return rest


def along(vectors: Array, tested: Array) -> Array:
    """Measure (fits, cells, p) along the tested columns (fits or 1, p, K)."""
    if len(tested) == 1 < len(vectors):
        return _fits_first(tested[0].T @ _fits_last(vectors))
    return np.asarray(vectors @ tested)


def _fits_last(values: Array) -> Array:
    """Fits that share their weights are stored so, and then a cell needs a single product."""
    return np.moveaxis(values, 0, -1)


def _fits_first(values: Array) -> Array:
    return np.moveaxis(values, -1, 0)


def squares(contributions: Array) -> Array:
    """Sum the outer products of (fits, levels, K): (fits, K, K)."""
    return transpose(contributions) @ contributions


def fitting_loss(information: Array, leak: Array) -> Array:
    """Give L_f (fits, 1, 1): the share of a variance that the fixed effects take from residuals."""
    total = sum(np.einsum("fjab,fjab->f", own, own) for own in (information, leak))
    return np.asarray(total)[:, None, None] / information.shape[2]


@dataclass(frozen=True)
class CommonAxes:
    """Axes on which V_1 + V_2 is I and V_1 is diagonal, so that each can be treated as if K = 1.

    `forth` and `back` are (fits, K, K), and `first` (fits, 1, K) is that diagonal.
    """

    forth: Array
    back: Array
    first: Array

    @classmethod
    def of(cls, first: Array, second: Array) -> CommonAxes:
        size = np.trace(first + second, axis1=1, axis2=2)[:, None, None]
        ridge = np.maximum(1e-14 * size, 1e-300) * np.eye(first.shape[1])
        root = np.linalg.cholesky(first + second + 2 * ridge)
        inverse = np.linalg.inv(root)
        share, turn = np.linalg.eigh(inverse @ (first + ridge) @ transpose(inverse))
        return cls(transpose(inverse) @ turn, transpose(root @ turn), np.clip(share, 0, 1)[:, None])

    def diagonal(self, variance: Array) -> Array:
        """Give a variance (fits, K, K) along each axis: (fits, 1, K)."""
        return (self.forth * (variance @ self.forth)).sum(axis=1, keepdims=True)

    def scaling(self, factors: Array) -> Array:
        """Give the matrix that multiplies row vectors by `factors` (fits, 1, K) along the axes."""
        return self.forth * factors @ self.back

    def trace(self, diagonal: Array) -> Array:
        """Give the trace (fits,), in the columns' own units, of a variance along the axes."""
        return np.asarray((diagonal[:, 0] * np.square(self.back).sum(axis=2)).sum(axis=1))


@dataclass(frozen=True)
class Pooled:
    """Scores by level of both factors, and their `variance` (fits,).

    The variance is NaN where the fixed effects leave a factor no residuals to show its own.
    """

    scores: Scores
    variance: Array
