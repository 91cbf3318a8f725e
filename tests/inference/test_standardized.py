"""The standardized and effective scores, and their invariances."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from clipformula import ClipWarning, clip, simulate_data
from clipformula.fitting import block_fitter, null_fits
from clipformula.inference import family, statistic
from clipformula.inference import flips as flips_module
from clipformula.inference.scores import sandwich, standardized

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
        (flips_module, "_SUM_ENTRIES"),
        (flips_module, "_FLOAT_ENTRIES"),
        *((module, "STATISTIC_ENTRIES") for module in (family, sandwich, standardized, statistic)),
        (null_fits, "WORKING_ENTRIES"),
        (block_fitter, "WORKING_ENTRIES"),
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
