"""Familywise error and power of max-T with up to 300 outcomes, where the clusters are unlike.

Power is for an effect on one outcome. The real subject means need --n170, which is not shipped.
"""

import itertools

import numpy as np
import pandas as pd

from clipformula import clip

from harness import FEW_FLIPS, arguments, max_t_rates, noise, simulate, with_data

COUNTS = [(1, 0.0), (10, 0.0), (10, 0.5), (300, 0.0), (300, 0.5)]  # outcomes, their correlation
EFFECT_SCALE = {1: 0.6, 10: 0.8}


def groups(small, large, sd, effect, rows=(1, 2), law="normal"):
    def make(rng, draw):
        cluster = np.repeat(np.arange(small + large), rng.integers(*rows, small + large))
        x = 1.0 * (cluster < small)
        y = draw(small + large, law)[cluster] + (draw(len(x), law) if rows[1] > 2 else 0)
        return {"id": cluster, "x": x}, y * np.where(x, sd, 1)[:, None], effect

    return make


def covariates(rng, draw, n=20):
    w = rng.normal(size=(3, n))
    data = {"id": np.arange(n), "x": w.sum(axis=0) / 2 + rng.normal(size=n)}
    return data | dict(zip(["u", "v", "w"], w, strict=True)), draw(n), 1.2


def spread_grows(rng, draw, n=30):
    x = rng.normal(size=n)
    return {"id": np.arange(n), "x": x}, draw(n) * np.exp(x / 2)[:, None], 1.0


def paper(rng, draw, n=20):
    cluster = np.repeat(np.arange(n), rng.integers(10, 31, n))
    x, z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], len(cluster)).T
    y = draw(len(x)) + sum(draw(n)[cluster] * column for column in (1, x[:, None], z[:, None]))
    return {"id": cluster, "x": x, "z": z}, y, 1.2


def three_groups(rng, draw):
    group = np.repeat(list("abc"), [8, 12, 20])
    return {"id": np.arange(40), "x": group}, draw(40), 1.8


DESIGNS = {
    "groups of 8 and 24": groups(8, 24, 1, 1.8),
    "the 8 have half the SD": groups(8, 24, 0.5, 1.3),
    "the 8 have twice the SD": groups(8, 24, 2, 3.5),
    "the same, 2 to 10 rows each": groups(8, 24, 2, 3.5, rows=(2, 11)),
    "20 and 20, one with twice the SD": groups(20, 20, 2, 2),
    "three covariates, 20 clusters": covariates,
    "SD grows with x, 30 clusters": spread_grows,
    "random slopes, 20 clusters": paper,
    "anova(), groups of 8, 12 and 20": three_groups,
}
FAILING = {
    "3 with three times the SD of 9": groups(3, 9, 3, 5),
    "16 and 16, exponential, one with twice the SD": groups(16, 16, 2, 2, law="exponential"),
    "mean of 20, exponential": groups(20, 0, 1, 1, law="exponential"),
}
METHODS = {
    "default": ("(0 | id)", "auto"),
    "default, (1 | id)": ("(1 | id)", "auto"),
    "standardized": ("(0 | id)", "standardized"),
}


def compare(rng, data, y, effect, methods):
    term, is_factor = "x", data["x"].dtype.kind == "U"
    planted = y[:, 0] + effect * (data["x"] == "a" if is_factor else data["x"])
    right = " + ".join(name for name in data if name != "id")
    right = right if len(np.unique(data["x"])) > 1 else "0 + x"
    for method in methods:
        bars, score = METHODS[method]

        def run(outcomes, bars=bars, score=score):
            options = {"test": term, "n_flips": FEW_FLIPS, "seed": rng, "score": score}
            return clip(f"~ {right} + {bars}", data, outcomes=outcomes, **options)

        yield from max_t_rates(method, run, y, planted, is_factor)


def simulated(rngs, design, outcomes, correlation):
    for rng in rngs:
        draw = noise(rng, outcomes, correlation)
        data, y, effect = (DESIGNS | FAILING)[design](rng, draw)
        # For one outcome the default is the standardized score.
        methods = list(METHODS)[
            : 1 if design in FAILING else 2 if correlation or outcomes == 1 else 3
        ]
        yield from compare(rng, data, y, EFFECT_SCALE.get(outcomes, 1) * effect, methods)


def real(rngs, design, outcomes, correlation, path):
    """Split the subjects at random into 10 and 30, so that every null is true."""
    wide = pd.read_csv(path).groupby(["subject", "time_ms"]).mean(numeric_only=True)
    means = wide.to_numpy().reshape(40, 256, -1)[:, ::4].reshape(40, outcomes)
    means = (means - means.mean(axis=0)) / means.std(axis=0)
    for rng in rngs:
        x = 1.0 * (rng.permutation(40) < 10)
        sd = 2 if "twice" in design else 1
        y = np.roll(means, rng.integers(outcomes), axis=1) * np.where(x, sd, 1)[:, None]
        yield from compare(rng, {"id": np.arange(40), "x": x}, y, 1.8 * sd**0.75, METHODS)


def cells(designs, counts):
    return [
        {"design": design, "outcomes": outcomes, "correlation": correlation}
        for design, (outcomes, correlation) in itertools.product(designs, counts)
    ]


def main(options):
    jobs = [(simulated, cells(DESIGNS, COUNTS) + cells(FAILING, COUNTS[:2] + COUNTS[3:4]), 1000)]
    simulate("familywise", jobs, options)
    if options.n170:
        splits = cells(["N170, 10 and 30", "N170, the 10 twice as variable"], [(1792, "real")])
        simulate("n170", [(with_data(real, path=options.n170), splits, 1000)], options)


if __name__ == "__main__":
    main(arguments(__doc__))
