"""Coverage of intervals, familywise error, discovery bounds, and the size of anova and flip2sss."""

import numpy as np
import pandas as pd
from scipy.special import expit

from clipformula import clip, flip2sss, simulate_data

from harness import ALPHA, FLIPS, arguments, simulate

EFFECTS = np.array([0] * 6 + [1.0] * 4)
BARS = {
    "independence": "(0 | id)",
    "random slope": "(1 + x | id)",
    "crossed": "(0 | id) + (0 | item)",
    "unequal groups": "(1 | id)",
}
RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: rng.binomial(1, expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
}


def many_outcomes(rngs, design, n_clusters):
    items = {"n_items": 15, "item_sd": (1, 0.7)} if design == "crossed" else {}
    for rng in rngs:
        data = simulate_data(
            n_clusters,
            15 if items else (10, 30),
            10,
            beta=EFFECTS,
            random_sd=(1, 1, 0),
            shared_random_effects=False,
            seed=rng,
            **items,
        )
        # A shared component makes the outcomes' scores correlated, not just their residuals.
        data[data.columns[-10:]] += (
            0.7 * (rng.normal(size=n_clusters)[data["id"] - 1] * data["x"]).to_numpy()[:, None]
        )
        if design == "unequal groups":  # a third of the clusters, twice as variable
            data["x"] = 1.0 * (data["id"] <= n_clusters // 3)
            errors = rng.normal(size=(n_clusters, 10))[data["id"] - 1] / 4
            errors += rng.normal(size=errors.shape) / 4
            data[data.columns[-10:]] = errors * (1 + data[["x"]].to_numpy()) + np.outer(
                data["x"], EFFECTS
            )
        fit = clip(
            f"cbind(y1..y10) ~ x + z + {BARS[design]}", data, test="x", n_flips=FLIPS, seed=rng
        )
        pointwise, joint = (
            (table["lower"] <= EFFECTS) & (table["upper"] >= EFFECTS)
            for table in (fit.confint(), fit.confint(simultaneous=True))
        )
        yield "confint", "coverage, no effect", pointwise.iloc[0]
        yield "confint", "coverage, effect", pointwise.iloc[-1]
        yield "confint", "simultaneous coverage", joint.all()
        for method, result in (("maxT", fit), ("minp", fit.adjust("minp"))):
            yield method, "familywise error", (result.to_array()[EFFECTS == 0] <= ALPHA).any()
        # A bound is too high for some set exactly when it is positive for the true nulls.
        yield "tdp", "some bound too high", fit.tdp(EFFECTS == 0)["true_discoveries"].item() > 0
        yield "tdp", "share of effects found", fit.tdp()["true_discoveries"].item() / 4


def term_tests(rngs, design, n_clusters):
    for rng in rngs:
        cluster, item = np.divmod(np.arange(n_clusters * 16), 16)
        level = {"between": cluster, "crossed": item}.get(design, rng.integers(0, 4, len(item))) % 4
        z = rng.normal(size=len(item))
        y = z + rng.normal(size=len(z)) + rng.normal(size=(n_clusters, 4))[cluster, level]
        y += (
            rng.normal(size=n_clusters)[cluster] + (design == "crossed") * rng.normal(size=16)[item]
        )
        data = pd.DataFrame({"id": cluster, "item": item, "f": level, "z": z, "y": y})
        bars = "(1 | id) + (1 | item)" if design == "crossed" else "(1 | id)"
        for score in ("standardized", "sandwich"):
            options = {"test": "factor(f)", "n_flips": FLIPS, "seed": rng, "score": score}
            fit = clip(f"y ~ factor(f) + z + {bars}", data, **options)
            yield "anova", score, fit.anova()["p_value"].item() <= ALPHA


def two_stage(rngs, design, n_clusters):
    family, _, rows = design.partition(" ")
    for rng in rngs:
        cluster = np.repeat(np.arange(n_clusters), int(rows))
        x = rng.normal(size=len(cluster))
        intercept, slope = 0.5 * rng.normal(size=(2, n_clusters))[:, cluster]
        eta = 0.5 + intercept + slope * x
        y = RESPONSES[family](rng, eta)
        data = pd.DataFrame({"id": cluster, "g": cluster % 2 - 0.5, "x": x, "y": y})
        table = flip2sss(
            "y ~ g * x + (x | id)", data, family=family, n_flips=FLIPS, seed=rng
        ).tidy()
        for term, p_value in zip(table["term"][1:], table["p_value"][1:], strict=True):
            yield "flip2sss", f"size, {term}", p_value <= ALPHA


def cells(designs, sizes):
    return [{"design": design, "n_clusters": n} for design in designs for n in sizes]


def main(options):
    jobs = [
        (many_outcomes, cells(BARS, [24]), 2000),
        (term_tests, cells(["within", "between", "crossed"], [12, 24]), 1000),
        (two_stage, cells(["gaussian 20", "binomial 40", "binomial 10", "poisson 20"], [24]), 1000),
    ]
    simulate("inference", jobs, options)


if __name__ == "__main__":
    main(arguments(__doc__))
