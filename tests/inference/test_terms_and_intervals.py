"""anova(), confint() and contrast()."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip, simulate_data

from support import (
    NUMBERS,
    assert_same,
    brute_step_down,
    columns,
    dense_covariance,
    dense_statistic,
    random_flips,
)

SCORES = ["standardized", "sandwich"]
WORKING = {
    "independence": ("(0 | id)", {}),
    "slopes": ("(x | id)", {}),
    "nested": ("(1 | id/room)", {}),
    "diagonal": ("(0 | id)", {"working": "diagonal"}),
    "one-way": ("(1 | id) + (1 | item)", {"cluster": "id"}),
    "two-way": ("(1 | id) + (1 | item)", {}),
    "effective": ("(1 | id)", {"score": "effective"}),
    "sandwich": ("(x | id)", {"score": "sandwich"}),
    "two-way sandwich": ("(1 | id) + (1 | item)", {"score": "sandwich"}),
    "two-way standardized": ("(1 | id) + (1 | item)", {"score": "standardized"}),
}
under_each_working = pytest.mark.parametrize(("bars", "options"), WORKING.values(), ids=WORKING)


def test_anova_against_the_dense_formula(data):
    flips = random_flips(12, 100)
    x = columns(data.assign(b=data["f"] == "b", c=data["f"] == "c"), "x", "b", "c")
    table = clip("cbind(y1..y3) ~ x + f + (1 | id)", data, flips=flips).anova().query("term == 'f'")
    values = []
    for name in ("y1", "y2", "y3"):
        v = dense_covariance(data, clip(f"{name} ~ x + (1 | id)", data).working_model().varcorr)
        values.append(dense_statistic(data[name], x, [2, 3], data["id"], flips, v))
    values = np.column_stack(values)
    assert list(table["df"]) == [2, 2, 2]
    np.testing.assert_allclose(table["statistic"], values[0], 1e-6)
    np.testing.assert_allclose(table["p_adjusted"], brute_step_down(values))


@under_each_working
def test_anova_ignores_coding_and_matches_single_columns(data, bars, options):
    fits = [
        clip(
            f"cbind(y1, y2) ~ x + f + {bars}",
            data,
            contrasts={"f": coding},
            n_flips=200,
            null={"x": 0.2},
            **options,
        )
        for coding in ("treatment", "helmert", [[1, 5], [2, -1], [40, 0]])
    ]
    for other in fits[1:]:
        assert_same(other.anova(), fits[0].anova(), NUMBERS[2:])
    single = fits[0].tidy().query("term == 'x'").assign(statistic=lambda d: d["statistic"] ** 2)
    assert_same(fits[0].anova().query("term == 'x'"), single, NUMBERS[2:])


def test_anova_says_when_coding_matters(data):
    with pytest.warns(ClipWarning, match="g is part of an interaction.*reference level") as caught:
        clip("y1 ~ f * g", data, "id", test="g").anova()
    assert not any("f is part" in str(warning.message) for warning in caught)
    assert "at their average" in repr(clip("y1 ~ f * g", data, "id", contrasts="sum").anova())


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(
    ("design", "score"),
    [("one-way", "effective"), *product(["one-way", "two-way", "mixed"], SCORES)],
)
@pytest.mark.parametrize("term", ["x", "gv"])
def test_an_interval_holds_the_values_not_rejected(data, alternative, design, score, term):
    options = {
        "cluster": ["id", "item"] if design == "two-way" else "id",
        "alternative": alternative,
    }
    options |= {
        "n_flips": 400,
        "test": term,
        "score": score,
    }
    fit = clip("y2 ~ x + g" + " + (x | id)" * (design == "mixed"), data, **options)
    if design == "mixed":
        under_null = clip(f"y2 ~ {'g' if term == 'x' else 'x'} + (x | id)", data).working_model()
        options["V"] = dense_covariance(data, under_null.varcorr)
    lower, upper = fit.confint(0.9)[["lower", "upper"]].iloc[0]
    assert (np.isinf(lower), np.isinf(upper)) == (alternative == "less", alternative == "greater")
    edges = [edge + step for edge in (lower, upper) for step in (-1e-4, 1e-4) if np.isfinite(edge)]
    values = np.array([*edges, *np.linspace(-6, 6, 25)])
    copies = np.tile(data[["y2"]].to_numpy(), len(values))
    p_values = clip("~ x + g", data, outcomes=copies, null={term: values}, **options).tidy()[
        "p_value"
    ]
    np.testing.assert_array_equal(p_values > 0.1, (lower <= values) & (values <= upper))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("score", SCORES)
def test_simultaneous_intervals_invert_single_step_max_t(data, alternative, score):
    options = {"cluster": "id", "test": "x", "n_flips": 400, "alternative": alternative}
    options["score"] = score
    fit = clip("cbind(y1..y3) ~ x + z", data, **options)
    joint, pointwise = fit.confint(0.8, simultaneous=True), fit.confint(0.8)
    assert ((joint["lower"] <= pointwise["lower"]) & (joint["upper"] >= pointwise["upper"])).all()
    for side, outward in (("lower", -1e-6), ("upper", 1e-6)):
        for step in (outward, -outward) if np.isfinite(joint[side][1]) else ():
            null = fit.to_array("x", "estimate")
            null[1] = joint[side][1] + step
            p_value = (
                clip("cbind(y1..y3) ~ x + z", data, null={"x": null}, **options)
                .adjust("maxT-single")
                .to_array()[1]
            )
            assert (p_value <= 0.2) == (step == outward)


@under_each_working
def test_intervals_agree_with_the_fits_own_test(data, bars, options):
    fit = clip(f"cbind(y1..y3) ~ x + f + {bars}", data, n_flips=200, null=0.1, **options)
    table = fit.confint()
    np.testing.assert_array_equal(
        (table["lower"] <= 0.1) & (table["upper"] >= 0.1), fit.tidy()["p_value"] > 0.05
    )


@pytest.mark.parametrize("score", SCORES)
def test_few_clusters_give_unbounded_intervals(score):
    table = clip("y ~ x", simulate_data(5, seed=0), "id", score=score).confint()
    assert (table["lower"] == -np.inf).all() and (table["upper"] == np.inf).all()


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
