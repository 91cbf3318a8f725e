"""The native mixed-model fit and its moments, against dense formulas."""

import numpy as np
import pytest
from scipy.optimize import minimize

from clipformula import clip
from clipformula.covariance.inverse_root import inverse_root_rule
from clipformula.covariance.mixed import cholesky, newton, solvers
from clipformula.covariance.working import MeanModels

from support import (
    NUMBERS,
    assert_same,
    columns,
    dense_covariance,
    dense_criterion,
    dense_statistic,
    random_flips,
    text_of,
)

BARS = [
    "(1 | id)",
    "(x + z | id)",
    "(x || id)",
    "(0 + x | id)",
    "(x | id) + (1 | id:room)",
    "(1 | id:room)",
    "(x | id) + (x | item)",
    "(1 | id) + (1 | item) + (1 | id:room)",
    "(1 | item)",
]


@pytest.mark.parametrize("bars", BARS)
@pytest.mark.parametrize(("reml", "weights"), [(True, None), (False, "w"), (True, "w")])
def test_the_fit_is_a_minimum_of_the_dense_criterion(data, bars, reml, weights):
    model = clip(
        f"y2 ~ x + z + {bars}", data, "id", reml=reml, weights=weights, n_flips=20
    ).working_model()
    y, x = data["y2"].to_numpy(), columns(data, "x", "z")
    prior = data[weights].to_numpy() if weights else None
    v = dense_covariance(data, model.varcorr, prior)
    assert model.criterion == pytest.approx(dense_criterion(y, x, v, reml), abs=1e-7)
    np.testing.assert_allclose(
        model.fixef, np.linalg.solve(x.T @ np.linalg.solve(v, x), x.T @ np.linalg.solve(v, y))
    )
    for row in np.flatnonzero(model.varcorr["var2"].isna()):
        larger = model.varcorr.copy()
        larger.loc[row, "vcov"] += 1e-3
        assert dense_criterion(y, x, dense_covariance(data, larger, prior), reml) > model.criterion


def test_a_general_optimiser_finds_the_same_minimum(data):
    y, x = data["y1"].to_numpy(), columns(data, "x")
    same = {
        name: data[name].to_numpy()[:, None] == data[name].to_numpy() for name in ("id", "item")
    }

    def criterion(theta):
        z = x @ np.array([[theta[0], 0], [theta[1], theta[2]]])
        return dense_criterion(
            y,
            x,
            same["id"] * (z @ z.T) + same["item"] * theta[3] ** 2 + np.eye(len(y)) * theta[4] ** 2,
            True,
        )

    model = clip("y1 ~ x + (x | id) + (1 | item)", data, n_flips=20).working_model()
    assert model.criterion == pytest.approx(minimize(criterion, [1, 0, 1, 1, 1]).fun, abs=1e-5)


@pytest.mark.parametrize("bars", BARS)
def test_the_statistic_uses_the_fit_under_the_null(data, bars):
    flips = random_flips(12, 30)
    fit = clip(f"y2 ~ x + z + {bars}", data, "id", flips=flips, null={"x": 0.3})
    under_null = clip(f"y2 ~ z + offset(0.3 * x) + {bars}", data, "id", n_flips=20).working_model()
    v = dense_covariance(data, under_null.varcorr)
    expected = dense_statistic(
        data["y2"], columns(data, "x", "z"), 1, data["id"], flips, v, null=0.3
    )
    np.testing.assert_allclose(fit.null_distribution("x")[:, 0], expected, atol=1e-5)


def test_a_small_mean_that_the_null_leaves_out_goes_to_the_better_factor():
    rng = np.random.default_rng(6)
    s, i, x = rng.integers(10, size=400), rng.integers(14, size=400), rng.normal(size=400)
    y = rng.normal(size=400) + 0.7 + rng.normal(size=10)[s] / 5 + rng.normal(size=14)[i] / 5

    def covariance(sd):
        return np.tensordot(sd**2, [s[:, None] == s, i[:, None] == i, np.eye(400)], 1)

    minima = [
        minimize(lambda sd: dense_criterion(y, x[:, None], covariance(sd), True), start, tol=1e-3)
        for start in ([0.8, 0.1, 1], [0.1, 0.8, 1])
    ]
    lower, higher = sorted(minima, key=lambda found: found.fun)
    assert higher.fun > lower.fun + 0.1
    rows, flips = {"s": s, "i": i, "x": x, "y": y}, random_flips(10, 30)
    expected = dense_statistic(y, np.column_stack([x**0, x]), 0, s, flips, covariance(lower.x))
    fit = clip(
        "cbind(y, y / 100, y * 100) ~ x + (1 | s) + (1 | i)",
        rows,
        "s",
        flips=flips,
        score="standardized",
    )
    for in_any_unit in fit.null_distribution("(Intercept)").T:
        np.testing.assert_allclose(in_any_unit, expected, atol=1e-3)


def test_nesting_is_read_from_the_data(data):
    data["class"] = 10 * data["id"] + data["room"]
    written = clip("y2 ~ x + (1 | id/room)", data)
    assert written.clusters == {"id": 12}
    assert_same(written, clip("y2 ~ x + (1 | class) + (1 | factor(id))", data))
    assert list(written.working_model().varcorr["grp"]) == ["room:id", "id", "Residual"]


def test_badly_scaled_slopes(data):
    plain = clip("y2 ~ x + z + (x + z | id)", data, test=["x", "z"])
    scaled = clip(
        "y2 ~ x + z + (x + z | id)",
        data.assign(x=1e6 * data["x"], z=2000 + data["z"] / 1e3),
        test=["x", "z"],
    )
    assert_same(plain, scaled, ["statistic", "p_value"])


def test_a_singular_fit_is_used(data):
    data["y"] = data["y1"] - data.groupby("id")["y1"].transform("mean")
    fit = clip("y ~ z + (1 | id)", data)
    assert fit.working_model().singular
    assert "singular" in text_of(fit)
    assert_same(fit, clip("y ~ z", data, "id"))


def test_a_failed_fit_falls_back_and_says_so(data, monkeypatch):
    monkeypatch.setattr(newton, "_MAX_ITERATIONS", 1)
    fit = clip("y2 ~ x + (x | id)", data)
    assert not fit.working_model().converged
    assert "fell back on independence for: y2" in text_of(fit)
    assert_same(fit, clip("y2 ~ x", data, "id"))


@pytest.mark.parametrize("bars", ["(1 | id)", "(1 | id) + (1 | item)"])
def test_an_outcome_without_noise_falls_back(data, bars):
    fit = clip(f"cbind(y1, sin(id)) ~ x + {bars}", data)
    assert "fell back on independence for: sin(id)" in text_of(fit)
    assert fit.working_model("y1").converged


@pytest.mark.parametrize("condition", [1.0, 30.0, 1e4, 1e8])
def test_the_inverse_root_rule(condition):
    values = np.geomspace(1, condition, 50)
    shifts, weights = inverse_root_rule(np.array([condition]))
    np.testing.assert_allclose((weights / (values + shifts)).sum(axis=0), values**-0.5, 1e-8)


@pytest.mark.parametrize(
    "bars",
    [
        "(1 | id) + (1 | item)",
        "(x | id) + (1 | item) + (1 | id:room)",
        "(1 | id:room) + (x + z | id)",
    ],
)
@pytest.mark.parametrize("work", [0, np.inf])
def test_the_sparse_solver_agrees_with_the_dense_one(data, bars, work, monkeypatch):
    formula = f"cbind(y1, y3) ~ x + z + {bars}"
    dense = clip(formula, data, n_flips=200)
    monkeypatch.setattr(solvers, "_MOST_DENSE_WORK", 0)
    monkeypatch.setattr(solvers, "are_two_intercepts", lambda factors: False)
    monkeypatch.setattr(cholesky, "_MOST_WORK", work)
    monkeypatch.setattr(cholesky, "_SPARSE", 1)
    sparse = clip(formula, data, n_flips=200)
    assert bool(sparse._findings.tester.batches[0].working.solver.equations.pattern) == bool(work)
    assert_same(sparse, dense, NUMBERS[:3], 2e-3)
    assert sparse.working_model("y3").criterion == pytest.approx(
        dense.working_model("y3").criterion, abs=1e-5
    )
    assert "converge" not in text_of(sparse)


@pytest.mark.parametrize("bars", ["(1 | id) + (1 | item)", "(1 | item) + (0 + x | id)"])
def test_two_intercepts_have_the_general_solvers_derivatives(data, bars, monkeypatch):
    """A wrong curvature would only slow the search, so no result would show it."""
    rng = np.random.default_rng(0)
    roots = np.array([[0.7, 2.0], [0.0, 1.0], [30.0, 0.0]])[:, :, None] * np.eye(2)
    directions = rng.normal(size=(3, 2, 2, 1)) * np.eye(2)
    fits = MeanModels.of(np.zeros(3, dtype=int), np.eye(3)[None, :, :2], rng.normal(size=(3, 3)))

    def evaluate():
        fit = clip(f"y1 ~ x + z + {bars}", data, weights="w", n_flips=20)
        solver = fit._findings.tester.batches[0].working.solver
        return type(solver), solver.objective(fits, True)(np.arange(3), roots, directions)

    special, found = evaluate()
    monkeypatch.setattr(solvers, "are_two_intercepts", lambda factors: False)
    general, expected = evaluate()
    assert special is not general
    for name, values in vars(expected).items():
        np.testing.assert_allclose(vars(found)[name], values, 1e-6, 1e-9)


def test_terms_that_a_wider_one_absorbs_change_nothing(data):
    double, single = (clip(f"y2 ~ f * g + (f {bar} id)", data) for bar in ("||", "|"))
    assert_same(double, single, tolerance=1e-4)
    assert double.working_model().varcorr["vcov"][0] == 0
    assert "add nothing" in text_of(double)
