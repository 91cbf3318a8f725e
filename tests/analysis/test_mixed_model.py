"""The mixed model beside the tests, update(), and habits from R. against_r/models.py has more."""

import pickle
import re
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip, load_dataset, simulate_data
from clipformula.analysis.model import laplace

from support import REFERENCE, assert_same

SLEEP = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def cbpp():
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    return clip(formula, pd.read_csv(REFERENCE / "data/cbpp.csv"), family="binomial")


def words(thing):
    return " ".join(str(thing).split())


def test_summaries_have_lme4s_numbers(cbpp):
    linear = words(clip(SLEEP, load_dataset("sleepstudy")).working_model())
    for line in ("-3.9536 -0.4634 0.0231 0.4634 5.1793", "Days 10.467 1.546 6.771", "Days -0.138"):
        assert line in linear
    model = cbpp.mixed_model()
    for line in (
        "194.1 204.2 -92.0 184.1 51",
        "herd (Intercept) 0.412",
        "obs: 56, groups: herd, 15",
    ):
        assert line in words(model)
    assert "Residual" not in words(model) and len(model.varcorr) == 1
    between = model.varcorr["vcov"][0]
    assert model.icc == pytest.approx(between / (between + np.pi**2 / 3))
    assert list(model.r2.values()) == pytest.approx([0.0831, 0.1852], abs=5e-3)
    assert pickle.loads(pickle.dumps(model)).aic == model.aic


def test_the_working_model_of_a_family_leads_to_the_mixed_one(cbpp):
    with pytest.raises(ClipError, match=r"mixed_model\(\)"):
        cbpp.working_model().ranef["herd"]
    with pytest.warns(ClipWarning, match=r"mixed_model\(\)"):
        assert np.isnan(cbpp.working_model().aic)
    with pytest.raises(ClipError, match="no likelihood"):
        cbpp.update(family="quasibinomial").mixed_model()


@pytest.mark.parametrize("working", ["pooled", "independence", "diagonal"])
def test_the_mixed_model_is_the_formulas_whatever_the_working_covariance(data, working):
    data = data.assign(y2=data["y2"].mask(data.index % 9 == 0))
    expected = clip("y2 ~ x + (x | id)", data).mixed_model()
    found = clip("cbind(y1, y2) ~ x + (x | id)", data, working=working).mixed_model("y2")
    assert found.aic == pytest.approx(expected.aic)
    assert np.allclose(found.residuals(), expected.residuals(), atol=1e-5, equal_nan=True)
    assert np.allclose(found.vcov(), expected.vcov(), atol=1e-6)


def test_effects_in_the_outcomes_own_units_are_the_conditional_modes():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    time = rng.gamma(20, rng.normal(500, 60, 12)[cluster] / 20)
    fit = clip("time ~ 1 + (1 | id)", {"time": time, "id": cluster}, family="Gamma(identity)")
    model = fit.mixed_model()
    pulls = np.bincount(cluster, model.residuals("response") / (model.sigma * model.fitted()) ** 2)
    effects = model.ranef["id"]["(Intercept)"]
    assert np.allclose(effects, model.varcorr["vcov"][0] * pulls, 1e-3) and 30 < effects.std() < 90
    assert model.std_error.iloc[0] == pytest.approx(fit.tidy()["std_error"][0], rel=0.3)


def test_the_icc_of_counts_has_the_log_normal_variance_at_their_mean(cbpp):
    model = cbpp.update("incidence ~ 1 + (1 | herd)", family="poisson").mixed_model()
    between, mean = model.varcorr["vcov"][0], 99 / 56
    assert model.icc == pytest.approx(between / (between + np.log(1 + 1 / mean)))


def test_a_search_that_stops_short_warns(cbpp, monkeypatch):
    monkeypatch.setitem(laplace._OUTER, "maxiter", 0)
    with pytest.warns(ClipWarning, match="did not converge"):
        cbpp.update("incidence ~ .", family="negative.binomial").mixed_model()


def test_a_lacking_slope_is_named_and_a_right_model_is_quiet():
    fit = clip("Reaction ~ Days + (1 | Subject)", load_dataset("sleepstudy"))
    assert "Days (1.9 times)" in words(fit) and "lacks a slope of Days by Subject." in words(fit)
    crossed = simulate_data(20, 20, n_items=20, random_sd=(1, 0, 0), item_sd=(1, 1), seed=0)
    assert "lacks a slope of x by item." in words(clip("y ~ x + (1 | id) + (1 | item)", crossed))
    for seed in range(15):
        d = simulate_data(8 + 2 * seed, 12, 3, random_sd=(1, 1, 0), seed=seed)
        assert "far above" not in words(clip("cbind(y1..y3) ~ x + z + (x | id)", d, n_flips=20))


def test_update_keeps_the_settings_and_its_own_copy_of_the_data(data):
    options = {"n_flips": 300, "weights": data["w"].to_numpy().copy(), "contrasts": "sum"}
    fit = clip("cbind(y1..y3) ~ x * f + (1 | id)", data, **options)
    expected = clip("cbind(y1..y3) ~ x + f + (x | id)", data, **options, reml=False)
    larger = clip("cbind(y1..y3) ~ x * f + z + (1 | id)", data, **options)
    assert_same(fit.update(". ~ . + z", data), larger)
    options["weights"][:], data["x"] = 1, 0.0
    fit = pickle.loads(pickle.dumps(fit))
    assert_same(fit.update(". ~ . - x:f - (1 | id) + (x | id)", reml=False), expected)
    for change, message in (". ~ . + z", "pass data= again"), (". ~ . - (x | id)", "to remove"):
        with pytest.raises(ClipError, match=message):
            fit.update(change)


def test_update_never_joins_kept_outcomes_to_new_rows(data):
    y = data[["y1", "y2"]].to_numpy()
    fit = clip("~ x + z + (1 | id)", data, outcomes=y, n_flips=50)
    assert_same(fit.update("~ . - z"), clip("~ x + (1 | id)", data, outcomes=y, n_flips=50))
    for given in {"data": data[::-1]}, {"outcomes": y[::-1]}:
        with pytest.raises(ClipError, match=r"no outcome|no data"):
            fit.update(**given)


def test_random_parts_are_compared_by_their_likelihood():
    fit = clip(SLEEP, load_dataset("sleepstudy"))
    table = fit.anova(". ~ . - (Days | Subject) + (1 | Subject)")
    assert (table["df"][0], round(table["statistic"][0], 3)) == (2, 42.139)  # lme4's
    assert table["p_value"][0] == pytest.approx(7.072e-10, rel=1e-3)
    assert "rests on the mixed model" in words(table)
    slope, level = (fit.update(f". ~ Days + ({bar} | Subject)") for bar in ("0 + Days", "1"))
    with pytest.raises(ClipError, match="Neither random part"):
        slope.anova(level)


def test_a_generalised_model_is_compared_with_one_without_random_effects(cbpp):
    table = cbpp.anova(". ~ . - (1 | herd) + (0 | herd)")
    assert cbpp.update(". ~ factor(period) + (0 | herd)").mixed_model().aic == pytest.approx(
        206.058, abs=1e-3
    )
    assert (table["df"][0], table["statistic"][0]) == pytest.approx((1, 14.006), abs=2e-3)  # glm's


def test_arguments_that_cannot_be_copied_are_still_kept(data):
    expected = clip("y1 ~ x + f + (1 | id)", data, test="x", contrasts="sum", n_flips=50)
    for test in {"x": 1}.keys(), (name for name in "x"):
        coding = MappingProxyType({"f": "sum"})
        fit = clip("y1 ~ x + f + (1 | id)", data, test=test, contrasts=coding, n_flips=50)
        assert_same(pickle.loads(pickle.dumps(fit)).update(), expected)


def test_each_formula_of_a_list_has_its_own_trials(data):
    rng = np.random.default_rng(0)
    d = data.assign(n=rng.integers(2, 9, len(data)), m=rng.integers(0, 30, len(data)))
    d = d.assign(s=rng.binomial(d["n"], 0.4), t=rng.binomial(d["m"], 0.6))
    formulas = ["cbind(s, n - s) ~ x + (1 | id)", "cbind(t, m - t) ~ x + (1 | id)"]
    both = clip(formulas, d, family="binomial", score="sandwich")
    for formula, name in zip(formulas, "st", strict=True):
        alone = clip(formula, d, family="binomial", score="sandwich")
        columns = ["estimate", "std_error", "p_value"]
        assert np.allclose(both.tidy().query("outcome == @name")[columns], alone.tidy()[columns])
        assert np.allclose(both.residuals()[name], alone.residuals(), equal_nan=True)
        assert both.mixed_model(name).aic == pytest.approx(alone.mixed_model().aic)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("m <- brm(bf(s | trials(n) ~ x + (x | p | id)), d, family = binomial())", "Bayesian"),
        ("brm(hit ~ x + (1 | id), d, family = bernoulli, chains = 2)", "Bayesian"),
        ("rstanarm::stan_glmer(s ~ x + (1 | id), d, family = neg_binomial_2)", "Bayesian"),
        ("clmm(f ~ x + (1 | id), d)", "ordinal"),
        ("gam(y1 ~ s(x, k = 5) + s(id, bs = 're'), data = d)", "penalised"),
        ("glmmTMB(y1 ~ s(x) + (1 | id), d)", "smooth"),
        (
            "glmmTMB(s ~ x + ar1(0 + f | id), d, nbinom1, zi = ~ x)",
            "zero inflation with predictors",
        ),
        ("glmmTMB(hit ~ x + (1 | id), d, binomial, zi = ~ 1)", "another link"),
        ("glmmTMB(n ~ x + (1 | id), d, truncated_poisson)", "truncated_poisson"),
        ("glmmTMB(y1 ~ x + (1 | id), d, priors = p)", "a prior"),
        ("rlmer(y1 ~ x + (1 | id), d)", "calls that can be pasted"),
    ],
)
def test_what_changes_the_mean_is_refused_with_a_call_that_runs(data, call, cause):
    rng = np.random.default_rng(0)
    data = data.assign(n=5, s=rng.binomial(5, 0.4, len(data)), hit=data["y1"] > 0)
    data = data.assign(f=pd.Categorical(data["f"]), n=data["n"] + (data["x"] > 0))
    with pytest.raises(ClipError, match=cause) as error:
        clip(call, data)
    assert re.search(r"(\w+)\(", call)[1] in str(error.value)
    nearest = eval(str(error.value).splitlines()[-1], {"clip": clip, "data": data})
    assert nearest.n_clusters == data["id"].nunique()


@pytest.mark.parametrize(
    ("habit", "advice"),
    [
        (lambda m, d: m.VarCorr(), r"mixed_model\(\).varcorr"),
        (lambda m, d: m.p_adjust("holm"), r"adjust\(\)"),
        (lambda m, d: m.predict(d, re_form=None), "random=False"),
        (lambda m, d: m.anova(ddf="Kenward-Roger"), "no degrees of freedom"),
        (lambda m, d: m.update(REML=False), "Write reml="),
        (lambda m, d: clip("y1 ~ x", d, groups="id"), "cluster="),
        (lambda m, d: clip("lmer(f, d)", d), "formula itself.*cbind"),
        (lambda m, d: clip('lmer(as.formula(paste(y, "~ x + (1|id)")), d)', d), "cbind"),
        (lambda m, d: clip("lmer(y1 ~ x + (1 | id), d %>% mutate(x = 1))", d), "is code"),
        (lambda m, d: clip("lmer(y1 ~ x + (1 | id), d[c(1, 1, 2), ])", d), "repeat"),
    ],
)
def test_a_habit_from_r_is_told_our_counterpart(data, habit, advice):
    fit = clip("y1 ~ x + (1 | id)", data, n_flips=20)
    assert not hasattr(fit, "ranef")
    with pytest.raises(ClipError, match=advice):
        habit(fit, data)


def test_habits_that_run(data):
    fit = clip("y1 ~ f * g + (1 | id)", data, n_flips=200)
    assert_same(fit.emmeans("list(pairwise ~ f | g)").contrasts, fit.emmeans("f | g").pairs())
    means = fit.emmeans("f", adjust="tukey")
    assert means.contrast([[1, -1, 0]]).tidy()["estimate"][0] == means.pairs().tidy()["estimate"][0]
    piped = clip("d %>% filter(x > 0, z < 1) %>% lmer(y1 ~ x + (1 | id), data = .)", data)
    assert_same(piped, clip("y1 ~ x + (1 | id)", data.query("x > 0 and z < 1")))
