import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, clip, load_dataset, simulate_data

from support import read

AR1 = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))


def test_a_fit_recovers_the_settings():
    data = simulate_data(1500, beta=0.5, random_sd=(1, 2, 0.5), residual_sd=1.5, seed=0)
    model = clip("y ~ x + z + (x + z | id)", data, n_flips=20).working_model()
    np.testing.assert_allclose(model.fixef, [0, 0.5, 2], atol=0.12)
    np.testing.assert_allclose(model.varcorr["sdcor"], [1, 2, 0.5, 0.5, 0.5, 0.5, 1.5], atol=0.1)
    assert data["x"].corr(data["z"]) == pytest.approx(0.7, abs=0.01)
    assert set(data.groupby("id").size()) == set(range(10, 31))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"outcome_correlation": 0.4}, 0.4 + 0.6 * np.eye(3)),
        ({"outcome_correlation": 0.6, "outcome_structure": "ar1"}, AR1),
        ({"outcome_covariance": 2 * AR1}, 2 * AR1),
    ],
)
def test_covariance_among_outcomes(options, expected):
    data = simulate_data(1000, 30, 3, gamma=0, random_sd=0, seed=0, **options)
    np.testing.assert_allclose(data[["y1", "y2", "y3"]].cov(), expected, atol=0.05)


def test_crossed_items():
    data = simulate_data(3, [400] * 3, n_items=400, gamma=0, random_sd=0, seed=0)
    assert (pd.crosstab(data["id"], data["item"]) == 1).all(axis=None)
    assert data.groupby("item")["y"].mean().std() == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 0},
        {"beta": [1, 2]},
        {"random_correlation": -0.9},
        {"residual_sd": -1},
        {"outcome_covariance": [[-1]]},
    ],
)
def test_bad_settings(options):
    with pytest.raises(ClipError, match=next(iter(options))):
        simulate_data(**options)


def test_datasets():
    pd.testing.assert_frame_equal(load_dataset("orthodont"), read("data/orthodont.csv"))
    with pytest.raises(ClipError, match="sleepstudy"):
        load_dataset("iris")
