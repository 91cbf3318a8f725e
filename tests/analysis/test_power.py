"""simulate() draws from the model, and power() is what a loop of single analyses would find."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from clipformula import ClipError, ClipWarning, clip, load_dataset, simulate_data
from clipformula.analysis.model.mixed_fit import mixed_fit
from clipformula.errors import Notes

FLIPS = {"n_flips": 400}


@pytest.fixture(scope="module")
def sleep():
    return clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy"), **FLIPS)


@pytest.fixture(scope="module")
def pilot():
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(16), 12)
    d = pd.DataFrame({"id": cluster, "item": np.tile(np.arange(12), 16), "g": cluster < 4})
    d["f"], d["w"] = np.resize(["a", "b", "c"], 192), rng.integers(1, 6, 192)
    eta = (
        rng.normal(0, 0.5, 16)[cluster] + rng.normal(0, 0.4, 12)[d["item"]] + 0.3 * (d["f"] == "b")
    )
    d["y"], d["k"] = eta + rng.normal(size=192), rng.poisson(np.exp(1 + eta))
    d["share"] = rng.binomial(d["w"], 1 / (1 + np.exp(-eta))) / d["w"]
    d["time"] = rng.gamma(8, np.exp(eta) / 8)
    return d.assign(many=rng.poisson(5 * d["time"]), room=d["item"] // 6)


def assert_within_error(table, expected, runs=np.inf):
    error = np.sqrt(expected * (1 - expected) * (1 / 1000 + 1 / runs))
    assert (np.abs(table["power"] - expected) < 3 * error).all(), (table, expected)


def test_draws_have_the_models_mean_and_covariance(pilot):
    d = pilot.assign(y=pilot["y"].mask(pilot.index == 3))
    fit = clip("y ~ f + offset(w) + (1 | id) + (1 | item)", d, weights="w", **FLIPS)
    model, drawn = fit.mixed_model(), fit.simulate(20_000, 0)
    assert drawn.shape == (192, 20_000) and np.isnan(drawn).any(axis=1).nonzero()[0] == [3]
    variances, rows = model.varcorr.set_index("grp")["vcov"], d[4:30]
    expected = np.diag(variances["Residual"] / rows["w"]) + sum(
        variances[k] * np.equal.outer(*[rows[k].to_numpy()] * 2) for k in ("id", "item")
    )
    assert np.abs(np.cov(drawn[4:30]) - expected).max() < 0.04 * expected.max()
    assert np.abs(drawn.mean(axis=1) - model.fitted(random=False)).max() < 0.1
    assert np.array_equal(fit.simulate(2, 5), fit.simulate(2, 5), equal_nan=True)


@pytest.mark.parametrize(
    ("outcome", "family", "spread"),
    [
        ("k", "poisson", lambda m, mean, w: mean),
        ("many", "negative.binomial", lambda m, mean, w: mean + mean**2 / m.theta),
        ("share", "binomial", lambda m, mean, w: mean * (1 - mean) / w),
        ("time", "Gamma(log)", lambda m, mean, w: (m.sigma * mean) ** 2 / w),
        ("time", "inverse.gaussian(log)", lambda m, mean, w: m.sigma**2 * mean**3 / w),
    ],
)
def test_every_family_is_drawn_with_its_variance(pilot, outcome, family, spread):
    weights = None if outcome in ("k", "many") else "w"
    fit = clip(f"{outcome} ~ 1 + (1 | id)", pilot, family=family, weights=weights, **FLIPS)
    model, drawn = fit.mixed_model(), fit.simulate(3000, 0)
    nodes, mass = np.polynomial.hermite_e.hermegauss(30)
    eta = model.fixef.iloc[0] + model.varcorr["sdcor"][0] * nodes
    mean, mass = 1 / (1 + np.exp(-eta)) if outcome == "share" else np.exp(eta), mass / mass.sum()
    assert drawn.mean() == pytest.approx(mean @ mass, rel=0.01)
    within = drawn.reshape(16, 12, -1).var(axis=1, ddof=1).mean()
    expected = np.mean(spread(model, mean, pilot["w"].to_numpy()[:, None]) @ mass)
    assert within == pytest.approx(expected, rel=0.04)


def test_balanced_designs_have_the_power_of_the_noncentral_t(sleep):
    table = sleep.power("Days", [0, 3], [12, 40])
    assert list(table) == ["n_clusters", "effect", "power", "lower", "upper"]
    n, error = table["n_clusters"], sleep.mixed_model().std_error["Days"]
    shift, critical = table["effect"] / error * np.sqrt(n / 18), stats.t.isf(0.025, n - 1)
    assert_within_error(
        table, stats.nct.sf(critical, n - 1, shift) + stats.nct.sf(critical, n - 1, -shift)
    )
    exact = stats.binomtest(round(1000 * table["power"][1]), 1000).proportion_ci()
    assert table.loc[1, ["lower", "upper"]].tolist() == pytest.approx(exact)
    assert len(table.plot().containers) == 2 and "restate the p-value" in " ".join(
        str(table).split()
    )


def test_terms_and_adjusted_contrasts_agree_with_a_loop(pilot):
    fit = clip("y ~ f + (1 | id)", pilot, n_flips=200)
    fitted, p_values = fit.mixed_model().fitted(random=False), []
    noise = fit.simulate(150, 1) - fitted.to_numpy()[:, None]
    for seed, y in enumerate(noise.T + 0.45 * (pilot["f"] == "b").to_numpy()):
        one = clip("y ~ f + (1 | id)", pilot.assign(y=y), n_flips=200, seed=seed)
        p_values.append(
            [one.anova()["p_value"][0], one.emmeans("f").pairs().tidy()["p_adjusted"][0]]
        )
    of_term, of_pair = (np.array(p_values) <= 0.05).mean(axis=0)
    assert_within_error(fit.power("f", {"fb": 0.45}), of_term, 150)
    pairs = fit.emmeans("f").pairs()
    adjusted = pairs.power("a - b", -0.45)
    assert_within_error(adjusted, of_pair, 150)
    assert pairs.adjust("none").power("a - b", -0.45)["power"][0] > adjusted["power"][0] + 0.04
    assert_within_error(fit.power("f", 0), 0.05)


def test_clusters_are_repeated_in_their_groups_shares(pilot):
    fit = clip("y ~ g + f + (1 | id/room) + (1 | item)", pilot, **FLIPS)
    rows = mixed_fit(fit._findings, None, Notes()).rows
    for count in (4, 12, 40):
        other = rows.with_levels("id", count).with_levels("item", 18)
        sizes = {name: len(factor.levels) for name, factor in other.groups.items()}
        assert sizes == {"id": count, "room:id": 2 * count, "item": 18}
        assert other.matrices.x.mean(axis=0) == pytest.approx([1, 1 / 4, 1 / 3, 1 / 3])
    table = fit.power("fb", 0.5, {"id": 20, "item": [6, 30]}, 60, [0.01, 0.05])
    assert table["n_clusters"][3] == {"id": 20, "item": 30} and list(table["alpha"][:2]) == [
        0.01,
        0.05,
    ]
    shift = 0.5 / fit.mixed_model().std_error["fb"] * np.sqrt(30 / 12)  # f is between items
    assert abs(table["power"][3] - stats.nct.sf(stats.t.isf(0.025, 27), 27, shift)) < 0.2


def test_no_conditional_effect_need_not_be_no_average_effect():
    d = simulate_data(30, 20, 1, random_sd=(0.2, 0, 0), seed=0).assign(
        x=lambda d: 1.0 * (d["x"] > 0)
    )
    rng = np.random.default_rng(0)
    d["k"] = rng.poisson(np.exp(1 + d["x"] * rng.normal(size=31)[pd.factorize(d["id"])[0]]))
    with pytest.warns(ClipWarning, match="this rate is no size"):
        clip("k ~ x + (x | id)", d, family="poisson", **FLIPS).power("x", 0, n_sims=100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Days",), "no default"),
        (("Dyas", 1), "did you mean 'Days'"),
        (("Days", "big"), "must be a number"),
        (("Days", 1, 1), "n_clusters=1 must"),
        (("Days", 1, {"subject": 9}), "did you mean 'Subject'"),
        (("Days", 1, 10**9), "too many"),
        (("Days", 1, 9, 10, 5), "between 0 and 1"),
        (("Days", []), "is empty"),
    ],
)
def test_bad_requests(sleep, arguments, message):
    with pytest.raises(ClipError, match=message):
        sleep.power(*arguments)


def test_the_observed_effect_and_a_model_without_bars(sleep):
    with pytest.warns(ClipWarning, match="observed effect"):
        sleep.power("Days", 10.47, n_sims=5)
    with pytest.raises(ClipError, match="no random effects"):
        sleep.update(". ~ Days + (0 | Subject)").simulate()
