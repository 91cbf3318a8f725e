"""Familywise error and power beside lmeEEG, which permutes rows after removing random intercepts.

Both are given (1 | id), whether or not the clusters have slopes too.
"""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
from lmeeeg import fit_lmm_mass_univariate, permute_fixed_effect
from lmeeeg.api.fit import FitConfig

from clipformula import clip

from harness import FEW_FLIPS, arguments, simulate, size_and_power


def lmeeeg_p_values(data, y, n_permutations):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        fit = fit_lmm_mass_univariate(
            y[:, None, :],
            data,
            "y ~ x + (1|id)",
            {"x": "numeric", "id": "group"},
            config=FitConfig(show_progress=False),
        )
        tested = permute_fixed_effect(fit, "x", "maxstat", n_permutations, verbose="error")
    return tested.corrected_p_values[0]


def draw(rng, n_outcomes, slope_sd=0.0, clusters=20, rows=40):
    cluster = np.repeat(np.arange(clusters), rows)
    x = rng.choice([-0.5, 0.5], (len(cluster), 1))
    intercepts, slopes = rng.normal(size=(2, clusters, n_outcomes))[:, cluster]
    y = intercepts + slope_sd * slopes * x + rng.normal(size=(len(cluster), n_outcomes))
    return pd.DataFrame({"id": cluster, "x": x[:, 0]}), y


def compare(rngs, slope_sd):
    for rng in rngs:
        data, y = draw(rng, 11, slope_sd)
        y[:, 0] += 0.25 * data["x"]
        fit = clip("~ x + (1 | id)", data, outcomes=y, test="x", n_flips=FEW_FLIPS, seed=rng)
        for method, p in ("clip", fit.to_array()), ("lmeEEG", lmeeeg_p_values(data, y, FEW_FLIPS)):
            yield from size_and_power(method, (p[1:].min(), p[0]))


def main(options):
    simulate("lmeeeg", [(compare, [{"slope_sd": sd} for sd in (0.0, 0.3)], 400)], options)


if __name__ == "__main__":
    main(arguments(__doc__))
