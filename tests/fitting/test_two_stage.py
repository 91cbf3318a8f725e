import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from clipformula import ClipError, ClipWarning, clip, flip2sss

from support import NUMBERS, assert_same, columns, read, text_of


@pytest.fixture
def trials():
    return read("data/two_stage.csv")


def test_equals_the_two_stages_done_by_hand(trials):
    trials["t"] = 1 + np.arange(len(trials)) % 3
    trials.loc[5, "count"] = np.nan
    rows = []
    for label, own in trials.dropna().groupby("id"):
        fit = sm.GLM(
            own["count"], columns(own, "x"), sm.families.Poisson(), exposure=own["t"]
        ).fit()
        rows.append((label, own["grp"].iloc[0], *fit.params))
    stage = pd.DataFrame(rows, columns=["id", "grp", "level", "slope"])
    expected = pd.concat(
        [clip(formula, stage, "id").tidy() for formula in ("level ~ grp", "slope ~ 1")]
    )
    fit = flip2sss(
        "cbind(hit, count) ~ grp + x + offset(log(t)) + (x | id)",
        trials,
        family="poisson",
        score="standardized",
    )
    assert_same(fit.tidy().query("outcome == 'count'"), expected, NUMBERS[:4])


def test_separation_gets_firths_estimate(trials):
    trials["high"] = trials["x"] > 0
    trials.loc[trials["id"] == 3, "hit"] = trials["high"].astype(int)
    cells = trials.groupby(["id", "high"])["hit"].agg(["sum", "size"])
    # In a saturated model, Firth's correction adds a half to each count.
    half = 0.5 * (cells.index.get_level_values("id") == 3)
    logits = np.log((cells["sum"] + half) / (cells["size"] - cells["sum"] + half)).unstack()
    fit = flip2sss("hit ~ high", trials, "id", "binomial")
    assert "(Firth) fit was used in id 3." in text_of(fit)
    np.testing.assert_allclose(
        fit.tidy()["estimate"], [logits[False].mean(), (logits[True] - logits[False]).mean()]
    )


def test_a_cluster_of_zero_counts(trials):
    trials.loc[trials["id"] == 3, "count"] = 0
    counts = trials.groupby("id")["count"].agg(["sum", "size"])
    expected = np.log(counts["sum"].clip(lower=0.5) / counts["size"]).mean()
    assert flip2sss("count ~ 1", trials, "id", "poisson").tidy()[
        "estimate"
    ].item() == pytest.approx(expected)


def test_a_constant_outcome_is_not_tested(trials):
    with pytest.warns(ClipWarning, match="constant, so their results are NaN: none"):
        fit = flip2sss("cbind(hit, none) ~ x", trials.assign(none=0), "id", "binomial")
    assert list(fit.tidy()["p_value"].isna()) == [False, False, True, True]


def test_an_unfittable_cluster_is_left_out(trials):
    trials.loc[trials["id"] == 7, "x"] = 1.0
    with pytest.warns(ClipWarning, match="cannot be fitted in id 7"):
        fit = flip2sss("hit ~ grp * x + (1 | id)", trials, family="binomial")
    assert (fit.n_clusters, fit.n_obs) == (23, 920)
    assert_same(fit, flip2sss("hit ~ grp * x", trials.query("id != 7"), "id", "binomial"))


def test_the_forms_of_a_binomial_outcome(trials):
    trials["high"] = trials["x"] > 0
    expected = flip2sss("hit ~ grp * high", trials, "id", "binomial")
    counts = trials.groupby(["id", "grp", "high"])["hit"].agg(k="sum", n="size").reset_index()
    assert_same(flip2sss("cbind(k, n - k) ~ grp * high", counts, "id", "binomial"), expected)
    assert_same(flip2sss("k / n ~ grp * high", counts, "id", "binomial", weights="n"), expected)
    assert_same(
        flip2sss("ifelse(hit, 'yes', 'no') ~ grp * high", trials, "id", "binomial"), expected
    )
    two = flip2sss(
        "cbind(hit, count > 1) ~ grp * high", trials, "id", "binomial", score="standardized"
    )
    assert_same(two.tidy().iloc[:4], expected, NUMBERS[:4])


def test_later_questions_work_too(trials):
    trials["f"] = list("abc") * 320
    fits = [
        flip2sss("count ~ grp + f", trials, "id", "poisson", contrasts=c, n_flips=300)
        for c in ("treatment", "sum")
    ]
    assert_same(fits[0].anova().iloc[1:], fits[1].anova().iloc[1:], ["df", *NUMBERS[2:]])
    assert_same(fits[0].contrast(pairwise="f"), fits[1].contrast(pairwise="f"))
    lower = fits[0].confint()["lower"][2]
    for step in (-1e-6, 1e-6):
        p_value = flip2sss(
            "count ~ grp + f", trials, "id", "poisson", null=lower + step, n_flips=300
        ).tidy()["p_value"][2]
        assert (p_value > 0.05) == (step > 0)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("count ~ x + (1 | id)", "binomial", "count is 2 in row 1"),
        ("x ~ grp + (1 | id)", "poisson", "needs counts"),
        ("hit ~ x + (1 | id)", "gamma", "'poisson'"),
        ("hit ~ x + (1 | id) + (1 | count)", "binomial", 'cluster="id"'),
    ],
)
def test_refusals(trials, formula, family, message):
    with pytest.raises(ClipError, match=message):
        flip2sss(formula, trials, family=family)


@pytest.mark.parametrize(
    ("family", "sizes", "mean"), [("binomial", (20, 80), 0.98), ("poisson", (5, 20), 0.1)]
)
def test_rare_events_in_unequal_cells_warn_of_bias(family, sizes, mean):
    rng, x = np.random.default_rng(0), np.tile(np.repeat([0, 1], sizes), 30)
    y = rng.binomial(1, mean, len(x)) if family == "binomial" else rng.poisson(mean, len(x))
    data = {"id": np.repeat(np.arange(30), sum(sizes)), "x": x, "y": y}
    with pytest.warns(ClipWarning, match=rf'biased: x .*clip\(formula, data, family="{family}"\)'):
        fit = flip2sss("y ~ x", data, "id", family)
    assert "shrinks the estimates" in text_of(fit)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("left", "family"), [("hit", "binomial"), ("count", "poisson")])
def test_plentiful_events_do_not_warn(trials, left, family):
    assert "biased" not in text_of(flip2sss(f"{left} ~ grp * x", trials, "id", family))


def test_its_refusals_lead_to_the_one_stage_test(trials):
    trials["item"] = np.arange(len(trials)) % 40
    formula, call = "hit ~ x + (1 | id) + (x | item)", r'clip\(formula, data, family="binomial"\)'
    with pytest.raises(ClipError, match=call):
        flip2sss(formula, trials, family="binomial")
    with pytest.warns(ClipWarning, match=call):
        flip2sss(formula, trials, "id", "binomial")
    with pytest.raises(ClipError, match=r'clip.*family="Gamma"'):
        flip2sss("count ~ x", trials, "id", "Gamma")
    with pytest.warns(ClipWarning, match="6 of the 24 clusters.*" + call):
        flip2sss(
            "hit ~ x", trials.assign(x=trials["x"].where(trials["id"] > 6, 1)), "id", "binomial"
        )


def test_a_predictor_far_from_zero_is_not_taken_for_the_intercept(data):
    near, far = (flip2sss(f"y3 ~ I(x + {shift})", data, "id").tidy() for shift in (0, 1e8))
    np.testing.assert_allclose(
        far.iloc[1, 2:5].astype(float), near.iloc[1, 2:5].astype(float), 1e-5
    )
