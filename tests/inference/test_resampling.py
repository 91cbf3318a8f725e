import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from clipformula import ClipError, ClipWarning, clip, simulate_data
from clipformula.analysis import fitting
from clipformula.inference import family, sandwich, standardized, statistic
from clipformula.inference import flips as flips_module

from support import (
    all_flips,
    assert_same,
    brute_step_down,
    columns,
    dense_statistic,
    make_data,
    random_flips,
    share_reaching,
    text_of,
)

ORIENT = {"two-sided": np.abs, "two.sided": np.abs, "greater": np.positive, "less": np.negative}
P_VALUES = ["p_value", "p_adjusted"]


@pytest.mark.parametrize("alternative", ORIENT)
@pytest.mark.parametrize("score", ["standardized", "effective"])
def test_against_the_dense_formula(data, alternative, score):
    flips = random_flips(12, 100)
    fit = clip(
        "cbind(y1..y3) ~ x + z",
        data,
        "id",
        flips=flips,
        alternative=alternative,
        score=score,
        null={"x": [0, 0.1, 0.5]},
    )
    x = columns(data, "x", "z")
    expected = np.column_stack(
        [
            dense_statistic(data[y], x, 1, data["id"], flips, None, null, score == "standardized")
            for y, null in (("y1", 0), ("y2", 0.1), ("y3", 0.5))
        ]
    )
    np.testing.assert_allclose(fit.null_distribution("x"), expected, atol=1e-10)
    np.testing.assert_allclose(
        fit.to_array("x", "p_value"), share_reaching(ORIENT[alternative](expected))
    )
    np.testing.assert_allclose(fit.to_array("x"), brute_step_down(ORIENT[alternative](expected)))


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_ties_count_at_any_scale(scale):
    tenths = np.array([1, 2, -3, 3, 4])
    with pytest.warns(ClipWarning, match="too few clusters"):
        fit = clip("y ~ 1", {"y": tenths / 10 * scale, "id": range(5)}, "id")
    assert fit.n_flips == 32
    assert "every possible flip" in text_of(fit)
    assert fit.tidy()["p_value"].item() == np.mean(np.abs(all_flips(5) @ tenths) >= tenths.sum())


@pytest.mark.parametrize("n_clusters", [63, 64, 72, 500])
def test_many_clusters(n_clusters):
    fit = clip("y ~ x + z + (1 | id)", simulate_data(n_clusters, 4, seed=0), n_flips=400)
    assert (fit.n_flips, fit.n_clusters) == (400, n_clusters)
    assert fit.null_distribution("x").std() == pytest.approx(1, abs=0.15)


def test_greater_mirrors_less(data):
    greater = clip("cbind(y1, y2, y3) ~ x + (x | id)", data, alternative="greater")
    assert_same(
        greater, clip("cbind(-y1, -y2, -y3) ~ x + (x | id)", data, alternative="less"), P_VALUES, 0
    )


@pytest.mark.parametrize("bar", ["(0 | id)", "(1 | id)"])
def test_a_flip_into_the_nuisance_gives_zero(bar):
    data = simulate_data(8, 5, seed=0).assign(group=lambda d: d["id"] > 4)
    values = clip(f"y ~ group + {bar}", data, flips=all_flips(8)).null_distribution("groupTRUE")
    assert np.isfinite(values).all()
    assert list(np.flatnonzero(values == 0)) == [15, 240]


def test_block_size_and_threads_change_nothing(monkeypatch):
    data = simulate_data(15, 8, 40, beta=np.linspace(0, 1, 40), shared_random_effects=False, seed=0)
    formula = "cbind(y1..y40) ~ x + z + (x | id)"
    expected = clip(formula, data, n_flips=300)
    for module, name in (
        (flips_module, "_BLOCK_ENTRIES"),
        (flips_module, "_FLOAT_ENTRIES"),
        *((module, "BLOCK_ENTRIES") for module in (family, sandwich, standardized, statistic)),
        (fitting, "_WORKING_ENTRIES"),
    ):
        monkeypatch.setattr(module, name, 120)
    with threadpool_limits(1):
        assert_same(clip(formula, data, n_flips=300), expected, P_VALUES, 0)
    values = np.abs(expected.null_distribution("x"))
    order = np.argsort(-values[0])
    plain = [share_reaching(values[:, order[k:]].max(axis=1)) for k in range(40)]
    np.testing.assert_allclose(expected.to_array("x")[order], np.maximum.accumulate(plain))


@given(
    st.integers(0, 50),
    st.sampled_from(["(0 | id)", "(1 | id)", "(x | id)", "(1 | id/room)", "(1 | id) + (1 | item)"]),
    st.sampled_from([1e-12, 1e-3, -1, 1e9]),
    st.sampled_from([0, 2000, 1e8]),
    st.sampled_from([0, 2000, 1e8]),
)
def test_scale_shift_and_row_order_leave_the_slopes(seed, bars, scale, y_shift, x_shift):
    data, formula = make_data(seed), f"cbind(y1, y2) ~ x * g + z + {bars}"
    moved = data.assign(y1=scale * (data["y1"] + y_shift), x=data["x"] + x_shift).sample(
        frac=1, random_state=seed
    )
    options = {"test": ["x", "z", "x:g"], "n_flips": 200}
    assert_same(clip(formula, moved, **options), clip(formula, data, **options), P_VALUES, 0)


@pytest.mark.parametrize("bars", ["(0 | id)", "(x | id)", "(1 | id) + (1 | item)"])
def test_a_huge_nuisance_signal_costs_nothing(data, bars):
    formula = f"y1 ~ x + z + {bars}"
    huge = clip(formula, data.assign(y1=data["y1"] + 1e8 * data["z"]), test="x")
    assert_same(huge, clip(formula, data, test="x"), tolerance=1e-5)


def test_the_intercept_of_a_far_outcome_is_still_tested(data):
    for shift in (1e3, 1e5, 1e8):
        assert (
            clip("I(y1 + s) ~ x + (x | id)", data.assign(s=shift)).tidy()["p_value"][0] == 2 / 4096
        )


def test_given_flips_are_matched_by_label(data):
    flips = random_flips(12)
    expected = clip("y2 ~ x", data, "id", flips=flips)
    frame = pd.DataFrame(flips, columns=[str(k) for k in range(1, 13)])
    assert_same(
        clip("y2 ~ x", data.astype({"id": float}), "id", flips=frame.iloc[:, ::-1]), expected
    )
    assert_same(clip("y2 ~ x", data, "S" + data["id"].astype(str), flips=flips), expected)


def test_seeds(data):
    def draw(seed):
        return clip("y2 ~ x", data, "id", n_flips=100, seed=seed)

    assert_same(draw(5), draw(np.random.default_rng(5)))
    assert not np.array_equal(draw(5).null_distribution(), draw(6).null_distribution())
    unseeded = draw(None)
    assert_same(unseeded, draw(int(text_of(unseeded).split("(seed ")[1].split(")")[0])))


def test_forms_of_null(data):
    def run(null):
        return clip("cbind(y1..y3) ~ x + z", data, "id", test=["x", "z"], null=null, n_flips=100)

    expected = clip(
        "cbind(y1 - x, y2 - 2 * x, y3) ~ x + z", data, "id", test="x", n_flips=100
    ).tidy()
    frame = pd.DataFrame({"x": [2, 1]}, ["y2", "y1"])
    for null in (
        {"x": [1, 2, 0]},
        {"x": {"y2": 2, "y1": 1}},
        [[1, 2, 0], [0, 0, 0]],
        frame,
        frame.T,
    ):
        assert_same(run(null).tidy().query("term == 'x'"), expected, ["statistic", *P_VALUES])


def test_few_carriers_warn():
    data = simulate_data(50, 5, seed=0)
    with pytest.warns(ClipWarning, match=r"very few clusters: I\(id <= 3\)TRUE \(about 3 of 50\)"):
        clip("y ~ I(id <= 3)", data, "id")


@pytest.mark.filterwarnings("error")
def test_an_ordinary_design_does_not_warn():
    assert "Note" not in text_of(
        clip("y ~ x + z + I(id %% 2 - 0.5) + (x + z | id)", simulate_data(seed=0))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternative": "both"}, "'greater'"),
        ({"score": "basic"}, "'effective'"),
        ({"working": "ar1"}, "'diagonal'"),
        ({"engine": "nlme"}, "'lme4'"),
        ({"n_flips": 0}, "n_flips"),
        ({"n_flips": 10.5}, "n_flips"),
        ({"seed": -1}, "seed"),
        ({"test": "xx"}, "did you mean 'x'"),
        ({"null": {"q": 1}}, "null"),
        ({"null": [1, 2, 3]}, "dict"),
        ({"null": np.nan}, "finite"),
        ({"flips": np.ones((9, 3))}, "12 clusters"),
        ({"flips": np.zeros((9, 12))}, "1 and -1"),
        ({"flips": -np.ones((9, 12))}, "identity"),
        ({"flips": pd.DataFrame(np.ones((9, 12)))}, "no column for id 12"),
        ({"family": "binomial"}, "flip2sss"),
        ({"V": 1.0, "working": "diagonal"}, "whole working covariance"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ClipError, match=message):
        clip("y1 ~ x", data, "id", **options)
