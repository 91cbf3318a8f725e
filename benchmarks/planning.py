"""power() beside the noncentral t and a loop of single analyses, and mixed_model() beside glmer."""

import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from clipformula import ClipWarning, clip, load_dataset, simulate_data

from harness import FLIPS, HERE, RESULTS, r_dataset

RUNS = 1000
SLEEP = "Reaction ~ Days + (Days | Subject)"
GLMER = [
    (
        "cbpp",
        "lme4",
        "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)",
        "binomial",
    ),
    ("VerbAgg", "lme4", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "binomial"),
    (
        "grouseticks",
        "lme4",
        "TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | LOCATION/BROOD)",
        "poisson",
    ),
    ("Contraception", "mlmRev", "use ~ age + urban + (urban | district)", "binomial('probit')"),
    ("epil", "MASS", "y ~ lbase * trt + V4 + (1 | subject)", "negative.binomial"),
]


def in_r(data, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "data.csv", index=False)
        return json.loads(
            subprocess.check_output(["Rscript", HERE / "planning.R", file, *arguments])
        )


def against_noncentral_t():
    fit = clip(SLEEP, load_dataset("sleepstudy"), n_flips=FLIPS)
    error = fit.mixed_model().std_error["Days"]
    for row in fit.power("Days", [0, 3], [10, 18, 50], RUNS).itertuples():
        df, shift = row.n_clusters - 1, row.effect / error * np.sqrt(row.n_clusters / 18)
        exact = sum(stats.nct.sf(stats.t.isf(0.025, df), df, sign * shift) for sign in (1, -1))
        yield f"sleepstudy, {row.n_clusters} subjects, slope {row.effect}", row.power, exact, "t"


def against_a_loop():
    uneven = simulate_data(20, 12, n_items=12, item_sd=(1, 0.3), seed=0).sample(170, random_state=0)
    for name, formula, data, family in (
        ("uneven, crossed", "y ~ x + (x | id) + (1 | item)", uneven, "gaussian"),
        ("uneven, binary", "y ~ x + (1 | id)", uneven.assign(y=uneven["y"] > 0), "binomial"),
        (
            "uneven, counts",
            "y ~ x + (1 | id)",
            uneven.assign(y=(uneven["y"] / 3).rpow(2) // 1),
            "poisson",
        ),
    ):
        fit = clip(formula, data, family=family, test="x", n_flips=FLIPS)
        # simulate() has the pilot's own effect, so that is the one to compare at.
        power = fit.power("x", fit.mixed_model().fixef["x"], n_sims=RUNS)["power"][0]
        loop = [
            fit.update(None, data.assign(y=y), seed=seed).tidy()["p_value"][0] <= 0.05
            for seed, y in enumerate(fit.simulate(RUNS, 1).T)
        ]
        yield name, power, np.mean(loop), "loop"


def against_lmer():
    data = load_dataset("sleepstudy")
    start = time.perf_counter()
    clip(SLEEP, data).power("Days", 3, n_sims=RUNS)
    ours = time.perf_counter() - start
    yield "seconds for sleepstudy", ours, in_r(data, SLEEP, "loop")["seconds"][0], "lmer loop"


def against_glmer():
    for name, package, formula, family in GLMER:
        data = r_dataset(name, package)
        fit, start = clip(formula, data, family=family), time.perf_counter()
        model = fit.mixed_model()
        seconds, theirs = time.perf_counter() - start, in_r(data, formula, family)
        error = np.array(theirs["error"])
        yield f"{name}, AIC", model.aic, theirs["aic"][0], "glmer"
        yield f"{name}, seconds", seconds, theirs["seconds"][0], "glmer"
        gap = np.abs(model.fixef - theirs["estimate"]) / error
        yield f"{name}, largest gap in estimates, in errors", gap.max(), 0, "glmer"
        yield (
            f"{name}, largest relative gap in errors",
            abs(model.std_error / error - 1).max(),
            0,
            "glmer",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ClipWarning)
    rows = [*against_lmer(), *against_glmer(), *against_noncentral_t(), *against_a_loop()]
    table = pd.DataFrame(rows, columns=["what", "clip", "theirs", "beside"]).round(4)
    table.to_csv(RESULTS / "planning.csv", index=False)
    print(table.to_string(index=False))
