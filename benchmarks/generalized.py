"""Size and power of clip(family=), beside flip2sss and glmer, and max-T over 100 outcomes.

For one outcome, each layout gets 20 independent outcomes, whose raw p-values count as runs.
"""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from clipformula import clip, flip2sss

from harness import FEW_FLIPS, HERE, arguments, max_t_rates, simulate, size_and_power

PER_LAYOUT = 20


@dataclass(frozen=True)
class Scenario:
    """`rows` bounds a cluster's size, and `cells` fixes its rows at x = 0 and 1 instead."""

    family: str
    clusters: int
    base: float
    effect: float
    rows: tuple = ()
    cells: tuple = ()
    items: int = 0
    between: bool = False
    slope: float = 0
    intercept: float = 1

    def bars(self, slopes=True):
        own = "(1 + x | id)" if self.slope and slopes else "(1 | id)"
        return own + " + (1 | item)" * bool(self.items)

    def layout(self, rng):
        size = self.items or sum(self.cells) or rng.integers(*self.rows, self.clusters)
        cluster = np.repeat(np.arange(self.clusters), size)
        item = np.arange(len(cluster)) % (self.items or 1)
        if self.cells:
            x = np.tile(np.repeat([-0.5, 0.5], self.cells), self.clusters)
        elif self.between:
            x = (item if self.items else cluster) % 2 - 0.5
        else:
            x = rng.choice([-0.5, 0.5], len(cluster))
        return pd.DataFrame({"id": cluster, "item": item, "x": x, "z": rng.normal(size=len(x))})

    def draw(self, rng, data, effects):
        cluster, item, x, z = (data[name].to_numpy() for name in data)
        level, slope = rng.normal(size=(2, self.clusters, len(effects)))[:, cluster]
        eta = self.base + self.intercept * level + (effects + self.slope * slope) * x[:, None]
        eta += 0.4 * z[:, None] * (not self.cells)
        eta += 0.7 * rng.normal(size=(self.items, len(effects)))[item] if self.items else 0
        return (
            rng.binomial(1, expit(eta)) if self.family == "binomial" else rng.poisson(np.exp(eta))
        )


SCENARIOS = {
    "binary, slopes": Scenario("binomial", 24, 0.5, 0.7, rows=(10, 60), slope=1),
    "binary, 95% correct": Scenario("binomial", 24, 3.3, 0.7, rows=(30, 60), slope=0.5),
    "binary, 2 to 5 rows": Scenario("binomial", 80, -1, 0.7, rows=(2, 6)),
    "binary, between": Scenario("binomial", 24, 0.5, 1, rows=(5, 60), between=True),
    "counts, slopes": Scenario("poisson", 24, 0.5, 0.4, rows=(4, 20), slope=0.5),
    "counts, between": Scenario("poisson", 24, 0.5, 1, rows=(4, 20), between=True),
    "binary, between items": Scenario("binomial", 24, 1, 1, items=20, between=True, slope=0.5),
    "98% correct, 20 and 80 trials": Scenario(
        "binomial", 30, logit(0.98), 0.8, cells=(20, 80), intercept=0.5
    ),
    "counts of 0.1, 5 and 20 rows": Scenario(
        "poisson", 30, np.log(0.1), -0.8, cells=(5, 20), intercept=0.5
    ),
}


def pairs(rng, scenario):
    data = scenario.layout(rng)
    return data, scenario.draw(rng, data, np.repeat([0, scenario.effect], PER_LAYOUT))


def one_outcome(rngs, design):
    scenario = SCENARIOS[design]
    for rng in rngs:
        data, y = pairs(rng, scenario)
        # The standardized score is the default for one outcome, which each column stands for.
        options = {"family": scenario.family, "test": "x", "score": "standardized", "seed": rng}
        options |= {"outcomes": y, "n_flips": 1000}
        formula = f"~ x + z + {scenario.bars()}"
        fits = {
            "independence": clip(formula, data, working="independence", **options),
            "with bars": clip(formula, data, **options),
        }
        if not scenario.items:
            fixed = "~ x" if scenario.cells else "~ x + z"
            fits["flip2sss"] = flip2sss(fixed, data, "id", **options)
            alone = flip2sss(fixed, data, "id", **options | {"outcomes": y[:, 0]})
            yield "flip2sss", "bias warning", "is biased" in " ".join(str(alone).split())
        for method, fit in fits.items():
            for pair in fit.to_array("x", "p_value").reshape(2, -1).T:
                yield from size_and_power(method, pair)


def glmer(rngs, design):
    scenario = SCENARIOS[design]
    variants = {"glmer": scenario.bars()}
    if scenario.slope:
        variants["glmer, no slopes"] = scenario.bars(slopes=False)
    for rng in rngs:
        data, y = pairs(rng, scenario)
        names = [f"y{index}" for index in range(y.shape[1])]
        for method, bars in variants.items():
            with tempfile.TemporaryDirectory() as folder:
                given, found = Path(folder) / "data.csv", Path(folder) / "p.csv"
                data.join(pd.DataFrame(y, columns=names)).to_csv(given, index=False)
                formulas = [f"{name} ~ x + z + {bars}" for name in names]
                command = ["Rscript", HERE / "glmer_wald.R", given, found, scenario.family]
                subprocess.run([*command, *formulas], check=True)
                for pair in pd.read_csv(found)["p"].to_numpy().reshape(2, -1).T:
                    yield from size_and_power(method, pair)


def many_outcomes(rngs, design, working="auto", method="100 outcomes"):
    scenario = SCENARIOS[design]
    options = {"family": scenario.family, "test": "x", "n_flips": FEW_FLIPS, "working": working}
    for rng in rngs:
        data = scenario.layout(rng)
        y = scenario.draw(rng, data, np.r_[np.zeros(100), 2 * scenario.effect])

        def run(outcomes, data=data, rng=rng):
            return clip(
                f"~ x + z + {scenario.bars()}", data, outcomes=outcomes, seed=rng, **options
            )

        yield from max_t_rates(method, run, y[:, :-1], y[:, -1])


def many_independent(rngs, design):
    return many_outcomes(rngs, design, "independence", "100 outcomes, independence")


def main(options):
    cells = [{"design": design} for design in SCENARIOS]
    jobs = [(one_outcome, cells, 1000 // PER_LAYOUT), (glmer, cells, 100 // PER_LAYOUT)]
    simulate("generalized", jobs, options, chunk=5)
    # Crossed bars are fitted one outcome at a time, which is too slow for so many.
    with_bars = [cell for cell in cells if not SCENARIOS[cell["design"]].items]
    jobs = [(many_independent, cells, 1000), (many_outcomes, with_bars, 1000)]
    simulate("generalized_max_t", jobs, options)


if __name__ == "__main__":
    main(arguments(__doc__))
