"""The rows of a design that some outcomes share, with their columns made orthonormal."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..covariance.crossed.units import CrossedUnits
from ..covariance.independence import Independence
from ..covariance.reduction import Reduced
from ..covariance.units import Units
from ..covariance.working import Block, Setup, WorkingCovariance
from ..design.model_frame import Design
from ..design.rank import Basis, orthonormalise
from ..design.study import Study
from ..hypotheses.restriction import Coordinates
from ..tools.arrays import Array, Groups, combine_codes, constant_within, renumber, value_by_code
from ..tools.caching import cached_property
from .batch import Batch, ScaledTerm
from .options import WorkingOptions


class DesignRows:
    """`keep` picks rows of the design, and `inverse_root` multiplies by a known V^-1/2.

    `basis.q` (rows, p) is the whitened design and `z` (rows, q) the random effects' columns. A
    cell is a combination of all the grouping factors in use; `cells` (rows,) numbers them.
    """

    def __init__(
        self,
        study: Study,
        design: Design,
        keep: Array,
        *,
        options: WorkingOptions,
        inverse_root: Callable[[Array], Array] | None = None,
    ) -> None:
        self.model, self.options, self.inverse_root = design.model, options, inverse_root
        rows, matrices = design.rows[keep], design.matrices.take(keep)
        self.weights = None if design.weights is None else design.weights[keep]
        self.codes = {name: factor.codes[rows] for name, factor in study.groups.items()}
        self.flipped = {name: len(study.groups[name].levels) for name in study.flipped}
        self.basis = orthonormalise(self.whiten(matrices.x), self.whiten(matrices.centred))
        self.raw_x, self.offset = matrices.x, matrices.offset
        self.raw_z = matrices.z if options.working.uses_bars else ()
        self.factors: list[str] = []
        terms, self.z = self._scale_random_terms()
        self.blocks = [term.block for term in terms if term.block is not None]
        self.cells = combine_codes(*(self.codes[name] for name in [*self.flipped, *self.factors]))
        self.by_cell = {
            name: value_by_code(by_row, self.cells) for name, by_row in self.codes.items()
        }
        self.random = tuple(replace(t, cell_levels=self.by_cell[t.term.group]) for t in terms)
        self.n_levels = tuple(len(np.unique(self.by_cell[name])) for name in self.flipped)

    def whiten(self, values: Array) -> Array:
        """Make the rows (rows, columns) independent, as far as prior weights or a known V say."""
        if self.inverse_root is not None:
            return self.inverse_root(values)
        return values if self.weights is None else values * np.sqrt(self.weights)[:, None]

    @cached_property
    def constant(self) -> tuple[Array, Array]:
        """The whitened constant's coordinates (p,), and its part (rows, 1) outside the design."""
        constant = self.whiten(np.ones((len(self.cells), 1)))
        inside = self.basis.q.T @ constant
        return inside[:, 0], constant - self.basis.q @ inside

    @property
    def spans_constant(self) -> bool:
        inside, outside = self.constant
        return bool(np.linalg.norm(outside) <= 1e-10 * np.linalg.norm(inside))

    @property
    def can_be_tested(self) -> bool:
        return min(self.n_levels) >= 2 and 0 < len(self.basis.kept) < len(self.cells)

    @property
    def criterion_shift(self) -> float:
        """What whitening and orthonormalising take from lme4's criterion."""
        determinant = self.options.reml * 2 * np.log(np.diag(self.basis.r)).sum()
        return float(determinant - (0 if self.weights is None else np.log(self.weights).sum()))

    @cached_property
    def cell_units(self) -> Array:
        codes = [self.by_cell[name] for name in self.flipped]
        return codes[0] if len(codes) == 1 else combine_codes(*codes)

    def units(self, x: Array, cell: Array) -> Units:
        """Group the rows of `x`, each in its `cell`, by what is flipped."""
        is_crossed, counts = len(self.flipped) == 2, self.flipped.values()
        count = int(self.cell_units.max()) + 1 if is_crossed else sum(counts)
        sizes = np.bincount(self.cell_units[self.cells], minlength=count)
        plain = x, Groups(self.cell_units[cell], count), sizes, self.n_levels
        if not is_crossed:
            return Units(*plain)
        first, second = (
            Groups(value_by_code(self.by_cell[name], self.cell_units), n_levels)
            for name, n_levels in self.flipped.items()
        )
        return CrossedUnits(*plain, (first, second))

    def layout(self, x: Array, z: Array, cell: Array, rank: Array) -> Reduced:
        """Describe rows, each in its `cell`, that have no outcomes yet."""
        sizes = np.bincount(self.cells)
        residuals, leftover = np.empty((len(x), 0)), np.empty((len(sizes), 0))
        return Reduced(
            z, residuals, leftover, cell, rank, sizes, self.cell_units, self.units(x, cell)
        )

    @cached_property
    def setup(self) -> Setup:
        clusters, *levels = (
            renumber(self.by_cell[name]) for name in [next(iter(self.flipped)), *self.factors]
        )
        return Setup(clusters, self.blocks, levels, self.options.reml, not self.spans_constant)

    @property
    def working(self) -> type[WorkingCovariance]:
        """Prior weights and a known V are in the rows already. Empty bars leave independence."""
        chosen = self.options.working
        return Independence if chosen.uses_bars and not self.blocks else chosen

    def batch(
        self, outcomes: Array, size: Array, start: Array, units: Units, working: WorkingCovariance
    ) -> Batch:
        """`start` (kept, outcomes) holds the coefficients that all fits step from."""
        coordinates = Coordinates(self.basis.kept, self.basis.aliases, self.basis.inverse, start)
        return Batch(
            self.model,
            outcomes,
            size,
            coordinates,
            units,
            working,
            self.random,
            self.criterion_shift,
            self.constant[0],
            not all(map(self._is_within_flipped, self.factors)),
        )

    def _is_within_flipped(self, factor: str) -> bool:
        return any(constant_within(self.by_cell[f], self.by_cell[factor]) for f in self.flipped)

    def _is_absorbed(self, index: int, bases: Sequence[Basis]) -> bool:
        """Tell whether a wider term of the same factor can give every V that this one adds to."""
        columns, group = bases[index].q, self.model.random[index].group
        return any(
            term.group == group
            and (other.q.shape[1], -place) > (columns.shape[1], -index)
            and np.linalg.norm(columns - other.q @ (other.q.T @ columns)) < 1e-9
            for place, (term, other) in enumerate(zip(self.model.random, bases, strict=True))
        )

    def _scale_random_terms(self) -> tuple[tuple[ScaledTerm, ...], Array]:
        terms, columns = [], np.empty((len(self.basis.q), 0))
        bases = [
            orthonormalise(self.whiten(z), self.whiten(z - z.mean(axis=0))) for z in self.raw_z
        ]
        for index, (term, z, basis) in enumerate(
            zip(self.model.random, self.raw_z, bases, strict=False)
        ):
            rank = 0 if self._is_absorbed(index, bases) else len(basis.kept)
            n_levels = len(np.unique(self.codes[term.group]))
            scaling, block, start = np.zeros((z.shape[1], rank)), None, columns.shape[1]
            if rank:
                self.factors += [term.group] if term.group not in self.factors else []
                scaling[basis.kept] = basis.inverse * np.sqrt(len(z))
                block = Block(slice(start, start + rank), self.factors.index(term.group), n_levels)
                columns = np.hstack([columns, basis.q * np.sqrt(len(z))])
            terms.append(ScaledTerm(term, n_levels, scaling, block, self.codes[term.group]))
        return tuple(terms), columns
