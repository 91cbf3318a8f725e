"""Outcomes with rows of their own."""

import pickle

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipWarning, clip
from clipformula.covariance.incomplete import Incomplete
from clipformula.tools import spill

from support import NUMBERS, assert_same, brute_step_down, random_flips, text_of

RAW = NUMBERS[:-1]
FLIPS = pd.DataFrame(random_flips(12), columns=range(1, 13))


def of(fit, outcome):
    return fit.tidy().query("outcome == @outcome")


@pytest.mark.parametrize("bar", ["(0 | id)", "(x | id)", "(1 | id/room)"])
def test_each_outcome_keeps_its_rows(data, bar):
    data.loc[[0, 30], "y2"] = np.nan
    data.loc[data["id"] == 4, "y3"] = np.nan
    fit = clip(f"cbind(y1..y3) ~ x + f + {bar}", data, flips=FLIPS)
    for name in ("y1", "y2", "y3"):
        assert_same(of(fit, name), clip(f"{name} ~ x + f + {bar}", data, flips=FLIPS), RAW)
    np.testing.assert_allclose(
        fit.to_array("x"), brute_step_down(np.abs(fit.null_distribution("x")))
    )
    assert list(fit.outcomes["n_obs"]) == list(data[["y1", "y2", "y3"]].count())
    assert "y2: 2" in text_of(fit)


@pytest.mark.parametrize("value", [0.1, np.nan])
@pytest.mark.parametrize("bar", ["(0 | id)", "(1 | id)"])
def test_a_useless_outcome_moves_nothing(data, value, bar):
    with pytest.warns(ClipWarning, match="NaN: dead"):
        fit = clip(f"cbind(y1, dead, y2) ~ x + {bar}", data.assign(dead=value))
    assert of(fit, "dead")[NUMBERS].isna().all(axis=None)
    assert_same(fit.tidy().query("outcome != 'dead'"), clip(f"cbind(y1, y2) ~ x + {bar}", data))
    assert_same(
        of(clip([f"dead ~ x + {bar}", f"y1 ~ x + {bar}"], data.assign(dead=value)), "y1"),
        clip(f"y1 ~ x + {bar}", data),
    )


@pytest.mark.parametrize(("level", "lost"), [("c", ["fc"]), ("a", ["(Intercept)", "fb", "fc"])])
def test_a_coefficient_never_changes_its_meaning(data, level, lost):
    data.loc[data["f"] == level, "y2"] = np.nan
    with pytest.warns(ClipWarning, match="Not estimable"):
        fit = clip("cbind(y1, y2) ~ x + f + (1 | id)", data)
    own = of(fit, "y2").set_index("term")
    assert list(own.index[own["p_value"].isna()]) == lost
    assert list(fit.working_model("y2").fixef.loc[lambda s: s.isna()].index) == lost
    alone = clip("y2 ~ x + f + (1 | id)", data)
    assert_same(own.loc[["x"]], alone.tidy().iloc[[1]], RAW)
    assert fit.to_array("fc")[0] == fit.to_array("fc", "p_value")[0]
    assert_same(fit.anova().iloc[[3]], alone.anova().iloc[[1]], ["df", "statistic", "p_value"])


def test_a_score_of_pure_rounding_is_not_tested(data):
    balanced = pd.DataFrame({"id": np.repeat(range(10), 4), "x": [0.1, 0.2, 0.3, 0.4] * 10})
    with pytest.warns(ClipWarning, match="Nothing varies"):
        fit = clip("y ~ x", balanced.assign(y=np.sin(balanced["id"])), "id")
    assert list(fit.tidy()["p_value"].isna()) == [False, True]


@pytest.mark.parametrize("score", ["standardized", "sandwich"])
@pytest.mark.parametrize("bars", ["(0 | id)", "(1 | id)", "(x | id)", "(1 | id:room)"])
def test_many_patterns_of_missing_values_equal_each_outcome_alone(data, bars, score):
    rng = np.random.default_rng(0)
    y = 1e4 + rng.normal(size=(len(data), 12)) + rng.normal(size=(13, 12))[data["id"]]
    y[rng.random(y.shape) < 0.04] = np.nan
    y[data["id"] == 3, 0] = y[data["f"] == "c", 1] = y[0, 2] = np.nan
    y[:, 3] = 7 + 0 * y[:, 3]
    options = {"cluster": "id", "score": score, "n_flips": 200, "test": ["x", "f"]}
    formula = f"~ x + f + offset(0 * z) + {bars}"
    together = clip(formula, data, outcomes=y, **options)
    assert any(isinstance(b.working, Incomplete) for b in together._findings.tester.batches)
    assert list(together.outcomes["n_obs"]) == list(np.isfinite(y).sum(axis=0))
    for column in range(7):
        # A complete outcome beside it keeps the clusters and levels of the whole data.
        alone = clip(formula, data, outcomes=np.column_stack([y[:, column], data["y1"]]), **options)
        assert_same(of(together, f"Y[{column}]"), of(alone, "Y[0]"), NUMBERS[:4], 1e-5)
    criteria = together.working_model("Y[6]").criterion, alone.working_model("Y[0]").criterion
    assert criteria[0] == pytest.approx(criteria[1])


@pytest.mark.parametrize("bars", ["(1 | id)", "(1 | id) + (1 | item)"])
def test_results_kept_in_files_are_the_same(data, bars, monkeypatch):
    y = np.random.default_rng(0).normal(size=(len(data), 20))
    y[5, 11] = np.nan
    expected = clip(f"~ f + g + {bars}", data, outcomes=y, n_flips=100)
    monkeypatch.setattr(spill, "LARGE_BYTES", 1500)
    monkeypatch.setattr(spill, "_STRETCH_BYTES", 1000)
    fit = clip(f"~ f + g + {bars}", data, outcomes=y, n_flips=100)
    assert len(fit._findings.tester.batches) > 4
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        assert_same(own, expected)
        assert_same(own.anova(), expected.anova(), NUMBERS[2:])
