"""Steps towards the minimum of a quadratic, where it is known."""

import numpy as np

from clipformula.covariance.mixed.steps import Secants, newton_step


def test_secants_make_up_for_a_curvature_that_is_far_too_high():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    true, overstated = (turn * [first, 5, 20, 80] @ turn.T for first in (1, 100))
    position, only, secants = rng.normal(size=(1, 4)) / 4, np.arange(1), Secants(1, 4)
    for _ in range(12):  # without them, each step would go a hundredth of the way
        gradient = position @ true
        hessian = secants.corrected(only, gradient, overstated[None])
        step, _ = newton_step(gradient, hessian, np.ones(1))
        secants.record(only, step, is_near=np.array([True]))
        position += step
    assert np.abs(position).max() < 1e-6
