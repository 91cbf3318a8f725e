"""contrast()."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip

from support import (
    NUMBERS,
    assert_same,
    brute_step_down,
    under_each_working,
)


@under_each_working
def test_a_contrast_equals_the_recoded_coefficient(data, bars, options):
    fit = clip(f"y2 ~ x + f + {bars}", data, n_flips=200, **options)
    recoded = clip(
        f"y2 ~ x + relevel(factor(f), 'b') + {bars}", data, n_flips=200, null=0.25, **options
    )
    for given, null in (
        ("fc - fb = 0.25", 0),
        ("(2 * fc)/2 == fb + 0.25", 0),
        ({"fc": 1, "fb": -1}, 0.25),
        ([0, 0, -1, 1], 0.25),
    ):
        contrast = fit.contrast(given, null=null)
        assert_same(contrast, recoded.tidy().iloc[[3]])
    assert_same(contrast.confint(), recoded.confint().iloc[[3]], ["lower", "upper"])


def test_pairwise_differences_of_marginal_means(data):
    formula = "cbind(y1, y2) ~ f * g + (0 | id)"
    pairs = clip(formula, data, n_flips=200).contrast(pairwise="f")
    names = ["a - b", "a - c", "b - c"]
    assert list(pairs.tidy()["term"]) == names * 2
    means = data.groupby(["f", "g"])["y1"].mean().groupby("f").mean()
    np.testing.assert_allclose(
        pairs.tidy()["estimate"][:3], [means[n[0]] - means[n[-1]] for n in names]
    )
    values = np.abs(np.stack([pairs.null_distribution(name) for name in names], axis=2)).reshape(
        200, -1
    )
    np.testing.assert_allclose(pairs.tidy()["p_adjusted"], brute_step_down(values))
    assert_same(pairs, clip(formula, data, n_flips=200, contrasts="helmert").contrast(pairwise="f"))


def test_pairs_with_an_empty_cell_are_not_estimable(awkward):
    with pytest.warns(ClipWarning, match="Not estimable"):
        table = clip("y ~ a * cell", awkward, "id").contrast(pairwise="a").tidy()
    assert list(table.dropna()["term"]) == ["control - placebo"]


def test_contrasts_take_any_coefficient_name(data):
    fit = clip("y2 ~ x * f + I(x^2)", data, "id", n_flips=100)
    estimates = fit.tidy().set_index("term")["estimate"]
    named = fit.contrast({"first": "x:fb - x:fc", "second": "I(x^2) + `(Intercept)`"}).tidy()
    assert list(named["term"]) == ["first", "second"]
    expected = [
        estimates["x:fb"] - estimates["x:fc"],
        estimates["I(x^2)"] + estimates["(Intercept)"],
    ]
    np.testing.assert_allclose(named["estimate"], expected)
    assert_same(
        fit.contrast(pd.DataFrame({"x:fb": [1], "x:fc": [-1]})), named.iloc[:1], NUMBERS[:4]
    )
    for given, message in (
        ("fb - fd", "'fd'"),
        ("fb * fc", "not a linear"),
        ("fb - fb", "not all 0"),
        ([1, 2], "7 weights"),
    ):
        with pytest.raises(ClipError, match=message):
            fit.contrast(given)
