"""A wrong curvature only slows the search, so no answer would show it."""

import numpy as np
import pytest

from clipformula import clip, simulate_data
from clipformula.covariance.working import MeanModels


@pytest.mark.parametrize(("subjects", "items"), [(8, 8), (30, 5)])  # both forms of the sums
def test_crossed_slopes_have_the_curvature_of_finite_differences(subjects, items):
    data = simulate_data(subjects, 4 * items, n_items=items, item_sd=(1, 1), seed=0)
    fit = clip("y ~ x + (x + z | id) + (x + z | item)", data, test="x", n_flips=2)
    solver = fit._findings.tester.batches[0].working.solver
    objective = solver.objective(MeanModels.full(np.arange(1), 2), True)
    direction = np.random.default_rng(0).normal(size=(6, 6)) * np.kron(np.eye(2), np.ones((3, 3)))
    direction += direction.T
    below, at, above = (
        objective(
            np.arange(1), np.linalg.cholesky(np.eye(6) + t * direction)[None], direction[None, None]
        )
        for t in (-1e-3, 0, 1e-3)
    )
    expected = (below.value - 2 * at.value + above.value) / 1e-6
    assert at.curvature.item() == pytest.approx(expected.item(), rel=1e-3)
