"""Draw pasted calls of other packages, mixed models and comparisons, and hold them against R."""

import random
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clipformula import clip

from .analyses import BARS, draw_data
from .compare import close

FIXED = ["x", "f + x", "g * z", "scale(x) + o", "f + g + offset(log(w))", "log(z) + flag"]
DATA = ["d"] * 4 + [
    "as.data.frame(d)",
    "na.omit(d)",
    "d[-1, ]",
    "d[-c(2, 5:9), ]",
    "d[3:50, ]",
    "d[-which(d$z > 2.5), ]",
    "d[complete.cases(d), ]",
    "d |> subset(x > -0.5) |> na.omit()",
    "d %>% subset(z < 2.8) %>% droplevels",
]
WRAPPED = [
    "@",
    "m1 <- @;",
    "@ -> m",
    "models[[1]] <- @",
    "summary(@)",
    "(m = @)  # fit",
    "@ |> summary()",
]
OMIT = "na.action = na.omit"
LME = f"data = D, {OMIT}, control = tight_lme"
# Each call, and whether its estimates are ours, or only near them.
CALLS = {
    "glmmTMB(y ~ F + (1 | id), D)": True,
    "glmmTMB(y ~ F + us(z | id), D, REML = TRUE)": True,
    "glmmTMB(y ~ F + (0 + flag || id), data = D)": True,
    "glmmTMB(y ~ F + (1 | id), D, dispformula = ~ g)": False,
    "glmmTMB(y ~ F + ar1(0 + factor(k) | id), D)": False,
    "glmmTMB(many ~ F + (1 | id), D, nbinom1)": False,
    "glmmTMB(many ~ F + (1 | id), D, family = nbinom2(link = 'log'))": False,
    "glmmTMB(count ~ F + (1 | id), D, poisson, ziformula = ~ 1)": False,
    "glmmTMB(share ~ F + (1 | id), D, beta_family(link = 'probit'))": False,
    "glmmTMB(pos ~ F + (1 | id), D, tweedie())": False,
    "geeglm(count ~ F, poisson, D, id = id)": True,
    "geeglm(hit ~ F, family = binomial, data = D, id = id, corstr = 'exchangeable')": False,
    "geeglm(y ~ F, data = D, id = id, corstr = 'ar1', weights = w)": False,
    f"gls(y ~ F, D, corCompSymm(form = ~ 1 | id), {OMIT})": False,
    f"gls(y ~ F, D, corAR1(form = ~ 1 | id/room), varIdent(form = ~ 1 | g), {OMIT})": False,
    "glmmPQL(count ~ F, ~ 1 | id, poisson, D, verbose = FALSE)": False,
    f"lme(y ~ F, random = ~ 1 | id, weights = varFixed(~ w), {LME})": True,
    f"lme(y ~ F, random = ~ 1 | id, weights = varPower(), correlation = corAR1(), {LME})": False,
    f"lme(y ~ F, random = list(id = pdIdent(~ 0 + f)), {LME})": True,
    f"lme(y ~ F, random = list(id = pdCompSymm(~ f - 1)), {LME})": False,
    f"lme(y ~ F, random = list(id = pdBlocked(list(~ 1, pdIdent(~ f - 1)))), {LME})": True,
    "mixed(y ~ F + (o || id), D, expand_re = TRUE, progress = FALSE, control = tight)": True,
    "lmer(y ~ F + kind + (1 | id), D, contrasts = list(kind = -contr.helmert(4) / 2))": True,
    "lmer(y ~ F + kind + (1 | id), D, contrasts = list(kind = contr.treatment(4) - 1/4))": True,
}
MODELS = [
    "lmer(y ~ F + B, d, weights = w, control = tight)",
    "lmer(y ~ F + B, d, REML = FALSE, control = tight)",
    "glmer(hit ~ F + B, d, binomial, control = tight_glmer)",
    "glmer(answer ~ F + B, d, binomial('probit'), control = tight_glmer)",
    "glmer(cbind(s, n - s) ~ F + B, d, binomial('cloglog'), control = tight_glmer)",
    "glmer(cbind(s, n - s) ~ F + B, d, binomial, control = tight_glmer)",
    "glmer(count ~ F + B, d, poisson, control = tight_glmer)",
    "glmer.nb(many ~ F + B, d, control = tight_glmer)",
    "glmmTMB(pos ~ F + B, d, Gamma('log'))",
]
CHANGES = [
    ". ~ . + e",
    ". ~ . + x:two - (1 | id) + (z | id)",
    "~ . + (1 | item)",
    "I(2 * .) ~ . - 1",
]
STEPS = [". ~ . + (1 | item)", ". ~ . + (0 + z | id)", ". ~ . - (1 | id) + (z | id)"]


@dataclass
class Case:
    """R evaluates `question` on its fit `m`. `more` is what the kind of case adds to the call."""

    seed: int
    data: pd.DataFrame
    prepare: str
    kind: str
    call: str
    question: str
    more: object

    def for_r(self):
        csv = self.data.to_csv(index=False, lineterminator="\n")
        return {"csv": csv, "prepare": self.prepare, "fit": self.call, "question": self.question}


def draw(seed):
    stream = random.Random(seed)

    def pick(options):
        return options[int(stream.random() * len(options))]

    data, prepare, _ = draw_data(np.random.RandomState(seed), pick)
    kind, turn = ["call", "call", "call", "model", "model", "update", "chain"][seed % 7], seed // 7
    if kind == "call":
        call = list(CALLS)[(3 * turn + seed % 7) % len(CALLS)]
        question, more = "estimates(m)", (pick(WRAPPED), CALLS[call])
    elif kind == "model":
        call, question, more = MODELS[(2 * turn + seed % 7) % len(MODELS)], "reported(m)", None
    elif kind == "update":
        call, more = MODELS[0].replace("B", "(1 | id)"), pick(CHANGES)
        question = f"estimates(update(m, {more}))"
    else:
        call = pick([MODELS[0], MODELS[1], MODELS[6]]).replace("B", "(1 | id)")
        more = [pick(STEPS), *pick([[], [". ~ . + e"]])]
        question = f"chain(m, {', '.join(more)})"
    fixed = pick(
        [each for each in FIXED if "offset" not in each or not ("gls" in call or "lme(" in call)]
    )
    call = call.replace("~ F", f"~ {fixed}").replace("+ B", f"+ {pick(list(BARS)[1:])}")
    return Case(seed, data, prepare, kind, call.replace(" D", f" {pick(DATA)}"), question, more)


def compare(case, from_r):
    """Raise AssertionError unless they agree; say what was compared."""
    if "error" in from_r:
        return "R refuses"
    text = case.more[0].replace("@", case.call) if case.kind == "call" else case.call
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = clip(text, case.data, n_flips=20)
        is_near = any("nearest working covariance" in str(each.message) for each in caught)
        if case.kind == "call":
            assert is_near or case.more[1] or "nbinom2" in text or "PQL" in text, "no warning"
            return same_estimates(fit, from_r, case.more[1])
        if case.kind == "update":
            return same_estimates(fit.update(case.more, case.data), from_r, True)
        return (same_model if case.kind == "model" else same_chain)(fit, from_r, case)
    except (AssertionError, ValueError) as error:
        raise AssertionError(
            f"{error}\nmodels.draw({case.seed}): {text}; {case.question}"
        ) from error


def same_estimates(fit, from_r, is_exact):
    table = fit.tidy()
    assert (fit.n_obs, list(table["term"])) == (from_r["n"][0], from_r["names"])
    room = np.fmax(table["std_error"], np.array(from_r["std_error"], dtype=float)).to_numpy()
    if (
        is_exact
        and from_r["criterion"]
        and fit.working_model().criterion < from_r["criterion"][0] - 1e-3
    ):
        return "R's optimum is poorer"
    # A conditional intercept is not the population's, and other weights move an estimate by chance.
    kept = slice(None) if is_exact else slice(1, None)
    room = room * (0.02 if is_exact else 3)
    close(table["estimate"][kept], from_r["estimate"][kept], room[kept], "estimates")
    return "estimates agree"


def same_model(fit, from_r, case):
    model = fit.mixed_model()
    # glmmTMB takes the observed curvature in Laplace's formula, and glmer the expected one.
    slack = 50 if "glmmTMB" in case.call else 1
    gain = model.loglik - from_r["loglik"][0]
    assert model.converged and gain > -1e-3 * slack**1.5, f"R's likelihood is higher by {-gain}"
    if gain > 1e-4 * slack**2:
        return "R's optimum is poorer"
    error, room = np.array(from_r["std_error"]), 0.01 * slack**0.7
    close(model.fixef, from_r["estimate"], room * error, "estimates")
    if from_r.get("other_error") and not np.allclose(model.std_error, error, 3 * room):
        error, from_r = np.array(from_r["other_error"], dtype=float), from_r | {"vif": None}
    close(model.std_error, error, 3 * room * error, "errors")
    close([model.aic, model.bic], from_r["criteria"], 0.01 * slack**1.5, "AIC and BIC")
    new = case.data.dropna()[::7]
    for name, ours in {
        "fitted": model.fitted().dropna(),
        "predicted": model.predict(new),
        "population": model.predict(new, False, type="response"),
        "variances": np.sort(model.varcorr["vcov"]),
        "ranef": model.ranef["id"].to_numpy().T.ravel(),
        "residuals": model.residuals().dropna(),
        "overdispersion": model.overdispersion,
        "vif": model.vif,
    }.items():
        if theirs := from_r.get(name):
            close(ours, theirs, room * max(np.abs(theirs).max(), 0.3), name)
    return "models agree"


def same_chain(fit, from_r, case):
    fits = [fit]
    for change in case.more:
        fits.append(fits[-1].update(change, case.data))
    table = fits[-1].anova(*fits[:-1])
    assert list(table["df"]) == from_r["df"]
    assert list(table["test"]) == ["likelihood ratio", "sign flips"][: len(table)]
    if fits[1].update(reml=False).mixed_model().loglik > from_r["loglik"][1] + 0.005:
        return "R's optimum is poorer"
    close(table["statistic"][0], from_r["statistic"][0], 0.01, "the likelihood ratio")
    close(table["p_value"][0], from_r["p"][0], 0.02, "its p-value")
    if len(table) > 1:
        assert table["p_value"][1] == fits[2].anova(fits[1])["p_value"][0]
    return "chains agree"
