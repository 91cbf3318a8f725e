"""The sandwich score against literally refitting each flip's data, and the rule that picks it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from clipformula import ClipWarning, clip, flip2sss, simulate_data

from support import (
    NUMBERS,
    all_flips,
    assert_same,
    brute_step_down,
    columns,
    dense_covariance,
    random_flips,
    read,
    refitted_statistic,
    share_reaching,
    text_of,
)

OUTCOMES = ["y1", "y2", "y3"]


def working_covariance(data, name, right, bars, working):
    """V of the model without the tested term, which `right` lacks."""
    if working == "weights":
        return np.diag(1 / data["w"])
    if working == "diagonal":
        x = columns(data, *right.split(" + "))
        squares = (data[name] - x @ np.linalg.lstsq(x, data[name], rcond=None)[0]) ** 2
        own = squares.groupby(data["id"]).agg(["sum", "size"])
        variances = (own["sum"] + 5 * (own["sum"] / own["size"]).median()) / (own["size"] + 5)
        return np.diag(variances[data["id"]])
    return dense_covariance(data, clip(f"{name} ~ {right} + {bars}", data).working_model().varcorr)


@pytest.mark.parametrize("term", ["odd", "x", "f"])
@pytest.mark.parametrize(
    ("bars", "working"),
    [
        ("(0 | id)", "auto"),
        ("(0 | id)", "weights"),
        ("(0 | id)", "diagonal"),
        ("(z | id)", "auto"),
        ("(z | id)", "known"),
        ("(1 | id/room)", "auto"),
        ("(1 | id) + (1 | item)", "auto"),
    ],
)
def test_each_flip_is_a_refit(data, bars, working, term):
    data = data.assign(odd=1.0 * (data["id"] % 3 == 0), b=data["f"] == "b", c=data["f"] == "c")
    right, flips = "x + z" if term == "odd" else "odd + z", random_flips(12, 60)
    vs = [working_covariance(data, name, right, bars, working) for name in OUTCOMES]
    options = {"weights": {"weights": "w"}, "known": {"V": vs}}.get(working, {"working": working})
    formula = f"cbind(y1..y3) ~ {right} + {term} + {bars}"
    fit = clip(formula, data, "id", flips=flips, score="sandwich", test=term, **options)
    x = columns(data, *right.split(" + "), *("bc" if term == "f" else [term]))
    expected = np.column_stack(
        [
            refitted_statistic(data[name], x, [3, 4] if term == "f" else 3, data["id"], flips, v)
            for name, v in zip(OUTCOMES, vs, strict=True)
        ]
    )
    table = fit.anova() if term == "f" else fit.tidy()
    np.testing.assert_allclose(table["statistic"], expected[0], 1e-5)
    np.testing.assert_allclose(table["p_value"], share_reaching(np.abs(expected)))
    np.testing.assert_allclose(table["p_adjusted"], brute_step_down(np.abs(expected)))
    if term != "f":
        np.testing.assert_allclose(fit.null_distribution(), expected, atol=1e-5)


def test_a_term_of_many_columns_is_a_refit_too():
    data, flips = simulate_data(20, 16, seed=0), random_flips(20, 60)
    data["f"] = np.random.default_rng(0).integers(0, 8, len(data))
    x = np.column_stack([columns(data, "x"), np.eye(8)[data["f"], 1:]])
    expected = refitted_statistic(data["y"], x, list(range(2, 9)), data["id"], flips)
    row = clip("y ~ x + factor(f)", data, "id", flips=flips, score="sandwich").anova().iloc[1]
    assert row["statistic"] == pytest.approx(expected[0])
    assert row["p_value"] == share_reaching(expected)


def test_outcomes_that_estimate_different_columns_of_a_term(data):
    data = data.assign(y2=data["y2"].where(data["f"] != "c"), y3=data["y3"].where(data["id"] > 2))
    options = {"cluster": "id", "score": "sandwich", "flips": random_flips(12, 100)}
    together = clip("cbind(y1..y3) ~ g + f", data, **options).anova().query("term == 'f'")
    assert list(together["df"]) == [2, 1, 2]
    options["flips"] = pd.DataFrame(options["flips"], columns=range(1, 13))
    alone = [clip(f"{name} ~ g + f", data, **options).anova().iloc[1:] for name in OUTCOMES]
    assert_same(together, pd.concat(alone), NUMBERS[2:4])


def test_a_balanced_within_design_gives_the_standardized_score():
    formula, sleep = "Reaction ~ Days + (1 | Subject)", read("data/sleepstudy.csv")
    sandwich, usual = (
        clip(formula, sleep, test="Days", score=score) for score in ("sandwich", "standardized")
    )
    np.testing.assert_allclose(sandwich.null_distribution(), usual.null_distribution(), atol=1e-9)
    assert_same(sandwich.confint(), usual.confint(), ["lower", "upper"])


def test_one_sample_t_is_students():
    y = np.random.default_rng(0).normal(0.5, 1, 9)
    t = clip("y ~ 1", {"y": y, "id": range(9)}, "id", score="sandwich").tidy()["statistic"].item()
    assert t * np.sqrt(8 / (9 - t**2)) == pytest.approx(stats.ttest_1samp(y, 0).statistic)


def test_a_perfect_fit_gives_the_bound():
    data = {"x": np.arange(8) < 3, "y": 2.0 * (np.arange(8) < 3), "id": range(8)}
    fit = clip("y ~ x", data, "id", score="sandwich", test="x", flips=all_flips(8))
    c = 3 * (5 / 24) ** 2 + 5 * (3 / 40) ** 2
    assert fit.tidy()["statistic"].item() == pytest.approx(c**-0.5)
    assert fit.tidy()["p_value"].item() == 4 / 256  # all, none, or one whole group flipped


def test_contrasts_and_the_second_stage_use_it(data):
    options = {"cluster": "id", "n_flips": 200}
    fit = clip("cbind(y1..y3) ~ g + x", data, **options)
    assert_same(fit.contrast("gv"), clip("cbind(y1..y3) ~ g + x", data, test="g", **options))
    means = data.groupby(["id", "g"])[OUTCOMES].mean().reset_index()
    assert_same(
        flip2sss("cbind(y1..y3) ~ g", data, test="g", **options),
        clip("cbind(y1..y3) ~ g", means, test="g", score="sandwich", **options),
    )


def test_auto_chooses_by_hypothesis_and_says_why():
    data = simulate_data(20, 30, 3, seed=0).assign(g=lambda d: d["id"] <= 6)
    formula = "cbind(y1..y3) ~ g + x + (1 | id)"
    fit = clip(formula, data, n_flips=200, test=["g", "x"])
    for term, score in (("gTRUE", "sandwich"), ("x", "standardized")):
        expected = clip(formula, data, n_flips=200, score=score).null_distribution(term)
        np.testing.assert_allclose(fit.null_distribution(term), expected, atol=1e-6)
    assert "The score of gTRUE is the sandwich, since the flipped clusters differ" in text_of(fit)
    assert "sandwich and standardized scores" in text_of(fit)
    one = clip("y1 ~ g + x + (1 | id)", data, n_flips=200)
    assert "; standardized score." in text_of(one)
    assert_same(one, clip("y1 ~ g + x + (1 | id)", data, n_flips=200, score="standardized"))
    assert "since" not in text_of(clip(formula, data, n_flips=200, score="sandwich"))


def test_max_t_keeps_its_level_when_the_small_group_is_noisy():
    rng, small = np.random.default_rng(0), np.arange(32) < 8
    rejected = {"auto": 0, "standardized": 0}
    for run in range(150):
        y = rng.normal(size=(32, 200)) * np.where(small, 2, 1)[:, None]
        for score in rejected:
            options = {"outcomes": y, "test": "g", "n_flips": 100, "seed": run, "score": score}
            fit = clip("~ g", {"g": small, "id": range(32)}, "id", **options)
            rejected[score] += fit.to_array().min() <= 0.05
    assert rejected["auto"] <= 13 < 18 <= rejected["standardized"]


@pytest.mark.parametrize(("treated", "helps"), [(2, False), (3, True)])
def test_a_weak_design_names_the_sandwich_where_it_helps(treated, helps):
    data = simulate_data(50, 5, seed=0).assign(g=lambda d: d["id"] <= treated)
    with pytest.warns(ClipWarning, match="very few clusters") as caught:
        clip("y ~ g", data, "id")
    assert any('score="sandwich"' in str(each.message) for each in caught) == helps
    assert 'score="sandwich"' not in text_of(clip("y ~ g", data, "id", score="sandwich"))


@pytest.mark.parametrize("score", ["standardized", "sandwich", "effective"])
@pytest.mark.parametrize("levels", [9, 12])
def test_a_term_with_too_many_columns_is_nan(score, levels):
    data = simulate_data(8, 36, seed=0).assign(f=lambda d: np.arange(len(d)) % levels)
    with pytest.warns(ClipWarning, match=r"no fewer columns than there are clusters.*factor\(f\)"):
        table = clip("y ~ x + factor(f) + (1 | id)", data, score=score).anova()
    assert list(table["df"]) == [1, levels - 1]
    assert list(table["p_value"].isna()) == [False, True]


def test_the_sandwich_finds_a_strong_term_among_small_groups():
    rng = np.random.default_rng(0)
    subject, hour = np.divmod(np.arange(80), 5)
    cell = np.repeat(np.arange(6), [2, 2, 2, 3, 3, 4])[subject]
    y = 3 * np.sin(hour) + rng.normal(size=16)[subject] + rng.normal(size=80)
    data = {"id": subject, "hour": hour.astype(str), "cell": cell.astype(str), "y": y}
    options = {"test": "hour", "contrasts": "sum", "n_flips": 1000}
    with pytest.warns(ClipWarning, match='hour.*little power.*score="sandwich"'):
        usual = clip("y ~ cell * hour + (1 | id)", data, **options).anova()
    sandwich = clip("y ~ cell * hour + (1 | id)", data, score="sandwich", **options).anova()
    assert sandwich["p_value"].item() <= 0.002 < 0.01 < usual["p_value"].item()


@pytest.mark.parametrize("unit", [1e-13, 1e13])
def test_the_outcomes_unit_does_not_matter(data, unit):
    usual, scaled = (
        clip(f"I(y2 * {by}) ~ x + g", data, "id", score="sandwich", n_flips=100) for by in (1, unit)
    )
    np.testing.assert_allclose(scaled.null_distribution("x"), usual.null_distribution("x"), 1e-7)
    limits = [fit.confint()[["lower", "upper"]] for fit in (usual, scaled)]
    np.testing.assert_allclose(limits[1] / unit, limits[0], 1e-6)
