"""A batch: outcomes with the same design and rows, ready to be fitted together."""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array, Groups
from ..covariance.mixed.profile import Block
from ..covariance.moments import WorkingCovariance
from ..design.model_frame import ModelTerms, RandomTerm
from ..hypotheses.restriction import Coordinates
from ..inference.crossing import Crossing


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
