"""Steps towards the minimum of a quadratic, where it is known."""

import numpy as np
import pytest

from clipformula.covariance.mixed.steps import Secants, newton_step


def test_a_step_leaves_a_saddle_and_promises_what_it_gains():
    gradient, hessian = np.array([[0.5, 0.0]]), np.diag([2.0, -3.0])[None]
    (step,), (promise,) = newton_step(gradient, hessian, np.ones(1))
    assert step[0] == -0.25 and step[1] != 0
    assert promise == pytest.approx(-(gradient[0] @ step + step @ hessian[0] @ step / 2))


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
