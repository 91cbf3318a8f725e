"""Fits that exist only in the limit, where some rows' means have reached 0 or 1.

Those rows then have no weight, and the fit is that of the others (Geyer 2009).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..tools.arrays import Array, row_times, transpose
from .irls import MeanStatus, Problems, Solution, iterate

_STILL = 1e-4  # of the fastest march
_ROUNDS = 4


@dataclass(frozen=True)
class MeanFit:
    """Each generalised fit's `status` and negative binomial `theta`.

    `heading` (fits, p) is the direction in which it goes to infinity, if any, and `undetermined`
    (fits or 1, p, p) projects on what the rows with weight cannot estimate.
    """

    status: Array
    heading: Array
    undetermined: Array
    theta: Array

    def lacks(self, rows: Array) -> Array:
        """Mark (fits or 1, K) the `rows` (fits or 1, K, p) that cannot be estimated."""
        lost = np.linalg.norm(rows @ self.undetermined, axis=2)
        return np.asarray(lost > 1e-6 * np.linalg.norm(rows, axis=2))

    def in_the_limit(self, estimates: Array, rows: Array) -> Array:
        """Make the estimates (fits, K) of `rows` (K, p) infinite where they are, or NaN."""
        drift = self.heading @ rows.T
        scale = np.outer(np.linalg.norm(self.heading, axis=1), np.linalg.norm(rows, axis=1))
        limit = np.where(np.abs(drift) > _STILL * scale, np.copysign(np.inf, drift), np.nan)
        estimates = np.where(self.lacks(rows[None]), limit, estimates)
        return np.where((self.status != MeanStatus.FOUND)[:, None], np.nan, estimates)


def go_to_the_limit(problems: Problems, solution: Solution) -> tuple[Problems, MeanFit]:
    """Take the weight from the rows that march off, and finish `solution` on the others."""
    count, p = solution.beta.shape
    heading, undetermined, x = np.zeros((count, p)), np.zeros((1, p, p)), problems.x[0]
    for _ in range(_ROUNDS):
        if not len(fits := np.flatnonzero(solution.status == MeanStatus.SEPARATED)):
            break
        prior = np.broadcast_to(problems.prior, problems.y.shape).copy()
        free, undetermined = problems.free.copy(), np.resize(undetermined, (count, p, p))
        march = np.abs(row_times(solution.heading[fits], x.T[None])) * (prior[fits] > 0)
        prior[fits] *= march <= _STILL * march.max(axis=1, keepdims=True)
        gram = (x.T * prior[fits, None]) @ x
        sizes, vectors = np.linalg.eigh(gram)
        undetermined[fits] = vectors * (sizes[:, None] < 1e-10) @ transpose(vectors)
        sizes, vectors = np.linalg.eigh(transpose(free[fits]) @ gram @ free[fits])
        free[fits] = (free[fits] @ vectors * (sizes[:, None] >= 1e-10))[..., ::-1]
        # An earlier march outruns any that starts once its rows are gone.
        heading[fits] = 1e3 * heading[fits] + row_times(solution.heading[fits], undetermined[fits])
        problems = replace(problems, prior=prior, free=free)
        solution.status[fits] = MeanStatus.FOUND
        if len(fits := fits[free[fits].any(axis=(1, 2))]):
            found = iterate(problems.take(fits), solution.beta[fits])
            solution.beta[fits], solution.status[fits] = found.beta, found.status
            solution.heading[fits] = found.heading
    solution.status[solution.status == MeanStatus.SEPARATED] = MeanStatus.UNSETTLED
    return problems, MeanFit(solution.status, heading, undetermined, 1 / problems.excess[:, 0])
