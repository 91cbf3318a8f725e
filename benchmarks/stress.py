"""Designs that Andreella and Finos (2026) did not try, and the diagonal option."""

import numpy as np
import pandas as pd

from clipformula import clip

from harness import FLIPS, arguments, simulate, size_and_power

EFFECT = 0.5
RANDOM_EFFECTS = {
    "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
    "very skewed": lambda rng, shape: (
        (rng.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)
    ),
    "heavy-tailed": lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3),
}
DESIGNS = {
    "skewed": (20, 50),
    "very skewed": (20, 50),
    "heavy-tailed": (20,),
    "very unequal clusters": (20,),
    "few clusters": (6, 8, 12),
    "between clusters": (8, 20),
    "noisy quarter treated": (12, 20, 50),
    "three treated": (50,),
}


def draw(rng, design, n_clusters):
    sizes = rng.integers(10, 31, n_clusters)
    if design == "very unequal clusters":
        sizes = np.round(np.geomspace(2, 200, n_clusters)).astype(int)
    cluster = np.repeat(np.arange(n_clusters), sizes)
    x, z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], len(cluster)).T
    effects = RANDOM_EFFECTS.get(design, lambda rng, shape: rng.normal(size=shape))(
        rng, (n_clusters, 3)
    )
    treated = {
        "between clusters": n_clusters // 2,
        "noisy quarter treated": n_clusters // 4,
        "three treated": 3,
    }
    if design in treated:
        x, effects[:, 1] = 1.0 * (cluster < treated[design]), 0
    noise = (effects[cluster] * np.column_stack([np.ones(len(x)), x, z])).sum(axis=1) + rng.normal(
        size=len(x)
    )
    noise *= 1 + 2 * x * (design == "noisy quarter treated")
    return pd.DataFrame({"id": cluster, "x": x, "z": z, "y": 2 * z + noise}), design in treated


def compare(rng, data, effect, variants):
    for method, (bars, working) in variants.items():
        formula = f"cbind(y, y + {effect} * x) ~ x + z + {bars}"
        # The default for one outcome, which each of the two stands for.
        options = {"score": "standardized", "working": working, "n_flips": FLIPS, "seed": rng}
        fit = clip(formula, data, test="x", **options)
        yield from size_and_power(method, fit.to_array("x", "p_value"))


def untried(rngs, design, n_clusters):
    for rng in rngs:
        data, between = draw(rng, design, n_clusters)
        slopes = "(1 + z | id)" if between else "(1 + x + z | id)"
        variants = {"independence": ("(0 | id)", "auto"), "random slopes": (slopes, "auto")}
        yield from compare(rng, data, 1.0 if between else EFFECT, variants)


def unequal_variances(rngs, design, n_clusters):
    """Clusters of 3 to 20 rows with small random effects, all scaled by the cluster's SD."""
    for rng in rngs:
        cluster = np.repeat(np.arange(n_clusters), rng.integers(3, 21, n_clusters))
        x, z = rng.normal(size=(2, len(cluster)))
        sd = np.exp(rng.normal(size=n_clusters) * (design == "unequal variances"))
        intercept, slope = 0.2 * rng.normal(size=(2, n_clusters))[:, cluster]
        y = sd[cluster] * (intercept + slope * x + rng.normal(size=len(x)))
        data = pd.DataFrame({"id": cluster, "x": x, "z": z, "y": y})
        yield from compare(
            rng, data, 0.2, {name: ("(0 | id)", name) for name in ("independence", "diagonal")}
        )


def main(options):
    cells = [
        {"design": design, "n_clusters": n} for design, sizes in DESIGNS.items() for n in sizes
    ]
    diagonal = [
        {"design": f"{kind} variances", "n_clusters": n}
        for kind in ("equal", "unequal")
        for n in (12, 30)
    ]
    simulate("stress", [(untried, cells, 1000), (unequal_variances, diagonal, 2000)], options)


if __name__ == "__main__":
    main(arguments(__doc__))
