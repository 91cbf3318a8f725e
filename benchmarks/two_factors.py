"""Two flipped factors: familywise error with unequal groups of items, and lopsided layouts."""

import itertools
from functools import cache

import numpy as np
import pandas as pd

from clipformula import clip

from harness import FEW_FLIPS, arguments, max_t_rates, noise, r_dataset, simulate, size_and_power

BARS = "(1 | subject) + (1 | item)"
PER_DESIGN = 25
# Subjects, items, treated items, the treated items' relative SD, the SD of item intercepts.
GROUPS = {
    "8 of 20 items twice as variable": (20, 20, 8, 2, 1),
    "the same, weak item effects": (20, 20, 8, 2, 0.2),
    "8 of 24 items, 12 subjects": (12, 24, 8, 2, 0.3),
    "6 of 20 items twice as variable": (20, 20, 6, 2, 1),
}


def item_groups(rngs, design, outcomes, correlation, method):
    n_subjects, n_items, treated, sd, item_sd = GROUPS[design]
    subject, item = np.divmod(np.arange(n_subjects * n_items), n_items)
    x = 1.0 * (item < treated)
    data = {"subject": subject, "item": item, "x": x}
    options = {
        "default": {},
        "default, independence": {"working": "independence"},
        "standardized, independence": {"working": "independence", "score": "standardized"},
    }[method] | {"test": "x", "n_flips": FEW_FLIPS}
    for rng in rngs:
        draw = noise(rng, outcomes, correlation)
        y = (item_sd * draw(n_items)[item] + draw(len(x))) * np.where(x, sd, 1)[:, None]
        y += draw(n_subjects)[subject] + 0.5 * draw(n_subjects)[subject] * x[:, None]
        effect = (0.5 + 2.5 * item_sd) * {1: 0.7, 10: 1}.get(outcomes, 1.3)

        def run(outcomes, rng=rng):
            return clip(f"~ x + {BARS}", data, outcomes=outcomes, seed=rng, **options)

        yield from max_t_rates(method, run, y, y[:, 0] + effect * x)


@cache
def scots():
    """The layout of mlmRev's ScotsSec: 3,435 pupils, 148 primary and 19 secondary schools."""
    table = r_dataset("ScotsSec", "mlmRev")
    return table.assign(**{name: pd.factorize(table[name])[0] for name in ("primary", "second")})


def schools(rng, draw, predictor):
    data = scots()
    primary, second = data["primary"].to_numpy(), data["second"].to_numpy()
    x, effect = {
        "sex": ((data["sex"] == "M").to_numpy(float), 0.2),
        "by primary": (rng.permutation(148)[primary] % 2, 0.3),
        "by secondary": (rng.permutation(19)[second] % 2, 0.5),
    }[predictor]
    y = 0.5 * draw(148)[primary] + 0.3 * draw(19)[second] + 2 * draw(len(x))
    formula = "~ verbal * x + (1 | primary) + (1 | second)"
    return data.assign(x=x), y, effect, formula, (formula, "second")


def labs(rng, draw, predictor, n_subjects=90, n_items=24):
    subject, item = np.divmod(np.arange(n_subjects * n_items), n_items)
    x, effect = {"by item": (item % 2, 0.6), "by trial": ((item + subject // 9) % 2, 0.17)}[
        predictor
    ]
    x = x - 0.5
    y = draw(n_subjects)[subject] + 0.3 * draw(9)[subject % 9] + 0.5 * draw(n_items)[item]
    y += draw(len(x)) + 0.2 * x[:, None] * (draw(n_subjects)[subject] + draw(n_items)[item])
    data = pd.DataFrame({"subject": subject, "item": item, "lab": subject % 9, "x": x})
    return data, y, effect, f"~ x + {BARS} + (1 | lab)", (f"~ x + {BARS}", None)


def raters(rng, draw, predictor):
    """24 subjects crossed with 16 items and 8 raters, who are the ones left unflipped."""
    subject, item = np.divmod(np.arange(384), 16)
    rater = rng.permutation(384) % 8
    x = {"by item": item, "by trial": item + subject, "by rater": rater}[predictor] % 2 - 0.5
    y = draw(24)[subject] + 0.5 * (draw(16)[item] + draw(8)[rater]) + draw(384)
    y += 0.3 * x[:, None] * (draw(24)[subject] + draw(16)[item])
    data = pd.DataFrame({"subject": subject, "item": item, "rater": rater, "x": x})
    effect = 0.4 if predictor == "by trial" else 0.9
    return data, y, effect, f"~ x + {BARS} + (1 | rater)", (f"~ x + {BARS}", None)


LAYOUTS = {"ScotsSec": schools, "90 subjects in 9 labs": labs, "three crossed": raters}
PREDICTORS = {
    "ScotsSec": ["sex", "by primary", "by secondary"],
    "three crossed": ["by item", "by trial", "by rater"],
}


def lopsided(rngs, layout, predictor):
    """Each design gets independent outcomes, whose raw p-values count as runs."""
    for rng in rngs:
        data, y, effect, formula, simpler = LAYOUTS[layout](rng, noise(rng, PER_DESIGN), predictor)
        y = np.hstack([y, y + effect * data[["x"]].to_numpy()])
        for method, (text, cluster, score) in {
            "default": (formula, None, "auto"),
            "standardized": (formula, None, "standardized"),
            "outer factor, or no third": (*simpler, "standardized"),
        }.items():
            fit = clip(
                text, data, cluster, outcomes=y, test="x", n_flips=400, seed=rng, score=score
            )
            for pair in fit.to_array("x", "p_value").reshape(2, -1).T:
                yield from size_and_power(method, pair)


def main(options):
    counts = [(1, 0.0), (10, 0.0), (10, 0.5), (300, 0.0), (300, 0.5)]
    names = ("design", "outcomes", "correlation", "method")
    first = next(iter(GROUPS))
    cells = [
        *itertools.product(GROUPS, counts, ["default, independence"]),
        *itertools.product(GROUPS, [counts[3]], ["standardized, independence"]),
        *itertools.product([first], counts, ["default"]),
    ]
    cells = [dict(zip(names, (d, *count, m), strict=True)) for d, count, m in cells]
    simulate("item_groups", [(item_groups, cells, 1000)], options)
    layouts = [
        {"layout": layout, "predictor": predictor}
        for layout in LAYOUTS
        for predictor in PREDICTORS.get(layout, ["by item", "by trial"])
    ]
    simulate("lopsided", [(lopsided, layouts, 1000 // PER_DESIGN)], options, chunk=10)


if __name__ == "__main__":
    main(arguments(__doc__))
