"""confint()."""

from itertools import product

import numpy as np
import pytest

from clipformula import clip, simulate_data

from support import (
    dense_covariance,
    under_each_working,
)

SCORES = ["standardized", "sandwich"]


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
