"""On random small designs, every call returns or raises ClipError, and each often returns.

CLIPFORMULA_DESIGNS sets the seeds, as in 100:5000, for a longer run.
"""

import os
import pickle
import re
from collections import Counter
from contextlib import suppress
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from matplotlib import pyplot

from clipformula import ClipError, ClipResult, clip, flip2sss

SEEDS = range(*map(int, os.environ.get("CLIPFORMULA_DESIGNS", "0:12").split(":")))
RARE = {"singular weights": 57, "flips equal but for rounding": 1005, "two separate parts": 1258}
FIXED = ["x", "f", "x * f", "g + x", "0 + f", "f * g", "1", "poly(x, 2) + f", "x + offset(w)"]
BARS = ["(0 | id)", "(1 | id)", "(x | id)", "(f || id)", "(1 | id/g)", "(1 | id) + (1 | item)"]
FAMILIES = {
    "gaussian": lambda rng, shape: rng.normal(size=shape).round(rng.choice([0, 5])),
    "binomial": lambda rng, shape: rng.random(shape) < rng.choice([0.05, 0.5]),
    "quasibinomial": lambda rng, shape: rng.random(shape),
    "poisson": lambda rng, shape: rng.poisson(rng.choice([0.1, 4]), shape),
    "quasipoisson": lambda rng, shape: rng.poisson(2, shape) / 2,
    "negative.binomial": lambda rng, shape: rng.negative_binomial(1, 0.3, shape),
    "Gamma": lambda rng, shape: rng.exponential(size=shape),
    "inverse.gaussian": lambda rng, shape: rng.wald(1, 1, shape),
}
CALLS = {
    "summary": lambda fit, term, pick: fit.summary(intervals=pick([False, False, True])),
    "tidy": lambda fit, term, pick: fit.tidy(exponentiate=pick([False, True])),
    "to_array": lambda fit, term, pick: fit.to_array(term),
    "null_distribution": lambda fit, term, pick: fit.null_distribution(term),
    "working_model": lambda fit, term, pick: fit.working_model(first(fit)),
    "adjust": lambda fit, term, pick: fit.adjust(
        pick(["maxT", "minp", "holm", "BH", "tfce"]), pick(["term", "term", "outcome", None])
    ),
    "cluster_test": lambda fit, term, pick: fit.cluster_test(pick([term, "f"]), pick([None, 0.5])),
    "combine": lambda fit, term, pick: fit.combine(
        pick(["maxT", "minp", "mean", "median", "fisher", "liptak", "mahalanobis"])
    ),
    "anova": lambda fit, term, pick: fit.anova(
        **pick([{}, {"type": 1}, {"type": 2}, {"balanced": True}, {"smaller": ". ~ 1"}])
    ),
    "emmeans": lambda fit, term, pick: fit.emmeans(specs(fit, pick), type=pick(SCALES)),
    "emtrends": lambda fit, term, pick: fit.emtrends(specs(fit, pick), "x"),
    "pairs": lambda fit, term, pick: fit.emmeans(specs(fit, pick), type=pick(SCALES)).pairs(),
    "predict": lambda fit, term, pick: fit.predict(pick([None, NEW]), pick([False, True])),
    "fitted": lambda fit, term, pick: fit.fitted(),
    "residuals": lambda fit, term, pick: fit.residuals(type=pick([None, "pearson"])),
    "vcov": lambda fit, term, pick: fit.vcov(first(fit)),
    "confint": lambda fit, term, pick: fit.confint(0.7, pick([False, True])),
    "contrast": lambda fit, term, pick: fit.contrast(
        **pick(
            [{"pairwise": specs(fit, pick)}, {"hypotheses": f"`{term}`"}, {"hypotheses": "consec"}]
        )
    ),
    "tdp": lambda fit, term, pick: fit.tdp(term=term),
    "plot": lambda fit, term, pick: fit.plot(
        pick(
            [
                "auto",
                "estimates",
                "curve",
                "flips",
                "map",
                "scalp",
                "effects",
                "residuals",
                "volcano",
            ]
        ),
        pick([term, term, None]),
        outcome=pick([first(fit), None]),
    ),
    "mixed_model": lambda fit, term, pick: described(fit.mixed_model(first(fit))),
    "simulate": lambda fit, term, pick: fit.simulate(2, outcome=first(fit)),
    "power": lambda fit, term, pick: fit.power(
        term, pick([0, 0.5]), pick([None, 3, 12]), 4, outcome=first(fit)
    ),
    "update": lambda fit, term, pick: fit.update(pick([". ~ . + x", "~ 1 + (1 | id)", None])),
    "report": lambda fit, term, pick: pick([lambda: fit, fit.anova])().report(),
}
OF_THE_MODEL = ("mixed_model", "simulate", "power")
SCALES = ["link", "response"]
NEW = {"x": [0.0, 1.0], "f": ["a", "b"], "g": ["u", "v"], "w": [1, 1], "id": [0, 1], "item": [0, 1]}


def specs(fit, pick):
    formula = fit._findings.overview.formulas[0].partition("~")[2].partition("(0 |")[0]
    factors = [name for name in "fg" if re.search(rf"\b{name}\b(?! \|\||\))", formula)]
    return pick([*factors, " | ".join(factors)]) or "1"


def described(model):
    return [getattr(model, name) for name in dir(model) if name[0] != "_"] and model.summary()


def first(fit):
    return fit.outcomes["outcome"].iloc[0]


def random_fit(rng, pick):
    cluster = np.repeat(
        np.arange(count := pick([2, 3, 6, 9])), rng.integers(1, pick([3, 12]), count)
    )
    n, family = len(cluster), pick(["gaussian"] * 8 + list(FAMILIES))
    data = pd.DataFrame({"id": cluster, "item": rng.integers(pick([2, 6]), size=n)})
    data["x"], data["w"] = rng.normal(size=n), rng.integers(1, 4, n)
    data["f"] = rng.choice(list("abcdefghij"[: pick([2, 2, 3, 10])]), n)
    data["g"] = np.where(pick([cluster, np.arange(n)]) % 2, "u", "v")
    y = FAMILIES[family](rng, (n, pick([1, 2, 9]))).astype(float)
    y[:, -1] = pick([y[:, -1]] * 6 + [1.0, np.nan])
    y[rng.random(y.shape) < pick([0, 0, 0.3]) * (y.shape[1] < 9 or family == "gaussian")] = np.nan
    data["x"] = data["x"].mask(rng.random(n) < pick([0, 0.1]))
    formula, times = f"~ {pick(FIXED)} + {pick(BARS)}", np.arange(y.shape[1])
    options = {"family": family, "n_flips": pick([2, 40, 40]), "weights": pick([None, None, "w"])}
    options["score"] = pick(["auto", "auto", "sandwich", "standardized", "effective", "skewed"])
    options["alternative"] = pick(["two-sided", "two-sided", "less"])
    container = pick(["long", "columns", "array", "dask", "xarray"])
    if container == "long":
        data = pd.concat([data.assign(y=y[:, time], time=time) for time in times])
        formula, options["outcomes_by"] = f"y {formula}", "time"
    elif container == "columns":
        data = pl.from_pandas(data.assign(**{f"y{time}": y[:, time] for time in times}))
        formula = f"cbind(y0..y{times[-1]}) {formula}"
    else:
        labelled = xr.DataArray(y[:, None], {"time": times}, ["trial", "channel", "time"])
        forms = {"array": y, "dask": da.from_array(y, chunks=7), "xarray": labelled}
        options["outcomes"] = forms[container]
    if rng.random() < 0.15:
        return flip2sss(formula, data, **options)
    return clip(formula, data, working=pick(["auto"] * 3 + ["pooled", "diagonal"]), **options)


def check(answer):
    if isinstance(answer, ClipResult):
        table = answer.tidy().dropna(subset="p_value")
        assert table["p_value"].between(0, 1, inclusive="right").all()
    for form in ("__str__", "to_html", "to_markdown", "to_latex"):
        if type(answer).__module__.startswith("clipformula") and hasattr(answer, form):
            assert getattr(answer, form)()


def test_every_method_is_called():
    public = (name for name in vars(ClipResult) if not name.startswith("_"))
    assert {name for name in public if callable(getattr(ClipResult, name))} == set(CALLS)


@pytest.mark.parametrize("seed", [*SEEDS, *RARE.values()])
def test_calls_return_or_refuse(seed):
    assert answered(seed)["to_array"]


def test_every_call_returns_on_a_third_of_the_designs():
    tried, returned = Counter(), Counter()
    for seed in SEEDS:
        tried.update(list(answered(seed)))
        returned.update(name for name, done in answered(seed).items() if done)
    assert [name for name in CALLS if not 3 * returned[name] >= tried[name] >= 3] == []


@cache
def answered(seed):
    """Make each call on one design, and another on what it gives; mark those that returned."""
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    fit = None
    while fit is None:
        with suppress(ClipError):
            fit = pickle.loads(pickle.dumps(random_fit(rng, pick)))
    derived, returned = [], {}
    # mixedlm takes many seconds on tiny data in the families that it has not compiled.
    family = fit._findings.overview.family.name
    is_slow = family in ("Gamma", "inverse.gaussian", "negative.binomial") and len(SEEDS) < 20
    for name, call in CALLS.items():
        if name == "emtrends" and not any("x" in term for term in fit.tidy()["term"]):
            continue
        if name in OF_THE_MODEL and is_slow:
            continue
        returned[name] = False
        with suppress(ClipError):
            check(answer := call(fit, pick(list(fit.tidy()["term"])), pick))
            returned[name] = True
            derived += [answer] * (isinstance(answer, ClipResult) and name != "adjust")
    for own in derived:
        with suppress(ClipError):
            check(pick(list(CALLS.values()))(own, own.tidy()["term"].iloc[0], pick))
    pyplot.close("all")
    return returned
