"""Each cluster's contribution to the score of one hypothesis."""

from dataclasses import dataclass, replace
from typing import Self

from ..tools import spill
from ..tools.arrays import Array

BY_OUTCOME = ("outcomes", "residual", "nuisance", "distance", "shares", "unit", "shape")
BY_SHAPE = ("information", "leak")


@dataclass(frozen=True)
class Scores:
    """One hypothesis about K columns, for several outcomes.

    With b the tested columns and U the others, both orthonormal in the W metric, and r the
    residual at the full model's estimate:

    - `residual` (outcomes, clusters, K) is b_j' r_j;
    - `nuisance` (outcomes, clusters, others) is U_j' r_j; only the sandwich keeps its columns;
    - `distance` (outcomes, K) leads from the null to that estimate, in units of b;
    - `information` (shapes, clusters, K, K) is b_j' b_j;
    - `leak` (shapes, clusters, K, others) is b_j' U_j;
    - `shape` (outcomes,) indexes those two, which outcomes with the same W share;
    - `unit` (outcomes,) converts `distance` to the coefficient's units when K = 1.

    The sandwich of two flipped factors keeps their levels apart, as two `sides` of the clusters,
    and `shares` (outcomes, sides, K, K) splits the distance between them. Otherwise there is one
    side, with all of it.
    """

    outcomes: Array
    residual: Array
    nuisance: Array
    distance: Array
    unit: Array
    shape: Array
    information: Array
    leak: Array
    shares: Array
    sides: tuple[slice, ...] = (slice(None),)

    @property
    def width(self) -> int:
        """K, the number of tested columns."""
        return int(self.residual.shape[2])

    def shaped(self, by_shape: Array, rows: Array | slice) -> Array:
        """Pick `information` or `leak` for some outcomes: (rows or 1, clusters, K, .)."""
        return by_shape if len(by_shape) == 1 else spill.take(by_shape, self.shape[rows])

    def contributions(self, rows: Array | slice = slice(None)) -> Array:
        """Give docs/method.md's zeta_j, at the null: (rows, clusters, K)."""
        information, zeta = self.shaped(self.information, rows), spill.take(self.residual, rows)
        for index, side in enumerate(self.sides):
            own_distance = (self.shares[rows, index] * self.distance[rows, None, :]).sum(axis=2)
            for column in range(self.width):
                step = own_distance[:, column, None, None]
                zeta[:, side] += information[:, side, :, column] * step
        return zeta

    def slopes(self, rows: Array) -> Array:
        """For K = 1, give each zeta_j's change per unit of distance: (rows, clusters)."""
        information = spill.take(self.information, self.shape[rows])[:, :, 0, 0]
        for index, side in enumerate(self.sides):
            information[:, side] *= self.shares[rows, index, 0]
        return information

    def take(self, rows: Array | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_OUTCOME})
