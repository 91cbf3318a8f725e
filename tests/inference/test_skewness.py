"""The warning that skewed outcomes threaten the level."""

import numpy as np
import pytest

from clipformula import ClipWarning, clip

from support import read, text_of

SYMMETRIC = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(3, shape),
    "noisy clusters": lambda rng, shape: rng.normal(size=shape) * rng.lognormal(size=(shape[0], 1)),
    "correlated": lambda rng, shape: rng.normal(size=shape) + 3 * rng.normal(size=(shape[0], 1)),
    "real effects": lambda rng, shape: rng.normal(size=shape) + rng.exponential(size=shape[1]),
}


def run(y, formula="~ 1", small=8, **options):
    data = {"id": range(len(y)), "g": np.arange(len(y)) < small}
    return clip(formula, data, "id", outcomes=y, n_flips=200, **options)


@pytest.mark.parametrize("opposite", [False, True])
def test_the_mean_of_skewed_outcomes_warns(opposite):
    y = np.random.default_rng(0).exponential(size=(20, 300)) - 1
    with pytest.warns(ClipWarning, match="skewed.*Transform"):
        run(y * np.resize([1, -1 if opposite else 1], 300))


def test_only_the_threatened_tail_warns():
    y = np.random.default_rng(0).exponential(size=(20, 300)) - 1
    assert "skewed" in text_of(run(y, alternative="less"))
    assert "skewed" not in text_of(run(y, alternative="greater"))


def test_skewness_cancels_between_equal_groups_only():
    y = np.random.default_rng(0).exponential(size=(32, 300))
    assert "skewed" in text_of(run(y, "~ g", test="g"))
    assert "skewed" not in text_of(run(y, "~ g", small=16, test="g"))


@pytest.mark.parametrize("contrasts", ["treatment", "sum"])
def test_a_skewed_effect_in_unequal_groups_warns_of_the_interaction(contrasts):
    rng = np.random.default_rng(0)
    subject, a = np.divmod(np.arange(64), 2)
    y = (
        rng.normal(size=(32, 300))[subject]
        + (a[:, None] - 0.5) * rng.exponential(size=(32, 300))[subject]
    )
    data = {"id": subject, "a": a > 0, "g": subject < 8, "age": rng.normal(size=32)[subject]}
    fit = clip(
        "~ a * g + age", data, "id", outcomes=y, test=["g", "a:g"], contrasts=contrasts, n_flips=200
    )
    assert ("to a1:g1 are skewed" if contrasts == "sum" else "aTRUE:gTRUE are skewed") in text_of(
        fit
    )


@pytest.mark.parametrize("kind", SYMMETRIC)
def test_symmetric_outcomes_stay_quiet(kind):
    rng = np.random.default_rng(0)
    for shape in [(12, 300), (20, 10), (40, 300)] * 3:
        assert "skewed" not in text_of(run(SYMMETRIC[kind](rng, shape)))


def test_the_real_contrasts_stay_quiet():
    wide = read("../data/erpcore_n170_waveforms.csv.gz")
    wide = wide.sort_values(["subject", "stimulus", "form", "time_ms"])
    y = wide.iloc[:, 4:].to_numpy().reshape(160, -1)
    fit = clip("~ stimulus * form", wide.iloc[::256], "subject", outcomes=y, contrasts="sum")
    assert "skewed" not in text_of(fit)
