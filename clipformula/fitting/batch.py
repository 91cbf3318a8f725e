"""A batch: outcomes with the same design and rows, ready to be fitted together."""

from dataclasses import dataclass

import numpy as np

from ..covariance.units import Units
from ..covariance.working import Block, WorkingCovariance
from ..design.model_frame import ModelTerms, RandomTerm
from ..hypotheses.restriction import Coordinates
from ..tools.arrays import Array
from ..tools.caching import cached_property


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

    Adding `criterion_shift` to the working model's criterion gives lme4's.
    """

    model: ModelTerms
    outcomes: Array
    size: Array
    coordinates: Coordinates
    units: Units
    working: WorkingCovariance
    random: tuple[ScaledTerm, ...]
    criterion_shift: float

    @cached_property
    def model_columns(self) -> tuple[Array, Array]:
        """The map (p, p) from x to the model's own columns, and their squares by cluster."""
        units, to_columns = self.units, np.linalg.inv(self.coordinates.to_kept)
        squares = units.rows.sum(np.square(units.x @ to_columns))
        return to_columns, np.hstack(units.by_factor(squares[None]))[0]
