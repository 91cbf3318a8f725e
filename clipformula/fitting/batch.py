"""A batch: outcomes with the same design and rows, ready to be fitted together."""

from dataclasses import dataclass

from ..covariance.units import Units
from ..covariance.working import Block, WorkingCovariance
from ..design.model_frame import ModelTerms, RandomTerm
from ..hypotheses.restriction import Coordinates
from ..tools.arrays import Array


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


@dataclass(frozen=True, eq=False)
class Batch:
    """`outcomes` numbers them in the study, and `size` is the length of each, centred.

    Adding `criterion_shift` to the working model's criterion gives lme4's. `constant` (p,) is
    the column of ones, in the coordinates. It `has_unflipped_effects` if a random term's levels
    lie within those of no flipped factor.
    """

    model: ModelTerms
    outcomes: Array
    size: Array
    coordinates: Coordinates
    units: Units
    working: WorkingCovariance
    random: tuple[ScaledTerm, ...]
    criterion_shift: float
    constant: Array
    has_unflipped_effects: bool
