"""A batch: outcomes with the same design and rows, reduced and given a working covariance."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Groups, combine_codes, renumber, spans, value_by_code
from ..covariance.diagonal import Diagonal
from ..covariance.independence import Independence
from ..covariance.mixed import Mixed
from ..covariance.moments import WorkingCovariance
from ..covariance.profile import Block
from ..covariance.reduction import Reduced, Rotation
from ..design.model_frame import Design, Model, RandomTerm
from ..design.rank import orthonormalise
from ..design.sources import BLOCK_ENTRIES
from ..design.study import Study
from ..inference.crossing import Crossing
from .options import Options


@dataclass(frozen=True)
class ScaledTerm:
    """A random term. Its columns times `scaling` are orthogonal, and fill `block` in z."""

    term: RandomTerm
    n_levels: int
    scaling: Array
    block: Block | None


@dataclass(frozen=True)
class Batch:
    """Of the model's coefficients, those in `kept` are `to_coefficients` times those of data.x.

    `aliases` spans what these rows leave undetermined. `least_squares` (kept, outcomes) holds the
    estimates under independence, and `size` the length of each centred outcome. Adding
    `criterion_shift` to a criterion on the reduced data gives lme4's. `clusters` counts the levels
    present of each flipped factor.
    """

    model: Model
    outcomes: Array
    kept: Array
    aliases: Array
    to_coefficients: Array
    least_squares: Array
    size: Array
    data: Reduced
    working: WorkingCovariance
    random: tuple[ScaledTerm, ...]
    crossing: Crossing | None
    clusters: tuple[int, ...]
    criterion_shift: float


class Plan:
    """All that a batch needs before its outcomes are read. `keep` picks rows of the design."""

    def __init__(
        self,
        study: Study,
        design: Design,
        keep: Array,
        options: Options,
        inverse_root: Callable[[Array], Array] | None = None,
    ) -> None:
        self.model, self.options = design.model, options
        rows = design.rows[keep]
        self.weights = study.weights[rows] if study.weights is not None else None
        self.inverse_root = inverse_root
        self.codes = {name: factor.codes[rows] for name, factor in study.groups.items()}
        self.flipped = {name: len(study.groups[name].levels) for name in study.flipped}
        self.basis = orthonormalise(self.whiten(design.x[keep]), self.whiten(design.centred[keep]))
        self.raw_z = [z[keep] for z in design.z] if options.working == "auto" else []
        self.factors: list[str] = []
        self.random, z = self._scale_random_terms()
        # Outcomes are centred before they are read, so the constant must be among the columns.
        constant = self.whiten(np.ones((len(rows), 1)))
        self.constant_inside = self.basis.q.T @ constant[:, 0]
        outside = constant - self.basis.q @ self.constant_inside[:, None]
        self.spans_constant = np.linalg.norm(outside) <= 1e-10 * np.linalg.norm(constant)
        self.cells = combine_codes(*(self.codes[name] for name in [*self.flipped, *self.factors]))
        columns = [*z, self.basis.q] + ([] if self.spans_constant else [outside])
        self.rotation = Rotation(np.hstack(columns), self.cells)

    def whiten(self, values: Array) -> Array:
        """Make the rows (rows, columns) independent, as far as prior weights or a known V say."""
        if self.inverse_root is not None:
            return self.inverse_root(values)
        return values if self.weights is None else values * np.sqrt(self.weights)[:, None]

    def _scale_random_terms(self) -> tuple[tuple[ScaledTerm, ...], list[Array]]:
        terms, columns, start = [], [], 0
        for term, z in zip(self.model.random, self.raw_z, strict=False):
            basis = orthonormalise(self.whiten(z), self.whiten(z - z.mean(axis=0)))
            rank, n_levels = len(basis.kept), len(np.unique(self.codes[term.group]))
            scaling, block = np.zeros((z.shape[1], rank)), None
            if rank:
                self.factors += [term.group] if term.group not in self.factors else []
                scaling[basis.kept] = basis.inverse * np.sqrt(len(z))
                block = Block(slice(start, start + rank), self.factors.index(term.group), n_levels)
                columns.append(basis.q * np.sqrt(len(z)))
                start += rank
            terms.append(ScaledTerm(term, n_levels, scaling, block))
        return tuple(terms), columns

    def batch(
        self,
        outcomes: Array,
        centre: Array,
        rotated: Array,
        leftover: Array,
        size: Array,
        centred: Array | None = None,
    ) -> Batch:
        """Finish with the outcomes less their `centre`; lme4 needs them whole too, as `centred`."""
        basis, rotation = self.basis, self.rotation
        q, p = sum(term.scaling.shape[1] for term in self.random), len(basis.kept)
        x, to_coefficients = rotation.columns[:, q : q + p], basis.inverse
        fitted = x.T @ rotated
        residuals = rotated  # overwritten, since it can be the largest array of all
        for part in spans(len(outcomes), BLOCK_ENTRIES // len(x)):
            residuals[:, part] -= x @ fitted[:, part]
        constant = to_coefficients @ self.constant_inside
        if self.spans_constant:
            # Exact zeros here keep a large centre out of the slopes.
            constant = np.where(
                np.abs(constant * np.diag(basis.r)) < 1e-11 * np.linalg.norm(self.constant_inside),
                0,
                constant,
            )
        else:
            residuals += rotation.columns[:, -1:] * centre
        by_cell = {name: value_by_code(codes, self.cells) for name, codes in self.codes.items()}
        units, n_units, crossing = self._units(by_cell)
        data = Reduced(
            x=x,
            z=rotation.columns[:, :q],
            residuals=residuals,
            leftover=leftover,
            cell=rotation.cell,
            rank=rotation.rank,
            cell_sizes=rotation.cells.sizes,
            cell_units=units,
            units=Groups(units[rotation.cell], n_units),
        )
        least_squares = to_coefficients @ fitted + constant[:, None] * centre
        shift = self.options.reml * 2 * np.log(np.diag(basis.r)).sum()
        return Batch(
            model=self.model,
            outcomes=outcomes,
            kept=basis.kept,
            aliases=basis.aliases,
            to_coefficients=to_coefficients,
            least_squares=least_squares,
            size=size,
            data=data,
            working=self._working(data, by_cell, centred, centre),
            random=self.random,
            crossing=crossing,
            clusters=tuple(len(np.unique(by_cell[name])) for name in self.flipped),
            criterion_shift=shift - (0 if self.weights is None else np.log(self.weights).sum()),
        )

    def _units(self, by_cell: dict[str, Array]) -> tuple[Array, int, Crossing | None]:
        """Moments are kept by cluster or, when two factors are flipped, by pair of levels."""
        codes = [by_cell[name] for name in self.flipped]
        if len(codes) == 1:
            return codes[0], sum(self.flipped.values()), None
        units = combine_codes(*codes)
        first, second = (
            Groups(value_by_code(own, units), count)
            for own, count in zip(codes, self.flipped.values(), strict=True)
        )
        return units, len(first.codes), Crossing((first, second))

    def _working(
        self, data: Reduced, by_cell: dict[str, Array], centred: Array | None, centre: Array
    ) -> WorkingCovariance:
        reml = self.options.reml
        if self.options.working == "diagonal":
            return Diagonal(data, renumber(by_cell[next(iter(self.flipped))]))
        blocks = [term.block for term in self.random if term.block is not None]
        if not blocks:
            return Independence(data, reml)
        fitter = None
        if self.options.engine == "lme4":
            assert centred is not None
            terms = [
                (z, renumber(self.codes[term.term.group]), term.scaling)
                for term, z in zip(self.random, self.raw_z, strict=True)
                if term.block is not None
            ]
            y = centred if self.spans_constant else centred + centre
            fitter = importlib.import_module("clipformula.r_bridge.engine").Lme4Fitter(
                self.basis.q, y, self.weights, terms, reml
            )
        levels = [renumber(by_cell[name]) for name in self.factors]
        flipped = [by_cell[name] for name in self.flipped] if len(self.flipped) == 2 else []
        return Mixed(data, blocks, levels, flipped, reml, fitter)
