"""clip(family=) against statsmodels' GLM, and against the linear test on the working response."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from clipformula import ClipError, ClipWarning, clip

from support import NUMBERS, assert_same, columns, dense_statistic, make_data, random_flips, text_of

families, links = sm.families, sm.families.links
with warnings.catch_warnings(action="ignore"):
    FAMILIES = {
        "binomial": ("hit", families.Binomial()),
        'binomial(link = "probit")': ("hit", families.Binomial(links.Probit())),
        "binomial(cloglog)": ("hit", families.Binomial(links.CLogLog())),
        "binomial('cauchit')": ("hit", families.Binomial(links.Cauchy())),
        "binomial(link=log)": ("rare", families.Binomial(links.Log())),
        "quasibinomial": ("share", families.Binomial()),
        "poisson()": ("count", families.Poisson()),
        "poisson(sqrt)": ("count", families.Poisson(links.Sqrt())),
        "poisson(identity)": ("count", families.Poisson(links.Identity())),
        "quasipoisson": ("time", families.Poisson()),
        "MASS::negative.binomial(2)": ("count", families.NegativeBinomial(alpha=0.5)),
        "Gamma": ("time", families.Gamma()),
        'Gamma(link = "log")': ("time", families.Gamma(links.Log())),
        "Gamma(identity)": ("time", families.Gamma(links.Identity())),
        "inverse.gaussian": ("time", families.InverseGaussian()),
        "inverse.gaussian(log)": ("time", families.InverseGaussian(links.Log())),
        "gaussian(log)": ("time", families.Gaussian(links.Log())),
        "gaussian(inverse)": ("time", families.Gaussian(links.InversePower())),
    }
FLIPS = random_flips(12, 100)


@pytest.fixture(scope="module")
def data():
    frame, rng = make_data(), np.random.default_rng(1)
    signal = frame["y2"] / frame["y2"].std()
    return frame.assign(
        hit=rng.binomial(1, expit(1.5 * signal)),
        rare=rng.binomial(1, 0.3, len(frame)),
        share=expit(signal),
        count=rng.poisson(np.exp(1.5 + 0.5 * signal)),
        time=rng.gamma(20, np.exp(0.15 * signal) / 20),
        log_t=np.log(rng.uniform(0.9, 1.1, len(frame))) / 4,
    )


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_and_link(data, family):
    name, theirs = FAMILIES[family]
    x, given = columns(data, "z", "x"), {"var_weights": data["w"], "offset": data["log_t"]}
    full, null = (sm.GLM(data[name], own, theirs, **given).fit(tol=1e-14) for own in (x, x[:, :2]))
    formula = f"{name} ~ z + x + offset(log_t)"
    fit = clip(formula, data, "id", family=family, weights="w", flips=FLIPS)
    np.testing.assert_allclose(fit.tidy()["estimate"], full.params, 1e-5)
    variance = 1 / (data["w"] * theirs.weights(null.mu)).to_numpy()
    expected = dense_statistic(null.resid_working, x, 2, data["id"], FLIPS, np.diag(variance))
    np.testing.assert_allclose(fit.null_distribution("x")[:, 0], expected, atol=1e-5)


def test_theta_is_estimated_under_the_null(data):
    null, full = (
        sm.NegativeBinomial(data["count"], columns(data, *names)).fit(method="newton", disp=0)
        for names in ("z", "zx")
    )
    fit = clip("count ~ z + x", data, "id", family="negative binomial")
    known = clip(
        "count ~ z + x", data, "id", family=f"negative.binomial({1 / null.params.iloc[-1]})"
    )
    np.testing.assert_allclose(fit.null_distribution("x"), known.null_distribution("x"), atol=1e-5)
    np.testing.assert_allclose(fit.tidy()["estimate"], full.params.iloc[:-1], 1e-5)
    assert f"theta {1 / full.params.iloc[-1]:.4g}" in text_of(fit)


def test_counts_without_overdispersion_give_poissons_test(data):
    options = {"formula": "hit ~ z + x", "data": data, "cluster": "id", "test": ["x", "z"]}
    fit = clip(family="negative.binomial", **options)
    assert_same(fit, clip(family="poisson", **options), tolerance=1e-5)
    assert "no overdispersion" in text_of(fit)


@pytest.mark.parametrize("score", ["standardized", "sandwich"])
@pytest.mark.parametrize(
    ("bars", "cluster"),
    [
        ("(1 | id)", None),
        ("(x | id)", None),
        ("(0 + f | id)", None),
        ("(1 | id:room)", "id"),
        ("(1 | id/room)", None),
        ("(1 | id) + (1 | item)", None),
        ("(1 | id) + (1 | item)", "id"),
        ("(0 | id) + (0 | item)", None),
    ],
)
def test_it_is_the_linear_test_on_the_settled_working_response(data, bars, cluster, score):
    eta, options = np.zeros(len(data)), {"cluster": cluster, "score": score, "n_flips": 100}
    for _ in range(12):
        weights = expit(eta) * expit(-eta)
        work = data.assign(work=eta + (data["hit"] - expit(eta)) / weights, w=weights)
        null = clip(f"work ~ z + {bars}", work, weights="w", test="z", **options)
        eta = columns(data, "z") @ null.working_model().fixef.to_numpy()
    expected = clip(f"work ~ z + x + {bars}", work, weights="w", test="x", **options)
    fit = clip(f"hit ~ z + x + {bars}", data, family="binomial", test="x", **options)
    np.testing.assert_allclose(fit.null_distribution(), expected.null_distribution(), atol=2e-4)
    if "(0 | id)" not in bars:
        without = clip(f"hit ~ z + {bars}", data, family="binomial", **options).working_model()
        np.testing.assert_allclose(
            without.varcorr["vcov"], null.working_model().varcorr["vcov"], 0.01, 1e-4
        )


def test_the_diagonal_option_reweights_the_null_fit(data):
    null = sm.GLM(data["count"], columns(data, "z"), families.Poisson()).fit()
    own = pd.Series(null.resid_pearson**2).groupby(data["id"]).agg(["sum", "size"])
    variances = (own["sum"] + 5 * (own["sum"] / own["size"]).median()) / (own["size"] + 5)
    options = {"formula": "count ~ z + x", "data": data, "cluster": "id", "family": "poisson"}
    assert_same(
        clip(working="diagonal", test="x", **options),
        clip(weights=1 / variances[data["id"]].to_numpy(), test="x", **options),
        NUMBERS[2:],
    )


@pytest.mark.parametrize("bar", ["(0 | id)", "(1 | id)", "(1 | id/room)"])
def test_outcomes_together_equal_outcomes_alone(data, bar):
    y = data[["hit", "rare", "hit"]].to_numpy(float)
    y[::5, 2] = np.nan
    options = {"family": "binomial", "score": "sandwich", "flips": FLIPS}
    together = clip(f"~ x + f + {bar}", data, outcomes=y, **options)
    alone = [clip(f"~ x + f + {bar}", data, outcomes=own, **options) for own in y.T]
    assert_same(together, pd.concat([each.tidy() for each in alone]), NUMBERS[:4], 1e-4)
    assert_same(together.anova(), pd.concat([each.anova() for each in alone]), NUMBERS[2:4], 1e-4)
    long = (
        data[["id", "room", "x", "f"]]
        .assign(a=y[:, 0], b=y[:, 1], c=y[:, 2])
        .melt(["id", "room", "x", "f"])
    )
    assert_same(
        clip(f"value ~ x + f + {bar}", long, outcomes_by="variable", **options),
        together,
        tolerance=1e-4,
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("family", ["Gamma", "Gamma(log)", "inverse.gaussian", "quasipoisson"])
def test_the_outcomes_units_change_no_p_value(data, family, scale):
    fits = [
        clip("time ~ x + z + (1 | id)", own, family=family, test=["x", "z"])
        for own in (data, data.assign(time=scale * data["time"]))
    ]
    assert_same(*fits, NUMBERS[2:], 1e-4)


def test_a_contrast_equals_the_recoded_coefficient(data):
    fit = clip("count ~ f + (1 | id)", data, family="poisson")
    recoded = clip("count ~ relevel(factor(f), 'b') + (1 | id)", data, family="poisson", null=0.1)
    assert_same(fit.contrast("fc - fb = 0.1"), recoded.tidy().iloc[[2]], tolerance=1e-4)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(("bars", "score"), [("(0 | id)", "sandwich"), ("(1 | id)", "auto")])
def test_limits_are_where_a_new_call_starts_to_reject(data, bars, score, alternative):
    options = {"family": "binomial", "test": "x", "alternative": alternative, "score": score}
    fit = clip(f"hit ~ x + z + {bars}", data, n_flips=400, **options)
    lower, upper = fit.confint(0.9)[["lower", "upper"]].iloc[0]
    assert (np.isinf(lower), np.isinf(upper)) == (alternative == "less", alternative == "greater")
    for null in [
        edge + step for edge in (lower, upper) for step in (-1e-3, 1e-3) if np.isfinite(edge)
    ]:
        again = clip(f"hit ~ x + z + {bars}", data, n_flips=400, null=null, **options)
        assert (again.tidy()["p_value"].item() > 0.1) == (lower < null < upper)


def test_simultaneous_limits_invert_single_step_max_t(data):
    options = {"cluster": "id", "family": "binomial", "test": "x", "n_flips": 400}
    fit = clip("cbind(hit, rare, count > 4) ~ x", data, **options)
    upper = fit.confint(0.8, simultaneous=True)["upper"]
    assert (upper > fit.confint(0.8)["upper"]).all()
    for step in (-1e-3, 1e-3):
        null = fit.to_array("x", "estimate")
        null[1] = upper[1] + step
        again = clip("cbind(hit, rare, count > 4) ~ x", data, null={"x": null}, **options)
        assert (again.adjust("maxT-single").to_array()[1] <= 0.2) == (step > 0)


def test_ratios_and_the_summary(data):
    fit = clip("hit ~ x + (1 | id)", data, family="binomial", n_flips=200)
    plain, ratios = fit.tidy(), fit.tidy(exponentiate=True)
    np.testing.assert_allclose(ratios["estimate"], np.exp(plain["estimate"]))
    np.testing.assert_allclose(ratios["std_error"], ratios["estimate"] * plain["std_error"])
    np.testing.assert_allclose(
        fit.confint(exponentiate=True)["lower"], np.exp(fit.confint()["lower"])
    )
    assert "Family: binomial ( logit )" in text_of(fit)
    assert "population averages; for the logit they lie nearer 0 than glmer's" in text_of(fit)
    with pytest.raises(ClipError, match="no ratio"):
        clip("hit ~ x", data, "id", family="binomial(probit)").tidy(exponentiate=True)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize("bars", ["(0 | id)", "(1 | id)", "(1 | id) + (1 | item)"])
def test_separation_by_the_tested_column_keeps_its_p_value(data, bars, link):
    data = data.assign(top=data["f"] == "a", hit=np.maximum(data["hit"], data["f"] == "a"))
    with pytest.warns(ClipWarning, match="estimate is infinite for topTRUE"):
        fit = clip(f"hit ~ top + z + {bars}", data, family=f"binomial({link})", n_flips=200)
    table = fit.tidy().set_index("term")
    assert table.loc["topTRUE", "estimate"] == np.inf
    assert table.loc["topTRUE", "p_value"] < 0.05
    assert table["p_value"].notna().all()
    assert np.isfinite(table.loc["z", "estimate"])
    assert fit.confint()["upper"][1] == np.inf


def test_a_null_without_a_fit_is_nan_for_that_test_alone(data):
    with pytest.warns(ClipWarning, match=r"means the family allows.*\(Intercept\) in time"):
        fit = clip("time ~ x + (1 | id)", data, family="Gamma")
    assert list(fit.tidy()["p_value"].isna()) == [True, False]
    assert fit.tidy()["estimate"].notna().all()


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("poisson", families.Poisson()),
        ("negative.binomial(2)", families.NegativeBinomial(alpha=0.5)),
        ("Gamma(log)", families.Gamma(families.links.Log())),
    ],
)
def test_deviance_residuals(data, family, theirs):
    y = np.round(np.exp(data["y1"] / 2)) + family.startswith("Gamma")
    fit = clip("y ~ x", data.assign(y=y), "id", family=family, n_flips=2)
    np.testing.assert_allclose(fit.residuals(), theirs.resid_dev(y, fit.fitted()), atol=1e-7)
