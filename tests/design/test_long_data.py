"""Long data, and lists of formulas."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, clip

from support import NUMBERS, assert_same, brute_step_down, random_flips, text_of

RAW = NUMBERS[:-1]
FLIPS = pd.DataFrame(random_flips(12), columns=range(1, 13))


def of(fit, outcome):
    return fit.tidy().query("outcome == @outcome")


def long_form(data):
    return data.melt(["id", "item", "x", "z", "f", "g", "w"], ["y1", "y2", "y3"], "site")


@pytest.mark.parametrize(
    "right",
    [
        "x + f + (x | id)",
        "scale(x) + poly(z, 2) + (0 | id)",
        "x + offset(z) + (1 | id) + (1 | item)",
    ],
)
def test_long_data_equal_wide_data(data, right):
    options = {"weights": "w", "n_flips": 300}
    long = clip(
        f"scale(value) ~ {right}",
        long_form(data).sample(frac=1, random_state=0),
        outcomes_by="site",
        **options,
    )
    assert list(long.outcomes["outcome"]) == ["y1", "y2", "y3"]
    assert_same(long, clip(f"cbind(scale(y1), scale(y2), scale(y3)) ~ {right}", data, **options))


def test_each_level_has_its_own_design(data):
    long = long_form(data).sample(frac=0.8, random_state=0)
    long["x"] += np.random.default_rng(0).normal(size=len(long))
    long.iloc[3, long.columns.get_loc("x")] = np.nan
    formula = "cbind(value, z) ~ scale(x) + f + (1 | id)"
    fit = clip(formula, long, outcomes_by="site", flips=FLIPS)
    for site, rows in long.groupby("site"):
        alone = clip(formula, rows, flips=FLIPS)
        for response in ("value", "z"):
            assert_same(of(fit, f"{response}:{site}"), of(alone, response), RAW)
    assert fit.to_array("fb").shape == (2, 3)


def test_items_as_outcomes(data):
    fit = clip("y3 ~ x + (1 | id) + (1 | item)", data, outcomes_by="item")
    assert fit.clusters == {"id": 12}
    assert_same(fit, clip("y3 ~ x + (1 | id)", data, outcomes_by="item"))
    assert "Each level of item is an outcome" in text_of(fit)
    with pytest.raises(ClipError, match=r"odd is constant within.*default then flips both"):
        clip("y3 ~ x + odd + (1 | id)", data.assign(odd=data["item"] % 2), outcomes_by="item")


def test_a_list_of_formulas_shares_one_adjustment(data):
    formulas = ["y1 ~ x + z + (1 | id)", "cbind(y2, y3) ~ f + x + (0 | id)"]
    fit = clip(formulas, data, flips=FLIPS)
    assert list(of(fit, "y1")["term"]) == ["(Intercept)", "x", "z"]
    alone = [clip(formula, data, flips=FLIPS) for formula in formulas]
    values = np.abs(np.hstack([each.null_distribution("x") for each in alone]))
    np.testing.assert_allclose(fit.to_array("x"), brute_step_down(values))
