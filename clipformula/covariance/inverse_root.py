"""The symmetric inverse square root of a matrix, from solves alone."""

import numpy as np
from scipy.special import ellipj, ellipkm1

from ..tools.arrays import Array


def inverse_root_rule(condition: Array) -> tuple[Array, Array]:
    """Give shifts t and weights w, each (nodes, matrices), with V^-1/2 = sum w (V + t I)^-1.

    It holds to about 11 digits for eigenvalues between 1 and `condition`. This is the midpoint
    rule for (2 / pi) * integral of 1 / (v + s^2) ds after an elliptic change of variable.
    """
    condition = np.maximum(condition, 2)
    count = int(np.ceil(1.35 * (np.log(condition.max()) + 3)))
    step = ellipkm1(1 / condition) / count
    sn, cn, dn, _ = ellipj((np.arange(count)[:, None] + 0.5) * step, 1 - 1 / condition)
    return (sn / cn) ** 2, 2 / np.pi * step * dn / cn**2
