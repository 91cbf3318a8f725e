"""A batch: outcomes with the same design and rows, ready to be fitted together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Groups
from ..covariance.mixed.profile import Block
from ..covariance.moments import WorkingCovariance
from ..design.model_frame import ModelTerms, RandomTerm
from ..hypotheses.restriction import Coordinates
from ..inference.crossing import Crossing
from ..threads import cached_property


@dataclass(frozen=True)
class ScaledTerm:
    """A random term. Its columns times `scaling` are orthogonal, and fill `block` in z.

    `cell_levels` gives its factor's level in every cell.
    """

    term: RandomTerm
    n_levels: int
    scaling: Array
    block: Block | None
    cell_levels: Array


@dataclass(frozen=True)
class Units:
    """What moments are kept by: clusters or, when two factors are flipped, pairs of levels.

    `rows` groups the rows of `x`, the orthonormal design. `sizes` (units,) counts the data's own
    rows, and `n_levels` the levels present of each flipped factor.
    """

    x: Array
    rows: Groups
    sizes: Array
    n_levels: tuple[int, ...]
    crossing: Crossing | None

    def by_factor(self, by_unit: Array) -> list[Array]:
        """Sum (fits, units, ...) by the levels of each flipped factor."""
        return [by_unit] if self.crossing is None else self.crossing.margins(by_unit)

    def overlaps(self, directions: Array) -> list[Array]:
        """Give (x directions)' x by each flipped factor's levels: (levels, K, p)."""
        by_unit = self.rows.crossprod(self.x @ directions, self.x)
        return [own[0] for own in self.by_factor(by_unit[None])]


@dataclass(frozen=True)
class Batch:
    """`outcomes` numbers them in the study, and `size` is the length of each, centred.

    `plain` is independence on the same rows, which two flipped factors need too. Adding
    `criterion_shift` to the working model's criterion gives lme4's.
    """

    model: ModelTerms
    outcomes: Array
    size: Array
    coordinates: Coordinates
    units: Units
    working: WorkingCovariance
    plain: WorkingCovariance | None
    random: tuple[ScaledTerm, ...]
    criterion_shift: float

    @cached_property
    def model_columns(self) -> tuple[Array, Array]:
        """The map (p, p) from x to the model's own columns, and their squares by cluster."""
        units, to_columns = self.units, np.linalg.inv(self.coordinates.to_kept)
        squares = units.rows.sum(np.square(units.x @ to_columns))
        return to_columns, np.hstack(units.by_factor(squares[None]))[0]
