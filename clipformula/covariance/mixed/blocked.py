"""The random-effects equations of nested or crossed factors, solved by blocks.

The factor with most columns has a block-diagonal cross-product and is eliminated level by level.
The other factors' columns form one dense system per connected part of the design: a small one
per school when classes are nested, a single one when subjects and items are crossed. Vectors of
random effects are pairs: (fits, parts, levels * q, k) for the first, (fits, parts, width, k) for
the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...errors import ClipError
from ...tools.arrays import Array, times_each, transpose, whitener
from ...tools.caching import cached_property
from ...tools.limits import MAX_ARRAY_ENTRIES
from ...tools.small_blocks import shrinkers

Pair = tuple[Array, Array]


@dataclass(frozen=True)
class Placement:
    """A factor's `columns` in z, and the `span` of its `slots` levels in one side of a pair.

    `places` gives each level its slot, counting through all the parts.
    """

    columns: Array
    side: int
    span: slice
    slots: int
    places: Array

    def view(self, pair: Pair) -> Array:
        """Pick the factor's entries: (fits, parts, levels, q, k)."""
        entries = pair[self.side][:, :, self.span]
        return entries.reshape(*entries.shape[:2], self.slots, len(self.columns), entries.shape[-1])

    def covariance_root(self, root: Array) -> Array:
        return root[..., self.columns[:, None], self.columns]


def largest_first(factors: Sequence[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    return sorted(factors, key=lambda factor: -(factor[0].max() + 1) * len(factor[1]))


def dense_work(factors: Sequence[tuple[Array, Array]]) -> float:
    """Give about the number of multiplications in one dense factorisation."""
    factors = largest_first(factors)
    parts = connected_parts(factors)
    widths = [np.bincount(part).max() * len(f[1]) for part, f in zip(parts, factors, strict=True)]
    return float(parts[0].max() + 1) * sum(widths) * sum(widths[1:]) ** 2


class Equations:
    """The sparse Z and its cross-products. `factors` holds each one's codes and columns of z.

    Subclasses keep the products that link the factors in other forms, and factorise those.
    """

    splits_into_parts = True

    def __init__(self, z: Array, factors: Sequence[tuple[Array, Array]]) -> None:
        factors = largest_first(factors)
        parts = (
            connected_parts(factors)
            if self.splits_into_parts
            else [np.zeros(codes.max() + 1, int) for codes, _ in factors]
        )
        self.n_parts = int(parts[0].max()) + 1
        self.placements: list[Placement] = []
        widths = [0, 0]
        positions: list[tuple[Array, Array]] = []
        for (codes, columns), part in zip(factors, parts, strict=True):
            side, slot = min(len(positions), 1), _rank_within(part)
            slots = int(slot.max()) + 1
            span = slice(widths[side], widths[side] + slots * len(columns))
            self.placements.append(Placement(columns, side, span, slots, part * slots + slot))
            local = span.start + slot[codes, None] * len(columns) + np.arange(len(columns))
            positions.append((part[codes, None], local))
            widths[side] = span.stop
        self.widths = widths
        if self.peak_entries > MAX_ARRAY_ENTRIES:
            raise ClipError(
                f"The crossed random effects are too many to fit ({widths[0]:,} by {widths[1]:,}). "
                'Use fewer slopes, or working="independence": the test stays valid.'
            )
        first, *others = (
            part * widths[placement.side] + local
            for placement, (part, local) in zip(self.placements, positions, strict=True)
        )
        self._indices = first, np.hstack([first[:, :0], *others])  # of each row's entries in Z
        self.fill(z)

    def fill(self, z: Array) -> None:
        """Form Z and its cross-products from each row's values."""
        self.z = [self._side(side, z) for side in (0, 1)]
        vars(self).pop("whole_z", None)
        first, q = self.placements[0], len(self.placements[0].columns)
        self.a11 = self._fold(0, 0, q).reshape(self.n_parts, first.slots, q, q)
        self.a12, self.a22 = (self._link(side) for side in (0, 1))

    def _side(self, side: int, z: Array) -> sparse.csr_array:
        columns = [c for place in self.placements if place.side == side for c in place.columns]
        entries = (
            z[:, columns].ravel(),
            self._indices[side].ravel(),
            len(columns) * np.arange(len(z) + 1),
        )
        return sparse.csr_array(entries, (len(z), self.n_parts * self.widths[side]))

    @cached_property
    def whole_z(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.hstack(self.z))

    @property
    def size(self) -> int:
        """About the number of floats in one factorisation."""
        return self.n_parts * sum(self.widths) * (self.widths[1] + len(self.placements[0].columns))

    @property
    def peak_entries(self) -> int:
        return 6 * self.size

    def _link(self, side: int) -> Any:
        return self._fold(side, 1, self.widths[1])

    def _fold(self, left: int, right: int, width: int) -> Array:
        """Store a block-diagonal cross-product with its blocks one above the other."""
        rows, columns = self._indices[left], self._indices[right] % max(width, 1)
        values, others = (self.z[side].data.reshape(len(rows), -1) for side in (left, right))
        folded = np.zeros(self.n_parts * self.widths[left] * width)
        for row, value in zip(rows.T, values.T, strict=True):
            places, products = width * row[:, None] + columns, value[:, None] * others
            folded += np.bincount(places.ravel(), products.ravel(), len(folded))
        return folded.reshape(self.n_parts, self.widths[left], width)

    def gather(self, rows: Array) -> Pair:
        """Form Z' rows, for rows (fits, n, k)."""
        count, n, k = rows.shape
        flat = np.moveaxis(rows, 0, 1).reshape(n, count * k)
        first, others = (
            np.ascontiguousarray(
                np.moveaxis((z.T @ flat).reshape(self.n_parts, width, count, k), 2, 0)
            )
            for z, width in zip(self.z, self.widths, strict=True)
        )
        return first, others

    def spread(self, effects: Pair) -> Array:
        """Form Z effects: (fits, k, n)."""
        count, k = len(effects[0]), effects[0].shape[-1]
        flat = np.hstack([np.moveaxis(side, 3, 1).reshape(count * k, -1) for side in effects])
        if count == 1:  # rows come first in memory, as the sums over a shared root want them
            return np.asarray(self.whole_z @ flat.T).T[None]
        return times_each(self.whole_z, flat).reshape(count, k, -1)

    def by_level(self, blocks: Array, first: Array) -> Array:
        """Multiply the first side of a pair by one (q, q) block per level."""
        shaped = first.reshape(*first.shape[:-2], *self.a11.shape[1:3], first.shape[-1])
        product = blocks * shaped if blocks.shape[-1] == 1 else blocks @ shaped
        return product.reshape(*product.shape[:-3], *first.shape[-2:])

    def multiply(self, effects: Pair) -> Pair:
        """Form Z'Z effects."""
        first, others = effects
        return (
            self.by_level(self.a11, first) + self.a12 @ others,
            transpose(self.a12) @ first + self.a22 @ others,
        )

    def factorise(self, root: Array) -> Any:
        return Factorisation(self, root)


class Factorisation:
    """For V = I + Z S Z' with S = root root': log|V|, and V^-1 = I - Z E Z' through `solve`."""

    def __init__(self, equations: Equations, root: Array) -> None:
        self.equations = equations
        first, *others = equations.placements
        self.e1, self.log_first = level_shrinkers(first.covariance_root(root), equations.a11)
        self.coupling = equations.by_level(self.e1, equations.a12)
        self.schur = equations.a22 - transpose(equations.a12) @ self.coupling
        expanded = np.zeros((len(root), 1, *equations.a22.shape[1:]))
        for placement in others:
            index = np.arange(placement.span.start, placement.span.stop).reshape(
                placement.slots, -1
            )
            expanded[:, 0, index[:, :, None], index[:, None, :]] = placement.covariance_root(root)[
                :, None
            ]
        self.root = expanded

    @cached_property
    def _others(self) -> tuple[Array, Array]:
        return shrinker(self.root, self.schur)

    @property
    def e2(self) -> Array:
        return self._others[0]

    @property
    def log_determinant(self) -> Array:
        return np.asarray(self.log_first + self._others[1].sum(axis=1))

    def solve(self, sums: Pair) -> Pair:
        """Form E sums: the predicted random effects, when sums = Z' rows."""
        first, others = sums
        right = others - transpose(self.coupling) @ first
        if "_others" in vars(self):
            solved = self.e2 @ right
        else:  # one solve is cheaper than the inverse
            middle = np.eye(right.shape[2]) + transpose(self.root) @ self.schur @ self.root
            solved = self.root @ np.linalg.solve(middle, transpose(self.root) @ right)
        return self.equations.by_level(self.e1, first) - self.coupling @ solved, solved


def level_shrinkers(root: Array, grams: Array) -> tuple[Array, Array]:
    """Give `shrinker` for each of (..., q, q) by fit, and the sum of its log-determinants."""
    by_level = np.moveaxis(grams.reshape(-1, *grams.shape[-2:]), 0, 2)
    found, log_determinant = shrinkers(root, by_level)
    return np.moveaxis(found, 3, 1).copy().reshape(-1, *grams.shape), log_determinant


def shrinker(root: Array, gram: Array) -> tuple[Array, Array]:
    """Give root (I + root' gram root)^-1 root', and the log-determinant of the middle."""
    middle = np.eye(gram.shape[-1]) + transpose(root) @ gram @ root
    if gram.shape[-1] == 1:
        return root**2 / middle, np.log(middle[..., 0, 0])
    if gram.shape[-1] < 16:
        return root @ np.linalg.inv(middle) @ transpose(root), np.linalg.slogdet(middle)[1]
    inverse, log_pivots = whitener(middle.reshape(-1, *middle.shape[-2:]))
    half = inverse.reshape(middle.shape) @ transpose(root)
    return transpose(half) @ half, log_pivots.sum(axis=1).reshape(middle.shape[:-2])


def connected_parts(factors: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Give each level its connected part; use one part where padding would cost more."""
    counts = [int(codes.max()) + 1 for codes, _ in factors]
    starts = np.cumsum([0, *counts])
    heads = np.tile(factors[0][0], len(factors))
    tails = np.concatenate(
        [codes + start for (codes, _), start in zip(factors, starts, strict=False)]
    )
    graph = sparse.coo_array((np.ones(len(heads)), (heads, tails)), (starts[-1],) * 2)
    n_parts, labels = connected_components(graph, directed=False)
    parts = np.split(labels, starts[1:-1])

    def entries(levels: Sequence[int]) -> int:
        widths = [count * len(columns) for count, (_, columns) in zip(levels, factors, strict=True)]
        return sum(widths) * (sum(widths[1:]) + 1)

    if n_parts * entries([int(np.bincount(part).max()) for part in parts]) > entries(counts):
        return [np.zeros_like(part) for part in parts]
    return parts


def _rank_within(part: Array) -> Array:
    order = np.argsort(part, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(part)) - np.searchsorted(part[order], part[order])
    return rank
