"""Levels and contrasts."""

import pandas as pd
import polars as pl
import pytest

from clipformula import clip

from support import assert_same, text_of


def terms(fit):
    return list(fit.tidy()["term"])


def test_levels_and_their_order(awkward):
    assert terms(clip("y ~ a", awkward, "id"))[1:] == ["aDrug", "aplacebo"]
    own = pd.Categorical(awkward["a"], ["placebo", "never", "Drug", "control"])
    fit = clip("y ~ a", awkward.assign(a=own), "id")
    assert terms(fit)[1:] == ["aDrug", "acontrol"]
    assert "Unused levels of a were dropped: never" in text_of(fit)
    assert "reference level placebo" in text_of(fit)
    assert terms(clip("y ~ a", awkward.assign(a=own.as_ordered()), "id"))[1:] == ["a.L", "a.Q"]
    enum = pl.from_pandas(awkward).cast({"a": pl.Enum(["placebo", "Drug", "control"])})
    assert_same(fit, clip("y ~ a", enum, "id"))


def test_contrast_matrices(awkward):
    matrix = pd.DataFrame(
        {"first": [1, 0, -1], "second": [0, 1, -1]}, ["control", "Drug", "placebo"]
    )
    expected = clip("y ~ a", awkward, "id", contrasts="sum")
    named = clip("y ~ a", awkward, "id", contrasts={"a": matrix.iloc[::-1]})
    assert terms(named)[1:] == ["afirst", "asecond"]
    assert_same(named, expected)
    assert_same(clip("y ~ a", awkward, "id", contrasts={"a": matrix.to_numpy()}), expected)
    means = awkward.groupby("a")["y"].mean()
    completed = clip("y ~ a", awkward, "id", contrasts={"a": [0.5, 0, -0.5]}).tidy()
    assert completed["estimate"][1] == pytest.approx(means["control"] - means["placebo"])
