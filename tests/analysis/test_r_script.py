"""Means, predictions and model summaries against lme4 and emmeans: recorded, and live."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip

from support import NUMBERS, REFERENCE, assert_same, columns, text_of

DATA = REFERENCE / "data/script.csv"
CURVED = "y2 ~ f * (t + I(t^2)) + (1 | id)"
BASES = "y2 ~ f * (poly(x, 2) + ns(z, 3) + log(t)) + scale(w) + (1 | id)"
CELLS = "y2 ~ f * g * two + offset(log(t)) + (1 | id)"
NESTED = "y2 ~ g / kind + f + (1 | id)"
LOGISTIC = 'glmer(hit ~ f * g + x + (0 | id), d, family = "binomial")'
NEW = {"f": ["c", "a"], "x": [3, 0], "z": [0.1, -4], "t": [2, 12], "w": [1, 2], "id": [7, 2]}


@pytest.fixture(scope="module", params=["recorded", pytest.param("live", marks=pytest.mark.r)])
def agrees(request, tmp_path_factory):
    path = REFERENCE / "script.tsv"
    if request.param == "live":
        path = tmp_path_factory.mktemp("r") / path.name
        subprocess.run(["Rscript", REFERENCE / "script.R", DATA, path], check=True)
    lines = [line.split("\t") for line in path.read_text().splitlines()]
    answers = {name: [float(v.replace("NA", "nan")) for v in values] for name, *values in lines}

    def check(name, values):
        np.testing.assert_allclose(np.ravel(values, "F"), answers[name], 1e-4, 2e-5)

    return check


@pytest.fixture(scope="module")
def d():
    return pd.read_csv(DATA)


def run(formula, data, **options):
    return clip(formula, data, n_flips=100, **options)


@pytest.mark.parametrize(
    ("name", "formula", "specs", "options"),
    [
        ("curved", CURVED, "~ f", {}),
        ("at", CURVED, "~ f | t", {"at": {"t": [2, 7]}}),
        ("bases", BASES, "f", {}),
        ("factor and number", "y2 ~ factor(room) + room:x + (1 | id)", "room", {}),
        ("cells", CELLS, "f:g", {}),
        ("by", CELLS, "~ g | f * two", {}),
        ("nested outer", NESTED, "g", {}),
        ("nested inner", NESTED, "kind", {}),
        ("link", LOGISTIC, "f | g", {}),
        ("response", LOGISTIC, "f | g", {"type": "response"}),
    ],
)
def test_means_and_their_pairs(agrees, d, name, formula, specs, options):
    fit = run(formula, d)
    means = fit.emmeans(specs, **options)
    agrees(name, means.tidy()["estimate"])
    agrees(f"{name} pairs", means.pairs().tidy()["estimate"])
    if not options:
        assert_same(fit.contrast(pairwise=specs), means.pairs())
    table = means.tidy().merge(means.confint(0.8))
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_trends(agrees, d):
    trends = run(CURVED, d).emtrends("~ f", var="t")
    agrees("trends", trends.tidy()["estimate"])
    agrees("trends pairs", trends.pairs().tidy()["estimate"])


def test_at_sets_an_offset(d):
    fit = run("y2 ~ g + offset(log(t)) + (1 | id)", d)
    assert fit.emmeans("g", {"t": 1}).tidy()["estimate"][0] == pytest.approx(
        fit.tidy()["estimate"][0]
    )
    assert "offset(log(t)) at its mean" in text_of(fit.emmeans("g"))


def test_a_pair_is_the_written_contrast(d):
    fit, t = run(CURVED, d), d["t"].mean()
    written = fit.contrast({"fb": -1, "fb:t": -t, "fb:I(t^2)": -(t**2)})
    assert_same(fit.contrast(pairwise="f").tidy().iloc[:1], written, NUMBERS[:4])
    table = fit.emmeans("~ f | t", {"t": [2, 7]}).pairs().tidy()
    assert list(table.iloc[3][["term", "contrast", "t"]]) == ["a - b | t = 7", "a - b", "7"]


def test_each_outcome_of_long_data_has_its_own_grid(d):
    long = pd.concat([d.assign(k="p"), d.assign(k="q", t=3 * d["t"], x=d["x"] + 2)])
    formula = "y2 ~ f * (log(t) + scale(x)) + (1 | id)"
    both = run(formula, long, outcomes_by="k")
    for level, own in long.groupby("k"):
        table = both.emmeans("f").tidy().query(f"outcome == {level!r}")
        assert_same(table, run(formula, own).emmeans("f"), NUMBERS[:2])
    np.testing.assert_allclose(both.fitted().iloc[len(d) :], run(formula, own).fitted(), atol=1e-6)
    assert "All share one grid" in text_of(
        run("cbind(y2, gap) ~ f * t", d, cluster="id").emmeans("f")
    )


def test_predictions_reuse_the_fits_bases(agrees, d):
    fit = run(BASES, d)
    agrees("predict", fit.predict(NEW))
    agrees("predict fixed", fit.predict({k: v for k, v in NEW.items() if k != "id"}, random=False))
    assert np.isnan(fit.predict(NEW | {"t": [np.nan, 1]})).tolist() == [True, False]
    for change, message in (
        ({"f": ["c", "d"]}, "never saw: d"),
        ({"id": [7, 99]}, "99.*random=False"),
    ):
        with pytest.raises(ClipError, match=message):
            fit.predict(NEW | change)


@pytest.mark.parametrize(
    ("name", "bars"), [("slopes", "(x | id)"), ("crossed", "(x || id) + (1 | item)")]
)
def test_the_fitted_model(agrees, d, name, bars):
    data = d.set_axis(d.index[::-1] + 10)
    fit = run(f"y2 ~ x + gap + {bars}", data, weights="w", reml=name == "slopes")
    model = fit.working_model()
    assert fit.fitted().index.equals(data.index)
    agrees(f"{name} fitted", fit.fitted())
    agrees(f"{name} residuals", fit.residuals())
    agrees(f"{name} ranef", model.ranef["id"])
    agrees(f"{name} coef", model.coef["id"])
    agrees(f"{name} fit", [model.sigma, model.loglik, model.aic, model.bic])
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov())), fit.tidy()["std_error"], 1e-6)


def test_r2_and_icc_by_their_definitions(d):
    model = run("y2 ~ x + (x | id)", d).working_model()
    a, b, both, residual = model.varcorr["vcov"]
    fixed, random = (
        np.var(model.fixef["x"] * d["x"], ddof=1),
        np.mean(a + 2 * both * d["x"] + b * d["x"] ** 2),
    )
    total = fixed + random + residual
    assert model.r2 == pytest.approx(
        {"marginal": fixed / total, "conditional": 1 - residual / total}
    )
    assert model.icc == pytest.approx(random / (random + residual))


def test_vcov_is_the_cluster_sandwich(d):
    x = columns(d, "x", "z")
    estimator = np.linalg.pinv(x)
    pulls = (
        pd.DataFrame((estimator * (d["y2"] - x @ estimator @ d["y2"]).to_numpy()).T)
        .groupby(d["id"])
        .sum()
    )
    np.testing.assert_allclose(run("y2 ~ x + z + (0 | id)", d).vcov(), pulls.T @ pulls * 12 / 11)


@pytest.mark.parametrize("kind", ["deviance", "pearson", "response"])
def test_residuals_of_a_generalised_model(agrees, d, kind):
    agrees(f"{kind} residuals", run(LOGISTIC, d).residuals(type=kind))


def test_large_outcomes_are_not_kept(d):
    y = np.random.default_rng(0).normal(size=(len(d), 1600)) + d[["y2"]].to_numpy()
    fit = run("~ x + (1 | id)", d, outcomes=y, test="x")
    with pytest.raises(ClipError, match="outcomes=Y"):
        fit.residuals()
    np.testing.assert_allclose(
        fit.residuals(y)["Y[5]"], run("~ x + (1 | id)", d, outcomes=y[:, 5]).residuals(), atol=1e-6
    )


def test_a_pasted_call(agrees, d):
    call = """m1 <- lme4::lmer(y2 ~ f + scale(x) + (1 | id), # the model
        d, REML = FALSE, subset = t > 2 & g != "x", weights = 1 / d$w, offset = z / 2,
        contrasts = list(f = contr.sum), control = lmerControl(optCtrl = list(maxfun = 2e5)))"""
    fit = run(call, d)
    agrees("pasted", [*fit.tidy()["estimate"], fit.working_model().criterion, fit.n_obs])
    assert "were ignored: control" in text_of(fit)
    options = {"weights": "1 / w", "contrasts": "sum", "reml": False}
    assert_same(
        fit, run("y2 ~ f + scale(x) + (1 | id)", d, subset=d["t"] > 2, offset=d["z"] / 2, **options)
    )


@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        (
            "glmer(hit ~ x + (1|id), d, binomial(link='probit'), nAGQ=0)",
            "hit ~ x + (1 | id)",
            {"family": "binomial(probit)"},
        ),
        (
            "m = glmer.nb(t ~ x + (1|id), data = d)",
            "t ~ x + (1 | id)",
            {"family": "negative.binomial"},
        ),
        (
            "afex::mixed(y2 ~ f + (1|id), d, method = 'LRT')",
            "y2 ~ f + (1 | id)",
            {"contrasts": "sum", "reml": False},
        ),
        (
            "lme(y2 ~ x, random = ~ 1 | id/room, data = d, method = 'ML')",
            "y2 ~ x + (1 | id/room)",
            {"reml": False},
        ),
        (
            "lme(y2 ~ x, d, list(id = pdDiag(~ x), room = ~ 1))",
            "y2 ~ x + (x || id) + (1 | id:room)",
            {},
        ),
        (
            "lmer(y2 ~ x + (1|id), subset(d, t > 2), na.action = na.fail)",
            "y2 ~ x + (1 | id)",
            {"subset": "t > 2"},
        ),
        (
            "lmer(d$y2 ~ d$x + (1|d$id), data = d[d$t > 2, ])",
            "y2 ~ x + (1 | id)",
            {"subset": "t > 2"},
        ),
        (
            "lmer(y2 ~ g + (1|id), d, contrasts = list(g = c(-.5, .5)))",
            "y2 ~ g + (1 | id)",
            {"contrasts": "sdif"},
        ),
        ("y2 ~ I(f == \u201ca\u201d) \u2212 1 + (1 | id)", "y2 ~ I(f == 'a') - 1 + (1 | id)", {}),
        ("y2 ~ I(day > '2020-01-05') + (1 | id)", "y2 ~ I(t > 5) + (1 | id)", {}),
    ],
)
def test_other_calls_and_spellings(d, call, formula, options):
    d = d.assign(day=pd.Timestamp("2019-12-31") + pd.to_timedelta(d["t"], "D"))
    assert_same(run(call, d), run(formula, d, **options))


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("lme(y2 ~ x, d, list(id = pdOther(~ x)))", {}, "'random' cannot"),
        ("lmer(y2 ~ x + (1 | id), merge(d, e))", {}, "'data' cannot"),
        ("lmer(y2 ~ gap + (1 | id), d, na.action = na.fail)", {}, "na.fail"),
        ("lmer(y2 ~ x + (1 | id), d, subset = system('ls'))", {}, "Unknown function 'system'"),
        ("lmer(y2 ~ x + (1 | id), d, subset = 1:5)", {}, "5 values"),
        ("lmer(y2 ~ x + (1 | id), d, weights = w)", {"weights": "t"}, "one place"),
        ("lmer(form, d)", {}, "the formula itself"),
        ("lmer(y2 ~ x + (1 | id), d) + 1", {}, "call alone"),
        ("d$y2 ~ e$x + (1 | id)", {}, "one data frame"),
    ],
)
def test_what_cannot_be_honoured_is_named(d, call, options, message):
    with pytest.raises(ClipError, match=message):
        run(call, d, **options)


def test_comparing_models(d):
    larger, smaller = (run(f"y2 ~ x + {right} + (1 | id)", d) for right in ("f * g", "f + g"))
    expected = larger.anova().iloc[[3]]
    for table in (
        larger.anova(smaller),
        smaller.anova(larger),
        larger.anova(". ~ . - f:g"),
        larger.anova("~ x + g + f"),
    ):
        assert list(table["term"]) == ["f:g"]
        assert_same(table, expected, ["df", *NUMBERS[2:]], 1e-5)
    assert larger.anova(". ~ x")["df"].item() == 5
    curve = run("y2 ~ poly(x, 3) + (1 | id)", d).anova("y2 ~ x")
    assert_same(
        curve, run("y2 ~ x + I(x^2) + I(x^3) + (1 | id)", d).anova(". ~ x"), NUMBERS[2:], 1e-5
    )
    for other, message in (
        (run("y2 ~ z + (1 | id)", d), "Neither model is nested"),
        (run("y2 ~ gap + (1 | id)", d), "different rows"),
        (run("y2 ~ x + (1 | id)", d.assign(y2=d["y2"] ** 2)), "differ in their outcomes"),
        (larger, "nothing to test"),
        (". ~ . + z", "this fit lacks"),
        ("z ~ x", "another outcome"),
    ):
        with pytest.raises(ClipError, match=message):
            larger.anova(other)


def test_type_two_tests_the_additive_effect_under_any_coding(d):
    options = {"cluster": "id", "score": "effective"}
    tables = [
        run("y2 ~ x * f", d, contrasts=c, **options).anova(type=2) for c in ("treatment", "helmert")
    ]
    assert_same(*tables, NUMBERS[2:])
    assert not tables[0].attrs["notes"] or "coding" not in " ".join(tables[0].attrs["notes"])
    dummies = pd.get_dummies(d["f"]).to_numpy(float)
    b = d["x"] - dummies @ np.linalg.lstsq(dummies, d["x"], rcond=None)[0]
    full = np.hstack([dummies, dummies * d[["x"]].to_numpy()])
    residual = (
        d["y2"] - full @ np.linalg.lstsq(full, d["y2"], rcond=None)[0] + b * (b @ d["y2"]) / (b @ b)
    )
    zeta = (b * residual).groupby(d["id"]).sum()
    assert tables[0]["statistic"][0] == pytest.approx(zeta.sum() ** 2 / (zeta @ zeta))


def test_notes_on_coding_are_folded(d):
    with pytest.warns(ClipWarning, match="part of an interaction"):
        notes = run("y2 ~ x * z * two * g", d, cluster="id").anova().attrs["notes"]
    assert sum("interaction" in note for note in notes) == 1


def test_the_figures(d):
    from matplotlib import pyplot

    fit = run(CELLS, d)
    ax, means = fit.plot("effects", "f | g", level=0.8), fit.emmeans("f | g")
    np.testing.assert_allclose(
        np.concatenate([line.get_ydata() for line in ax.lines]), means.tidy()["estimate"]
    )
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[0][:, 1], means.confint(0.8)[["lower", "upper"]].iloc[0]
    )
    np.testing.assert_allclose(
        fit.plot("residuals").lines[0].get_xydata().T, [fit.fitted(), fit.residuals()]
    )
    pyplot.close("all")
