"""The bridge against real lme4."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from clipformula import ClipError, clip, load_dataset

from support import assert_same, cases, check_clip_case, read, text_of

pytestmark = pytest.mark.r
MIXED = [case for case in cases("clip.json") if "|" in case["formula"]]
SLEEP = """
from clipformula import ClipError, clip, load_dataset
def run():
    return clip("Reaction ~ Days + (1 | Subject)", load_dataset("sleepstudy"), engine="lme4")
"""
REFUSAL = SLEEP + "try:\n    run()\nexcept ClipError as error:\n    print(error)"


def r(code):
    from rpy2 import robjects

    return robjects.r(f"suppressMessages({{ library(lme4); {code} }})")


def python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("R_")}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=inherited | environment,
        capture_output=True,
        text=True,
        cwd=os.sep,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("case", MIXED, ids=lambda case: case["name"])
def test_both_engines_agree(case):
    options = case["options"] | {"flips": read(case["flips"])}
    fit = clip(case["formula"], read(case["data"]), engine="lme4", **options)
    check_clip_case(fit, case)
    assert_same(fit, clip(case["formula"], read(case["data"]), **options), tolerance=1e-4)


@pytest.mark.parametrize(
    "right", ["f + offset(z) + (x || id)", "1 + (1 | id)", "0 + x + (1 | id) + (1 | item)"]
)
def test_weights_ml_missing_values_and_terms(data, right):
    data.loc[4, "y2"] = np.nan
    fits = [
        clip(f"cbind(y1, y2) ~ {right}", data, weights="w", reml=False, engine=e, n_flips=200)
        for e in ("native", "lme4")
    ]
    assert_same(*fits, tolerance=1e-4)
    assert_same(*(fit.anova() for fit in fits), ["statistic"], 1e-4)


def test_messages_arrive_by_outcome_and_names_are_never_code(data):
    name = 'y"); stop("ran'
    data[name] = data["y1"] - data.groupby("id")["y1"].transform("mean")
    fit = clip(
        f"cbind(y2, `{name}`) ~ z + (1 | `stop(1)`)",
        data.rename(columns={"id": "stop(1)"}),
        engine="lme4",
    )
    assert f"isSingular')\" for {name} (the full model" in text_of(fit)
    assert fit.working_model(name).converged and fit.working_model(name).messages
    assert not fit.working_model("y2").messages


def test_worker_threads(data):
    def run(name):
        return clip(f"{name} ~ x + (1 | id)", data, engine="lme4", n_flips=100)

    with ThreadPoolExecutor(2) as pool:
        for name, fit in zip(("y1", "y2"), pool.map(run, ("y1", "y2")), strict=True):
            assert_same(fit, run(name))
    first_use = """from concurrent.futures import ThreadPoolExecutor
print(ThreadPoolExecutor().submit(run).result().n_obs)"""
    assert python(SLEEP + first_use).strip() == "180"


def test_results_load_without_r(data, tmp_path):
    fit = clip("y1 ~ x + (1 | id)", data, engine="lme4")
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = f"""import pickle, sys
sys.modules["rpy2"] = None
fit = pickle.load(open({str(tmp_path / "fit")!r}, "rb"))
fit.confint()
print(fit.summary())"""
    assert python(code).strip() == str(fit.summary())


def test_each_missing_piece_has_its_message(tmp_path):
    assert "needs rpy2" in python("import sys; sys.modules['rpy2'] = None" + REFUSAL)
    assert "R was not found" in python(REFUSAL, PATH=str(tmp_path))
    hide = """import rpy2.rinterface as ri
ri.initr()
ri.evalr(".libPaths(.Library, include.site = FALSE)")"""
    assert 'install.packages("lme4")' in python(hide + REFUSAL)
    (tmp_path / "rpy2").mkdir()
    (tmp_path / "rpy2/__init__.py").touch()
    (tmp_path / "rpy2/rinterface.py").write_text(
        "raise AttributeError('undefined symbol: R_getVar')"
    )
    assert "does not suit this R" in python(REFUSAL, PYTHONPATH=str(tmp_path))


def test_a_fitted_model_brings_everything():
    model = r(
        """d <- sleepstudy; d$f <- gl(3, 1, 180); d$`a b` <- sin(1:180); d$Days[3] <- NA
        d$w <- rep(1:2, 90); less4 <- function(x) x - 4
        lmer(log(Reaction) ~ poly(`a b`, 2) + less4(Days) * f + (Days | Subject), d, weights = w,
             subset = Subject != "309", offset = `a b` / 100,
             contrasts = list(f = MASS::contr.sdif), REML = FALSE)"""
    )
    data = load_dataset("sleepstudy").assign(
        f=[1, 2, 3] * 60, u=np.sin(np.arange(1, 181)), w=[1, 2] * 90
    )
    data["Days"] = data["Days"].where((data.index != 2) & (data["Subject"] != 309))
    formula = (
        "log(Reaction) ~ poly(u, 2) + I(Days - 4) * factor(f) + offset(u / 100) + (Days | Subject)"
    )
    fit = clip(model)
    assert_same(fit, clip(formula, data, weights="w", contrasts="sdif", reml=False))
    assert fit.working_model().criterion == pytest.approx(r("deviance")(model)[0], abs=1e-4)
    assert list(fit.tidy()["term"]) == list(r("fixef")(model).names)


@pytest.mark.parametrize(
    ("code", "left", "options"),
    [
        ("glmer({}, cbpp, binomial)", "cbind(incidence, size - incidence)", {}),
        ("glmer({}, cbpp, binomial, weights = size)", "incidence / size", {"weights": "size"}),
        (
            "glmer({}, cbpp, binomial('probit'))",
            "factor(incidence > 0)",
            {"family": "binomial(probit)"},
        ),
        ("glmer({}, cbpp, Gamma('log'))", "size", {"family": "Gamma(log)"}),
        ("glmer.nb({}, cbpp)", "incidence", {"family": "negative.binomial"}),
    ],
)
def test_a_glmer_fit_brings_its_family(code, left, options):
    formula = f"{left} ~ period + (1 | herd)"
    data = read("data/cbpp.csv").astype({"period": str})
    expected = clip(formula, data, **{"family": "binomial"} | options)
    assert_same(clip(r(code.format(formula))), expected)


def test_pairwise_estimates_equal_emmeans():
    model = r("lmer(angle ~ recipe * temperature + (1 | recipe:replicate), cake)")
    expected = r(
        """function(m) {
            means <- suppressMessages(emmeans::emmeans(m, "recipe", lmer.df = "asymptotic"))
            summary(pairs(means))$estimate
        }"""
    )(model)
    np.testing.assert_allclose(
        clip(model, n_flips=50).contrast(pairwise="recipe").tidy()["estimate"], list(expected)
    )


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        (
            "glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)",
            {"family": "poisson"},
            "its own family",
        ),
        ("lm(Reaction ~ Days, sleepstudy)", {}, "is a lm"),
        ("lmer(Reaction ~ Days + (1 | Subject), sleepstudy)", {"weights": "Days"}, "its own"),
        (
            "d <- cake; contrasts(d$recipe, 1) <- c(-1, 0, 1);"
            "lmer(angle ~ recipe + (1 | replicate), d)",
            {},
            "cannot be reproduced",
        ),
    ],
)
def test_other_models_are_refused(code, options, message):
    with pytest.raises(ClipError, match=message):
        clip(r(code), **options)


@pytest.mark.parametrize(
    "right",
    [". - id", "lme4::dummy(f)", "poly(x, 2)[, 1]", "addNA(h)", "h", "x + sinh(x)"],
)
def test_awkward_fitted_models_give_lme4s_estimates(right):
    model = r(
        "set.seed(1); d <- data.frame(y = rnorm(90), x = rnorm(90), f = gl(3, 1, 90), id = gl(9, "
        "10))"
        '; d$y <- d$y + rnorm(9)[d$id]; d$h <- addNA(factor(rep(c("a", "a", "b", NA, "b"), 18)))'
        f"; m <- lmer(y ~ {right} + (1 | id), d); m"
    )
    assert list(clip(model).tidy()["estimate"]) == pytest.approx(list(r("fixef(m)")), abs=1e-4)


def test_a_fitted_model_without_fixed_effects_is_refused():
    with pytest.raises(ClipError, match="no fixed effect"):
        clip(r("lmer(Reaction ~ 0 + (1 | Subject), sleepstudy)"))


def test_ctrl_c_stops_lme4():
    code = """
import os, signal, threading
from clipformula import clip, simulate_data
from clipformula.r_bridge.engine import Lme4Fitter
fit, calls = Lme4Fitter._fit, []
def counted(*arguments):
    calls.append(1)
    if len(calls) == 2:
        threading.Timer(0.02, os.kill, [os.getpid(), signal.SIGINT]).start()
    return fit(*arguments)
Lme4Fitter._fit = counted
signal.signal(signal.SIGINT, signal.default_int_handler)
data = simulate_data(n_outcomes=20, seed=1)
try:
    clip("cbind(y1..y20) ~ x + z + (x + z | id)", data, engine="lme4")
except KeyboardInterrupt:
    print("stopped early:", len(calls) < 20)
print(len(clip("y1 ~ x + (1 | id)", data, engine="lme4").tidy()), "rows")
"""
    assert python(code).split() == ["stopped", "early:", "True", "2", "rows"]
