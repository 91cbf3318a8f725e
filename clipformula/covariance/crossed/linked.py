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

    def covariance(self, root: Array) -> Array:
        """Give their relative covariance S as (fits, q, q)."""
        return np.asarray(root[:, self.columns] @ transpose(root[:, self.columns]))

    def predict(self, weighted: Array, root: Array, groups: Groups) -> Array:
        """Give S Z' W r over each group's rows, from W r (fits, rows): (fits, q, groups)."""
        return np.asarray(self.covariance(root) @ groups.sum_last(self.z * weighted[:, None]))

    def fitted(self, weighted: Array, root: Array) -> Array:
        """Give each row's predicted value, from all rows: (fits, rows)."""
        return self._on_rows(self.predict(weighted, root, self.levels), self.levels)

    def fitted_from_others(self, weighted: Array, root: Array) -> Array:
        """The same, from the rows outside each row's own flipped level, by the deletion formula."""
        pairs, (owner, others) = self.pairs, self._owners
        signal, inside = self._signal(root, others), self.predict(weighted, root, pairs)
        # (fits or 1, q, q, pairs), so that a shared root is inverted once
        kept = np.moveaxis(_shrink(signal, np.eye(len(self.z))), 1, 3).copy()
        inside = np.einsum("fabp,fbp->fap", kept, inside)
        return self._on_rows(
            self.predict(weighted, root, self.levels).take(owner, 2) - inside, pairs
        )

    def n_parameters(self, root: Array) -> Array:
        """Give the effective number of parameters in the predictions: (fits,)."""
        signal = self._signal(root, self._gram(self.levels))
        return np.einsum("flqq->f", _shrink(signal, signal))

    def _signal(self, root: Array, gram: Array) -> Array:
        """Give S times each (groups, q, q): (fits, groups, q, q)."""
        s = self.covariance(root)[:, None]
        return np.asarray(s * gram if len(self.z) == 1 else s @ gram)

    def _gram(self, groups: Groups) -> Array:
        return np.moveaxis(groups.sum_last(self.z * self.z[:, None]), 2, 0)

    @cached_property
    def _owners(self) -> tuple[Array, Array]:
        """Each pair's own level, and that level's Z'Z outside the pair."""
        owner = value_by_code(self.levels.codes, self.pairs.codes)
        return owner, self._gram(self.levels)[owner] - self._gram(self.pairs)

    def _on_rows(self, effects: Array, groups: Groups) -> Array:
        return np.einsum("qn,fqn->fn", self.z, effects.take(groups.codes, 2))


def _shrink(signal: Array, values: Array) -> Array:
    """Give (I + signal)^-1 values."""
    if signal.shape[-1] == 1:
        return values / (1 + signal)
    return np.linalg.solve(np.eye(signal.shape[-1]) + signal, np.broadcast_to(values, signal.shape))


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
        return np.asarray(self.weighted_start - row_times(self.step, self.weighted))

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
            along = row_times(excess, self.whitened)
            pulls.append(sums - self.units.levels[side].weighted_sums(self.whitened, along))
        return pulls, less_both
