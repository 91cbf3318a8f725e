"""Many small positive definite systems at once. Arrays keep the levels on their last axis."""

import numpy as np

from .arrays import Array, transpose


def divide_by_factor(v: Array, *stacks: Array) -> Array:
    """Divide each (fits, ., q, levels) by the Cholesky factor of I + v, in place.

    Give each fit's sum of log|I + v|. `v` (fits, q, q, levels) is used up.
    """
    log_determinant = np.zeros(len(v))
    for row in range(v.shape[1]):
        pivot = 1 + v[:, row, row]
        log_determinant += np.log(pivot).sum(axis=1)
        scale = 1 / np.sqrt(pivot)
        below = v[:, row + 1 :, row] * scale[:, None]
        v[:, row + 1 :, row + 1 :] -= below[:, :, None] * below[:, None]
        for stack in stacks:
            stack[:, :, row] *= scale[:, None]
            stack[:, :, row + 1 :] -= stack[:, :, row, None] * below[:, None]
    return log_determinant


def shrinkers(root: Array, grams: Array) -> tuple[Array, Array]:
    """Give root (I + root' gram root)^-1 root' as (fits, q, q, levels), for grams (q, q, levels).

    The second is the sum of the middles' log-determinants.
    """
    (count, q, width), turned = root.shape, transpose(root)
    v = turned[:, None] @ (turned @ grams.reshape(q, -1)).reshape(count, width, q, -1)
    half = np.repeat(root[..., None], grams.shape[2], axis=3)
    log_determinant = divide_by_factor(v, half)
    return np.einsum("fakn,fbkn->fabn", half, half), log_determinant
