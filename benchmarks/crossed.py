"""Size and power with subjects crossed with items, complete and with 15% of cells missing.

Each of 100 designs per cell gets 20 independent outcomes, which makes 2,000 runs.
"""

import itertools

import numpy as np
import pandas as pd

from clipformula import clip

from harness import FLIPS, arguments, simulate, size_and_power

PER_DESIGN = 20
EFFECT = 0.6
# The SDs of subject intercepts, subject slopes, item intercepts and item slopes; the noise has 1.
SCENARIOS = {
    "drawn per trial": (1, 1, 1, 0),
    "between items": (1, 1, 1, 0),
    "between items, weak": (1, 0.5, 0.25, 0),
    "item slopes": (1, 1, 1, 1),
    "no slopes": (1, 0, 1, 0),
}


def draw(rng, scenario, subjects, items, missing, noise_sd=1):
    subject, item = np.divmod(np.flatnonzero(rng.random(subjects * items) >= missing), items)
    if scenario == "drawn per trial":
        x = rng.normal(size=len(item))
    else:
        x = (item if scenario.startswith("between") else item + subject) % 2 - 0.5
    y = noise_sd * rng.normal(size=(len(x), PER_DESIGN))
    parts = itertools.product(((subject, subjects), (item, items)), (1, x[:, None]))
    for sd, ((codes, count), column) in zip(SCENARIOS[scenario], parts, strict=True):
        y += sd * rng.normal(size=(count, PER_DESIGN))[codes] * column
    return pd.DataFrame({"subject": subject, "item": item, "x": x}), np.hstack(
        [y, y + EFFECT * x[:, None]]
    )


def crossed(rngs, **cell):
    methods = {
        "default": {},
        "both, independence": {"working": "independence"},
        "subjects, independence": {"working": "independence", "cluster": "subject"},
    }
    for rng in rngs:
        data, y = draw(rng, **cell)
        p_values = {}
        for method, options in methods.items():
            fit = clip(
                "~ x + (1 | subject) + (1 | item)",
                data,
                outcomes=y,
                test="x",
                n_flips=FLIPS,
                seed=rng,
                score="standardized",  # the default for one outcome, which each column stands for
                **options,
            )
            p_values[method] = fit.to_array("x", "p_value")
        for method, values in p_values.items():
            for pair in values.reshape(2, -1).T:
                yield from size_and_power(method, pair)


def main(options):
    cells = [
        {"scenario": scenario, "subjects": subjects, "items": items, "missing": missing}
        for scenario, subjects, items, missing in itertools.product(
            SCENARIOS, (12, 30), (10, 40), (0, 0.15)
        )
    ]
    few_items = {"scenario": "between items", "subjects": 30, "missing": 0}
    cells += [cells[0] | few_items | {"items": items} for items in (4, 6)]
    simulate("crossed", [(crossed, cells, 2000 // PER_DESIGN)], options)


if __name__ == "__main__":
    main(arguments(__doc__))
