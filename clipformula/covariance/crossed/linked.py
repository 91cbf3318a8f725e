"""What flipping two factors needs where random effects link their levels.

Rows times V^-1/2 will not do here. For a predictor that varies between items they inflate any
subject slope that the working model lacks, and all power is lost. So the score keeps the weights
W x, and each factor's residuals are cleared of the other's predicted effects instead. Arrays keep
the rows on their last axis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...tools.arrays import Array, Groups, row_times, transpose, value_by_code
from ...tools.caching import cached_property
from ...tools.small_blocks import shrinkers
from .moments import RowMoments


@dataclass(frozen=True)
class CrossingEffects:
    """Random effects that cross a flipped factor; `pairs` groups the rows by both.

    `z` (q, rows) holds their columns, which are `columns` of all the random effects' own.
    """

    levels: Groups
    z: Array
    columns: Array
    pairs: Groups

    def fitted(self, weighted: Array, root: Array) -> Array:
        """Give each row's predicted value Z S Z' W r, from W r (fits, rows): (fits, rows)."""
        own = self._root(root)
        sums = self.levels.weighted_sums(self.z[None], weighted)
        return self.levels.on_rows(own @ transpose(own) @ self.z, sums)

    def fitted_from_others(self, weighted: Array, root: Array) -> Array:
        """The same, from the rows outside each row's own flipped level, by the deletion formula."""
        kept = shrinkers(self._root(root), self._grams_outside)[0].take(self.pairs.codes, 3)
        inside = self.pairs.weighted_sums(self.z[None], weighted)
        own = self.pairs.on_rows(np.einsum("an,fabn->fbn", self.z, kept), inside)
        return np.asarray(self.fitted(weighted, root) - own)

    def n_parameters(self, root: Array) -> Array:
        """Give the effective number of parameters in the predictions: (fits,)."""
        grams = self._grams(self.levels)
        return np.asarray(np.einsum("fabl,abl->f", shrinkers(self._root(root), grams)[0], grams))

    def _root(self, root: Array) -> Array:
        return root[:, self.columns[:, None], self.columns]

    def _grams(self, groups: Groups) -> Array:
        return groups.sum_last(self.z * self.z[:, None])

    @cached_property
    def _grams_outside(self) -> Array:
        """Z'Z of each pair's own level, outside the pair."""
        owner = value_by_code(self.levels.codes, self.pairs.codes)
        return np.asarray(self._grams(self.levels).take(owner, 2) - self._grams(self.pairs))


@dataclass(frozen=True, kw_only=True)
class LinkedMoments(RowMoments):
    """`crossing` lists, for each flipped factor, the effects that cross it, and `root` is theirs.

    `weighted_start` is W times `start`, and `whiten(rows, root)` multiplies by V^-1/2.
    """

    crossing: Sequence[Sequence[CrossingEffects]]
    root: Array
    weighted_start: Array
    whiten: Callable[[Array, Array], Array]

    @property
    def pulls(self) -> Array:
        by_root = self.residual.reshape(len(self.root), -1, self.residual.shape[1])
        residual = self.whiten(by_root, self.root).reshape(self.residual.shape)
        return np.hstack(
            [levels.weighted_sums(self.whitened, residual) for levels in self.units.levels]
        )

    @cached_property
    def _weighted_residual(self) -> Array:
        return np.asarray(self.weighted_start - row_times(self.step, self.weighted, "F"))

    @cached_property
    def _cleared(self) -> tuple[list[Array], Array]:
        pulls, counts = [], np.zeros((2, len(self.root)))
        for side, effects in enumerate(self.crossing):
            fitted = sum(each.fitted(self._weighted_residual, self.root) for each in effects)
            pulls.append(self.by_level(side, self.residual - fitted))
            counts[side] = sum(each.n_parameters(self.root) for each in effects)
        return pulls, counts / self.units.rows.count

    @cached_property
    def _held_out(self) -> tuple[list[Array], Array]:
        pulls, less_both = [], self.residual
        for side, effects in enumerate(self.crossing):
            fitted = sum(
                each.fitted_from_others(self._weighted_residual, self.root) for each in effects
            )
            sums, less_both = self.by_level(side, self.residual - fitted), less_both - fitted
            # Clearing leaves the total near 0, not at it; each level gives back G_l G^-1 of it.
            excess = np.linalg.solve(self.total, sums.sum(axis=1)[:, :, None])[..., 0]
            along = row_times(excess, self.whitened, "F")
            pulls.append(sums - self.units.levels[side].weighted_sums(self.whitened, along))
        return pulls, less_both
