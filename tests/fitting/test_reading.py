"""Outcomes with rows of their own."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipWarning, clip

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
