"""Andreella and Finos's (2026) three studies, with their four clip variants and their rivals.

Needs R with lme4. Each data set is used twice: as drawn for size, and with 0.5 x added for power.
"""

import gc
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multitest import multipletests

from clipformula import clip, simulate_data

from harness import ALPHA, FLIPS, HERE, arguments, simulate, size_and_power

gc.freeze()  # statsmodels' Holm runs the garbage collector on every call

EFFECT = 0.5
EFFECTS = np.array([0] * 8 + [0.2] * 2)
OUTCOMES = [f"y{index}" for index in range(1, 11)]
RANDOM_COVARIANCE = 0.5 + 0.5 * np.eye(3)
ITEM_SD = 5


def draw(rng, study, n_clusters, sd):
    if study == "multivariate":
        return simulate_data(
            n_clusters,
            (20, 50),
            10,
            beta=EFFECTS,
            outcome_correlation=0.4,
            residual_sd=sd,
            seed=rng,
        )
    if study == "crossed":
        return simulate_data(n_clusters, 20, n_items=10, item_sd=ITEM_SD, seed=rng)
    return simulate_data(n_clusters, (10, 30), seed=rng)


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["z"]])


def true_covariance(data, sd):
    z, cluster = design(data), data["id"].to_numpy()
    if "item" in data:
        item = data["item"].to_numpy()
        by_cluster = (cluster[:, None] == cluster) * (z @ RANDOM_COVARIANCE @ z.T)
        return by_cluster + ITEM_SD**2 * (item[:, None] == item) + sd**2 * np.eye(len(z))
    blocks = {label: z[cluster == label] for label in np.unique(cluster)}
    return {
        k: own @ RANDOM_COVARIANCE @ own.T + sd**2 * np.eye(len(own)) for k, own in blocks.items()
    }


def familywise(method, p_adjusted):
    yield method, "size", (p_adjusted[EFFECTS == 0] <= ALPHA).any()
    yield method, "power", (p_adjusted[EFFECTS != 0] <= ALPHA).mean()


def clip_variants(rngs, study, n_clusters, sd):
    many = study == "multivariate"
    fixed = ("cbind(y1..y10)" if many else f"cbind(y, y + {EFFECT} * x)") + " ~ x + z"
    items = " + (1 | item)" if study == "crossed" else ""
    for rng in rngs:
        data = draw(rng, study, n_clusters, sd)
        variants = {
            "clip (0 | id)": ("", {}),
            "clip (1 | id)": (f" + (1 | id){items}", {}),
            "clip (1 + x + z | id)": (f" + (1 + x + z | id){items}", {}),
            "clip true": ("", {"V": true_covariance(data, sd)}),
        }
        if items:
            variants["clip both flipped"] = (f" + (1 + x + z | id){items}", {"cluster": None})
        for method, (bars, extra) in variants.items():
            options = {"cluster": "id", "test": "x", "n_flips": FLIPS, "seed": rng} | extra
            options["score"] = "standardized"  # theirs, and the default for one outcome
            table = clip(fixed + bars, data, **options).tidy()
            if many:
                yield from familywise(method, table["p_adjusted"].to_numpy())
            else:
                yield from size_and_power(method, table["p_value"].to_numpy())


def wald(method, estimates, errors, reference=stats.norm):
    """Judge one run's estimates of x: of the ten outcomes with Holm, or of the only one."""
    if len(estimates) > 1:
        p_values = 2 * reference.sf(np.abs(estimates / errors))
        yield from familywise(method, multipletests(p_values, method="holm")[1])
    else:
        shifted = estimates + np.array([0, EFFECT])
        yield from size_and_power(method, 2 * reference.sf(np.abs(shifted / errors)))


def marginal_rivals(rngs, study, n_clusters, sd):
    for rng in rngs:
        data = draw(rng, study, n_clusters, sd)
        x, columns = (
            design(data),
            [data[name].to_numpy() for name in ("y", *OUTCOMES) if name in data],
        )
        fits = [sm.OLS(y, x).fit() for y in columns]
        estimates, t = np.array([fit.params[1] for fit in fits]), stats.t(len(x) - 3)
        yield from wald("LM", estimates, np.array([fit.bse[1] for fit in fits]), t)
        yield from wald("LM HC3", estimates, np.array([fit.HC3_se[1] for fit in fits]), t)
        if study != "multivariate":
            fit = sm.GEE(columns[0], x, data["id"].to_numpy()).fit()
            yield from wald("GEE", fit.params[1:2], fit.bse[1:2])


def mixed_rivals(rngs, study, n_clusters, sd):
    outcomes = OUTCOMES if study == "multivariate" else ["y"]
    items = " + (1 | item)" if study == "crossed" else ""
    bars = ["(1 | id)", "(1 + x + z | id)"]
    formulas = [f"{y} ~ x + z + {bar}{items}" for bar in bars for y in outcomes]
    data = pd.concat(
        draw(rng, study, n_clusters, sd).assign(run=run) for run, rng in enumerate(rngs)
    )
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / "data.csv", Path(folder) / "results.csv"]
        data.to_csv(files[0], index=False)
        subprocess.run(["Rscript", HERE / "lme4_wald.R", *files, *formulas], check=True)
        results = pd.read_csv(files[1]).to_numpy().reshape(len(rngs), len(bars), len(outcomes), 2)
    for wrong, right in results:
        yield from wald("LMM (1 | id)", *wrong.T)
        yield from wald("LMM (1 + x + z | id)", *right.T)
        yield from wald("LMM (1 + x + z | id), t", *right.T, stats.t(n_clusters - 1))


def main(options):
    studies = {
        "univariate": ([(n, 1) for n in (20, 30, 40, 50)], 1000),
        "multivariate": ([(100, sd) for sd in (1, 2, 3, 4, 5)], 50),
        "crossed": ([(n, 1) for n in (5, 10, 20, 30, 40, 50)], 300),
    }
    jobs = []
    for study, (settings, lme4_runs) in studies.items():
        cells = [{"study": study, "n_clusters": n, "sd": sd} for n, sd in settings]
        jobs += [
            (clip_variants, cells, 1000),
            (marginal_rivals, cells, 1000),
            (mixed_rivals, cells, lme4_runs),
        ]
    simulate("paper", jobs, options)


if __name__ == "__main__":
    main(arguments(__doc__))
