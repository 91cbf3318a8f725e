"""Max-T on skewed outcomes: the default score beside the sandwich.

Six outcomes get an effect of 4.8 standard errors upwards, and six downwards. The real counts need
--counts, the dietswap study of O'Keefe et al. (2015), which is not shipped.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from clipformula import clip

from harness import FEW_FLIPS, arguments, simulate, with_data

M, PLANTED, FLIPS = 200, 6, 100


def normal(rng, size):
    return rng.normal(size=size)


def exponential(rng, size):
    return rng.exponential(size=size) - 1


def some_normal(rng, size):
    return np.where(np.arange(M) % 5, exponential(rng, size), normal(rng, size))


def mirrored(every):
    return lambda rng, size: exponential(rng, size) * np.where(np.arange(M) % every, 1, -1)


def rare_events(rng, size):
    p = expit(-4 - 0.5 * rng.normal(size=size))
    return rng.binomial(20, p) / 20 - rng.binomial(80, p) / 80


def sparse_counts(rng, size):
    return rng.negative_binomial(0.3, 0.2, size)


def layout(x, law, rows=1, sd=1):
    x = np.array(x, dtype=float)
    return lambda rng: (x, np.arange(len(x)) // rows, law(rng, (len(x), M)) * sd ** x[:, None])


SIMULATED = {
    "mean of 20, normal": layout([1] * 20, normal),
    "mean of 20, t with 3 df": layout([1] * 20, lambda rng, size: rng.standard_t(3, size)),
    "mean of 20, exponential": layout([1] * 20, exponential),
    "the same, a fifth normal": layout([1] * 20, some_normal),
    "the same, half mirrored": layout([1] * 20, mirrored(2)),
    "the same, a tenth mirrored": layout([1] * 20, mirrored(10)),
    "2% events, 20 against 80 trials": layout([1] * 30, rare_events),
    "groups of 8 and 24, exponential": layout([1] * 8 + [0] * 24, exponential),
    "16 and 16, exponential, one with twice the SD": layout([1] * 16 + [0] * 16, exponential, sd=2),
    "1 row in 5, normal": layout([1, 0, 0, 0, 0] * 30, normal, rows=5),
    "1 row in 5, sparse counts": layout([1, 0, 0, 0, 0] * 30, sparse_counts, rows=5),
}
REAL = ["taxa, 1 sample in 6", "the same, logged", "taxa, 10 against 28 subjects"]


def read_counts(path):
    table = pd.read_csv(path)
    counts = table.iloc[:, 8:].to_numpy(float)
    return (
        pd.factorize(table["subject"])[0],
        counts[:, (counts > 0).mean(axis=0) > 0.1],
        counts.sum(axis=1),
    )


def flags(method, fit):
    text = " ".join(str(fit.summary(1)).split())
    yield method, "corrected", "skewed score" in text
    yield method, "warned", "are skewed" in text


def rates(rng, x, cluster, y):
    centred = x - x.mean() * (np.ptp(x) > 0)
    some = y[:, rng.permutation(y.shape[1])[:PLANTED]]
    residual = some - some.mean(axis=0)
    residual -= np.outer(centred, centred @ residual) / (centred @ centred)
    by_cluster = pd.DataFrame(centred[:, None] * residual).groupby(cluster).sum()
    effect = np.outer(x, 4.8 * np.linalg.norm(by_cluster, axis=0) / (centred @ centred))
    formula, m = "~ x" if np.ptp(x) else "~ 0 + x", y.shape[1]
    options = {"test": "x", "n_flips": FLIPS, "seed": int(rng.integers(2**31))}
    options["outcomes"] = np.hstack([y, some + effect, some - effect])
    for method, score in (("sandwich", "sandwich"), ("default", "auto")):
        fit = clip(formula, {"x": x, "id": cluster}, "id", score=score, **options)
        values = np.abs(fit.null_distribution())
        found = values[0] > np.sort(values[:, :m].max(axis=1))[-1 - FLIPS // 20]
        yield method, "size", found[:m].any()
        yield method, "power up", found[m:-PLANTED].mean()
        yield method, "power down", found[-PLANTED:].mean()
    yield from flags(method, fit)


def simulated(rngs, design):
    for rng in rngs:
        yield from rates(rng, *SIMULATED[design](rng))


def abundances(rngs, design, path):
    subject, counts, depth = read_counts(path)
    y = counts / depth[:, None]
    for rng in rngs:
        x = pd.Series(rng.random(len(y))).groupby(subject).rank().to_numpy() == 1
        x = np.isin(subject, rng.permutation(38)[:10]) if "subjects" in design else x
        yield from rates(rng, 1.0 * x, subject, np.log(y + 1e-4) if "logged" in design else y)


def counts(rngs, design, path):
    """Label a fifth of the samples at random, so that every null is true."""
    subject, y, depth = read_counts(path)
    family, bars = design.split(", ")
    for rng in rngs:
        data = {"x": 1.0 * (rng.random(len(y)) < 0.2), "id": subject, "depth": depth}
        options = {"outcomes": y, "family": family, "test": "x", "n_flips": FEW_FLIPS, "seed": rng}
        fit = clip(f"~ x + offset(log(depth)) + {bars}", data, **options)
        yield "default", "size", fit.tidy()["p_adjusted"].min() <= 0.05
        yield from flags("default", fit)


def wider(rngs, design):
    """Sparse counts as linear outcomes, for two flipped factors and for a term of two columns."""
    subject, item = np.divmod(np.arange(300), 15)
    levels = {"crossed": np.arange(15) < 3, "anova(), equal cells": np.repeat(list("abc"), 5)}
    x = levels.get(design, np.repeat(list("abc"), [2, 3, 10]))[item]
    formula = "~ x + (0 | id)" + " + (0 | item)" * (design == "crossed")
    for rng in rngs:
        x = x[rng.permutation(300)]
        y, data = sparse_counts(rng, (300, M)), {"x": x, "id": subject, "item": item}
        for method, score in (("sandwich", "sandwich"), ("default", "auto")):
            fit = clip(formula, data, outcomes=y, test="x", n_flips=FLIPS, seed=rng, score=score)
            table = fit.tidy() if design == "crossed" else fit.anova()
            yield method, "size", table["p_adjusted"].min() <= 0.05
        if design == "crossed":
            yield from flags(method, fit)
        else:
            yield method, "warned", "to x are skewed" in " ".join(table.attrs["notes"])


SYMMETRIC = {
    "normal": normal,
    "t with 2 df": lambda rng, size: rng.standard_t(2, size),
    "unequal SDs": lambda rng, size: normal(rng, size) * rng.lognormal(size=(size[0], 1)),
    "correlated t": lambda rng, size: normal(rng, size) + 2 * rng.standard_t(3, (size[0], 1)),
    "sparse differences": lambda rng, size: rng.poisson(0.1, size) - rng.poisson(0.1, size),
    "binary": lambda rng, size: rng.integers(0, 2, size),
}


def symmetric(rngs, design):
    """Layouts of 8 to 60 clusters with 2 to 300 outcomes, in which the score should stay."""
    for rng in rngs:
        n, rows, m = rng.integers(8, 61), rng.choice([1, 5]), rng.choice([2, 10, 50, 300])
        data = {"id": np.arange(n * rows) // rows, "x": 1.0 * (rng.permutation(n * rows) % 4 == 0)}
        y, term = SYMMETRIC[design](rng, (n * rows, m)), rng.choice(["x", "(Intercept)"])
        yield from flags("default", clip("~ x", data, "id", outcomes=y, test=term, n_flips=20))


def discoveries(rngs, design):
    """The false discovery rate among 1,000 outcomes, 30 of them with an effect."""
    data = {"id": np.arange(96) // 4, "x": np.arange(96) % 2}
    for rng in rngs:
        y = normal(rng, (96, 1000))
        if design == "correlated at 0.5":
            y = (y + normal(rng, (96, 1))) / np.sqrt(2)
        else:
            y[:, 1::2] = rng.poisson(0.05, (96, 500))
        y[:, :30] += 0.9 * data["x"][:, None]
        fit = clip("~ x", data, "id", outcomes=y, test="x", n_flips=FEW_FLIPS, seed=rng)
        for method in ("BH-pooled", "BH", "maxT"):
            found = fit.adjust(method).to_array() <= 0.05
            yield method, "size", found[30:].sum() / max(found.sum(), 1)
            yield method, "power", found[:30].mean()


def cells(designs):
    return [{"design": design} for design in designs]


def main(options):
    wide = ["crossed", "anova(), equal cells", "anova(), cells of 2, 3 and 10"]
    simulate("skewed", [(simulated, cells(SIMULATED), 1000), (wider, cells(wide), 500)], options)
    simulate("symmetric", [(symmetric, cells(SYMMETRIC), 1000)], options)
    mixtures = ["correlated at 0.5", "half of them sparse counts"]
    simulate("discoveries", [(discoveries, cells(mixtures), 1000)], options)
    if options.counts:
        models = ["poisson, (0 | id)", "negative.binomial, (0 | id)"]
        jobs = [
            (with_data(abundances, path=options.counts), cells(REAL), 1000),
            (with_data(counts, path=options.counts), cells(models), 1000),
            (with_data(counts, path=options.counts), cells(["poisson, (1 | id)"]), 300),
        ]
        simulate("skewed_taxa", jobs, options)


if __name__ == "__main__":
    main(arguments(__doc__))
