"""Size and power of working="pooled", beside a fit for each outcome and beside independence.

The crossed designs are those of crossed.py. Where the variances are unlike, each outcome's noise
has its own SD, from a third to three times the usual one.
"""

import itertools

import numpy as np

from clipformula import clip

from crossed import PER_DESIGN, SCENARIOS, draw
from harness import FEW_FLIPS, arguments, simulate, size_and_power


def compare(rngs, scenario, subjects, items, variances):
    for rng in rngs:
        sd = 3 ** rng.uniform(-1, 1, PER_DESIGN) if variances == "unlike" else 1
        data, y = draw(rng, scenario, subjects, items, missing=0.15, noise_sd=sd)
        options = {"outcomes": y, "test": "x", "n_flips": 2 * FEW_FLIPS, "seed": rng}
        for working in ("pooled", "auto", "independence"):
            formula = "~ x + (1 | subject) + (1 | item)"
            fit = clip(formula, data, working=working, **options)
            for pair in np.reshape(fit.to_array("x", "p_value"), (2, -1)).T:
                yield from size_and_power(working, pair)


def binary(rngs, scenario, subjects, items, variances):
    for rng in rngs:
        data, y = draw(rng, scenario, subjects, items, missing=0.15)
        options = {"outcomes": y > 0, "test": "x", "n_flips": 2 * FEW_FLIPS, "seed": rng}
        for working in ("pooled", "independence"):
            formula = "~ x + (1 | subject) + (1 | item)"
            fit = clip(formula, data, working=working, family="binomial", **options)
            for pair in np.reshape(fit.to_array("x", "p_value"), (2, -1)).T:
                yield from size_and_power(working, pair)


def main_binary(options):
    sizes = {"subjects": 12, "items": 10, "variances": "binary"}
    cells = [{"scenario": scenario} | sizes for scenario in SCENARIOS]
    simulate("pooled_binary", [(binary, cells, 1000 // PER_DESIGN)], options)


def main(options):
    main_binary(options)
    settings = itertools.product(SCENARIOS, (12, 30), (10, 40), ("like", "unlike"))
    names = ("scenario", "subjects", "items", "variances")
    cells = [dict(zip(names, values, strict=True)) for values in settings]
    simulate("pooled", [(compare, cells, 1000 // PER_DESIGN)], options)


if __name__ == "__main__":
    main(arguments(__doc__))
