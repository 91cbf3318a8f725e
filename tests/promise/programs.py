"""Ordinary programs whose answers are promised, and the script that records them.

To record a release, install it and run `python tests/promise/programs.py`. Add programs and
releases; never change or remove one. A program that names `score="standardized"` is one whose
default answer was corrected after 0.1.0, and holds the way back that the changelog gives.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import clipformula
from clipformula import clip, flip2sss, load_dataset, simulate_data

HERE = Path(__file__).resolve().parent
FLIPS = {"n_flips": 500}
PROGRAMS = {}


def program(function):
    PROGRAMS[function.__name__] = function
    return function


def several(**options):
    settings = {"beta": [0, 0.3, 0.8], "shared_random_effects": False, "seed": 3} | options
    data = simulate_data(16, (12, 20), 3, **settings)
    return data.assign(g=np.where(data["id"] <= 6, "a", "b"), f=np.resize(list("uvw"), len(data)))


@program
def random_slopes():
    fit = clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy"))
    model = fit.working_model()
    counts = [fit.n_obs, fit.n_clusters, fit.n_flips, fit.clusters["Subject"]]
    return fit.tidy(), fit.confint(), model.varcorr, model.fixef, model.criterion, counts


@program
def between_subjects():
    fit = clip("distance ~ age * Sex + (1 | Subject)", load_dataset("orthodont"), contrasts="sum")
    return fit.tidy(), fit.anova(), fit.confint(0.9), fit.contrast("age + age:Sex1").tidy()


@program
def several_outcomes():
    data = simulate_data(30, 40, 3, beta=[0, 0.3, 0.8], shared_random_effects=False, seed=3)
    fit = clip("cbind(y1..y3) ~ x + z + (1 + x | id)", data, test="x", **FLIPS)
    adjusted = [fit.adjust(method).to_array() for method in ("maxT-single", "minp", "holm", "BH")]
    return fit.tidy(), adjusted, fit.combine("fisher"), fit.tdp(), fit.confint(simultaneous=True)


@program
def groups_across_outcomes():
    fit = clip("cbind(y1..y3) ~ g + f + (1 | id)", several(), score="standardized", **FLIPS)
    return fit.tidy(), fit.anova(), fit.contrast(pairwise="f").tidy(), fit.combine(by="outcome")


@program
def one_sided_with_a_null():
    options = {"alternative": "greater", "null": {"x": 0.2}, "score": "effective", "seed": 7}
    fit = clip("y3 ~ x + z", several(), "id", **options, **FLIPS)
    return fit.tidy(), fit.confint(), fit.null_distribution("x")[:5]


@program
def subjects_and_items():
    data = simulate_data(14, 12, n_items=12, beta=0.5, item_sd=1, seed=1)
    formula = "y ~ x + z + (1 + x | id) + (1 | item)"
    return clip(formula, data, **FLIPS).tidy(), clip(formula, data, "id", **FLIPS).tidy()


@program
def nested_by_maximum_likelihood():
    fit = clip("y2 ~ x + (1 | id/f)", several(), reml=False, **FLIPS)
    return fit.tidy(), fit.working_model().varcorr


@program
def other_working_covariances():
    data = several().assign(w=lambda d: 1 + d["id"] % 3)
    choices = [{"working": "diagonal"}, {"weights": "w"}, {"V": data["w"].to_numpy()}]
    return [clip("y3 ~ x + z", data, "id", **each, **FLIPS).tidy() for each in choices]


@program
def an_array_with_missing_values():
    data = several()
    y = np.stack([data[["y1", "y2", "y3"]], -data[["y3", "y1", "y2"]]], axis=1)
    y[::7, 0, 1] = np.nan
    fit = clip("~ x + (1 | id)", data, outcomes=y, score="standardized", **FLIPS)
    return fit.to_array("x"), fit.to_array("x", "estimate"), fit.outcomes


@program
def long_data_and_lists_of_formulas():
    data, options = several(), {"score": "standardized", **FLIPS}
    long = data.melt(["id", "x", "z", "g", "f"], var_name="measure")
    by_level = clip("value ~ x + (1 | id)", long, outcomes_by="measure", **options)
    return by_level.tidy(), clip(["y1 ~ x", "y3 ~ x + z"], data, "id", **options).tidy()


@program
def r_expressions():
    formula = "log(abs(y3) + 1) ~ poly(x, 2) + scale(z) * relevel(factor(f), 'v') + I(2 * z)"
    fit = clip(formula, several(), "id", **FLIPS)
    return fit.tidy(), fit.dropped_columns


@program
def two_stages():
    data = simulate_data(20, 60, beta=0.6, gamma=0, random_sd=0.4, seed=5)
    data = data.assign(hit=data["y"] > 0, count=np.round(np.exp(data["y"] / 2)))
    calls = [("hit ~ x", "binomial"), ("count ~ x", "poisson"), ("y ~ x", "gaussian")]
    return [flip2sss(formula, data, "id", family, **FLIPS).tidy() for formula, family in calls]


@program
def the_sandwich_and_odds_ratios():
    data = several()
    groups = clip("cbind(y1..y3) ~ g + x + (1 | id)", data, **FLIPS)
    odds = clip("I(y3 > 0) ~ x + (0 | id)", data, family="binomial", **FLIPS)
    return groups.tidy(), odds.tidy(exponentiate=True)


@program
def a_pasted_script():
    fit = clip("m <- lmer(y3 ~ x * f + (1 | id), data = d, subset = z < 2)", several(), **FLIPS)
    means, predicted = fit.emmeans("f"), fit.predict({"x": [1.0], "f": ["v"]}, random=False)
    return means.pairs().tidy(), pd.DataFrame(fit.anova(type=2)), predicted, fit.vcov()


@program
def clusters_in_time():
    data = several()
    fit = clip("~ x + (0 | id)", data, outcomes=data[["y1", "y2", "y3"]].to_numpy(), **FLIPS)
    return pd.DataFrame(fit.cluster_test("x"))[["size", "mass", "p_value"]]


@program
def models_updates_and_plans():
    fit = clip("y3 ~ x + (1 | id)", several(), **FLIPS)
    larger = fit.update(". ~ . + (0 + x | id)")
    model, ratio = larger.mixed_model(), pd.DataFrame(larger.anova(fit))
    return model.fixef, model.std_error, model.aic, ratio, list(fit.power("x", 1, n_sims=5))


@program
def pooled_and_skewed():
    options = {"working": "pooled", "score": "skewed", **FLIPS}
    return clip("cbind(y1..y3) ~ x + (x | id)", several(), **options).adjust("BH-pooled").tidy()


def plain(value):
    """Turn an answer into what JSON holds."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return {
            str(name): plain(part.tolist() if np.ndim(part) else part)
            for name, part in value.items()
        }
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(part) for part in value]
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if value in (np.inf, -np.inf) else value


def signatures():
    """List every public name's arguments as (name, kind, default); a property has none."""
    members = {name: getattr(clipformula, name) for name in clipformula.__all__}
    result = vars(clipformula.ClipResult)
    members |= {f"ClipResult.{name}": result[name] for name in result if name[0] != "_"}
    return {
        name: [
            [p.name, p.kind.name, repr(p.default)]
            for p in inspect.signature(it).parameters.values()
        ]
        if inspect.isfunction(it)
        else []
        for name, it in members.items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", clipformula.ClipWarning)
    record = {
        "names": signatures(),
        "answers": {name: plain(run()) for name, run in PROGRAMS.items()},
    }
    (HERE / f"{clipformula.__version__}.json").write_text(json.dumps(record, indent=0) + "\n")
