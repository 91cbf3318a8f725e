"""Follow-up calls on results other than fits. Figures are those of emmeans 1.8.4, car and nlme."""

import datetime
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from clipformula import ClipError, ClipWarning, clip, load_dataset

import dense
from support import NUMBERS, assert_same, columns, random_flips, text_of

ORTHODONT, SLEEP = load_dataset("orthodont"), load_dataset("sleepstudy")


def run(formula, data=ORTHODONT, **options):
    return clip(formula, data, **{"n_flips": 200} | options)


def estimates(result):
    return result.tidy()["estimate"].tolist()


def near(*values):
    return pytest.approx(list(values), abs=1e-3, rel=1e-4)


@pytest.fixture(scope="module")
def m():
    return run("distance ~ age * Sex + (1 | Subject)")


@pytest.fixture(scope="module")
def cells():
    return run("distance ~ factor(age) * Sex + (1 | Subject)")


def test_pairs_are_one_family(cells):
    pairs = cells.emmeans("age").pairs()
    raw = pairs.tidy()["p_value"]
    for adjusted in (pairs.adjust("bonferroni"), cells.emmeans("age").pairs(adjust="bonferroni")):
        np.testing.assert_allclose(adjusted.tidy()["p_adjusted"], np.minimum(6 * raw, 1))
        assert "Bonferroni across all terms" in text_of(adjusted)
    np.testing.assert_allclose(pairs.adjust("sidak").tidy()["p_adjusted"], 1 - (1 - raw) ** 6)
    np.testing.assert_allclose(pairs.adjust("holm", by="term").tidy()["p_adjusted"], raw)
    assert_same(pairs.adjust("none").adjust(), pairs)
    assert_same(pairs.adjust("tukey"), pairs)
    assert "In place of the tukey adjustment" in text_of(pairs.adjust("tukey"))
    assert (pairs.confint(simultaneous=True)["upper"] > pairs.confint()["upper"]).all()


def test_a_chain_works_on_its_own_terms(m):
    ages = run("distance ~ factor(age) + (1 | Subject)").emmeans("age")
    for given in (
        [-1, 0, 0, 1],
        [[-1, 0, 0, 1]],
        "age14 - age8",
        "14 - 8",
        "`14` - `8`",
        {14: 1, 8: -1},
    ):
        assert estimates(ages.contrast(given)) == near(3.907)
    assert ages.contrast([-1, 0, 0, 1]).tidy()["term"].item() == "age14 - age8"
    assert_same(ages.contrast("age14 - age8 = 3"), ages.contrast("14 - 8", null=3))
    slopes = m.emtrends("Sex", "age")
    assert estimates(slopes.contrast(pairwise="Sex")) == near(-0.305)
    assert estimates(m.emmeans("Sex", at={"age": 14}).contrast(pairwise="Sex")) == near(-3.236)
    assert estimates(slopes.emmeans("1")) == near(0.632)
    assert list(slopes.vcov()) == ["Female", "Male"]


def test_names_of_coefficients_keep_their_meaning(m, data):
    result = m.emmeans("Sex").contrast("age + age:SexMale")
    assert_same(result, m.contrast("age + age:SexMale"))
    assert "of the fit's coefficients, not of the means" in text_of(result)
    fit = run("y2 ~ x + z + h + (0 | id)", data.assign(h=np.where(data["f"] == "a", "x", "z")))
    with pytest.warns(ClipWarning, match="same names"):
        assert_same(fit.emmeans("h").contrast("x - z"), fit.contrast("x - z"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda means: means.emmeans("age"), "start from the fit"),
        (lambda means: means.contrast(pairwise="age"), "start from the fit"),
        (lambda means: means.emmeans("Sex", at={"age": 8}), "on the fit"),
        (lambda means: means.emtrends("Sex", "age"), "on the fit"),
        (lambda means: means.predict(), "tidy"),
        (lambda means: means.anova(type=2), "one fit"),
        (lambda means: means.anova(". ~ age"), "compares fits"),
        (lambda means: means.contrast([1, 0, 0, -1]), "2 weights"),
        (lambda means: means.contrast("Male - Mail"), "Mail"),
        (lambda means: means.contrast("poly", interaction="polly"), "polly"),
        (lambda means: means.pairs().pairs(), "no contrasts"),
        (lambda means: means.pairs("Sex"), "True or False"),
        (
            lambda means: means.contrast(["Male - Female = 1", "2 * Male - 2 * Female"]).anova(),
            "contradict",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(m, call, message):
    with pytest.raises(ClipError, match=message):
        call(m.emmeans("Sex"))


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.fitted(),
        lambda r: r.residuals(),
        lambda r: r.predict(ORTHODONT),
        lambda r: r.emmeans("Sex").tidy(),
    ],
)
def test_what_only_the_fit_has_is_said_to_be_its(m, call):
    with pytest.warns(ClipWarning, match="These are the fit's"):
        assert call(m.contrast("age")).equals(call(m))


def test_each_variable_in_turn_and_both_results_at_once(cells):
    means = cells.emmeans("Sex * age")
    each, parts = (
        means.pairs(simple="each").tidy(),
        [means.pairs(simple=n).tidy() for n in ("Sex", "age")],
    )
    assert_same(each, pd.concat(parts), NUMBERS[:4])
    assert list(each["term"][[0, 4]]) == ["Female - Male | age = 8", "8 - 10 | Sex = Female"]
    both = cells.emmeans("list(pairwise ~ age | Sex)", adjust="holm")
    assert_same(both.contrasts, cells.emmeans("age | Sex").pairs().adjust("holm"))
    assert all(
        part in repr(both) for part in ("Marginal means:", "Differences:", "age8 - age10 | Sex")
    )
    assert_same(
        means.contrast(interaction={"age": {"ends": [-1, 0, 0, 1]}, "Sex": "revpairwise"}),
        cells.contrast("factor(age)14:SexMale"),
    )


def test_the_pairs_together_are_the_terms_test(cells):
    assert_same(
        cells.emmeans("age").pairs().anova(),
        cells.anova(balanced=True).iloc[:1],
        ["df", *NUMBERS[2:]],
    )
    assert list(cells.emmeans("age | Sex").pairs().anova()["Sex"]) == ["Female", "Male"]


def test_balanced_terms_ignore_the_coding_and_weigh_nested_levels_equally(data):
    data = data.assign(kind=data["g"] + data["f"]).query("kind != 'uc'")
    fits = [
        run("y2 ~ g / kind + x + (1 | id)", data, contrasts={"g": c}) for c in ("treatment", "SAS")
    ]
    for fit in fits:
        assert_same(
            fit.anova(balanced=True).iloc[:1], fits[0].emmeans("g").pairs().anova(), NUMBERS[2:]
        )
    assert_same(fit.emmeans("kind").emmeans("1"), fit.emmeans("1"))


def test_type_two_is_in_the_fitted_models_metric():
    rng, rows = np.random.default_rng(0), np.arange(30 * 8)
    data = {
        "id": rows // 8,
        "a": np.where(rows % 2, "a1", "a2"),
        "b": np.where(rows % 4 < 2, "b1", "b2"),
    }
    counts = rng.poisson(np.array([0.5, 2, 30, 28.5])[rows % 4, None], (len(rows), 40))
    for bars in ("(0 | id)", "(1 | id)"):
        table = run(f"~ a * b + {bars}", data, outcomes=counts, family="poisson").anova(type=2)
        assert (table.query("term == 'a'")["p_value"] <= 0.05).sum() <= 4


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (2, {"weights": "w"}),
        *itertools.product([1, 2], [{"family": "poisson"}, {"working": "diagonal"}]),
    ],
)
def test_each_outcome_has_its_own_metric(data, kind, options):
    y = np.random.default_rng(0).poisson(np.exp(data[["y1", "y2", "y3"]] / 3)).astype(float)
    y[((data["f"] == "c") & (data["g"] == "u")).to_numpy(), 1] = (
        np.nan
    )  # a cell of its own is empty
    options = options | {"score": "sandwich"}
    together = run("~ f * g + (1 | id)", data, outcomes=y, **options).anova(type=kind)
    alone = [
        run("~ f * g + (1 | id)", data, outcomes=own, **options).anova(type=kind) for own in y.T
    ]
    assert_same(together, pd.concat(alone), ["df", "statistic"], 1e-4)


@pytest.mark.parametrize(
    ("outcome", "back"),
    [
        ("log(distance)", np.exp),
        ("log10(distance)", lambda v: 10**v),
        ("log(distance, base = 3)", lambda v: 3**v),
        ("100 * log(distance)", lambda v: np.exp(v / 100)),
        ("I(3 - log2(distance - 10) / 2)", lambda v: 10 + 2 ** (6 - 2 * v)),
        ("-sqrt(distance)", np.square),
        ("log1p(distance)", np.expm1),
        ("exp(distance / 10)", np.log),
        ("atanh(distance / 40)", np.tanh),
        ("qlogis(distance / 40)", lambda v: 1 / (1 + np.exp(-v))),
        ("asin(sqrt(distance / 40))", lambda v: np.sin(v) ** 2),
        (
            "scale(distance)[, 1]",
            lambda v: ORTHODONT["distance"].mean() + v * ORTHODONT["distance"].std(),
        ),
        ("I(distance - age)", lambda v: v),
    ],
)
def test_the_response_scale_undoes_a_transformation(outcome, back):
    fit = run(f"cbind(age, {outcome}) ~ Sex + (1 | Subject)")
    linear, response = (
        own.tidy().merge(own.confint())[2:]
        for own in (fit.emmeans("Sex", type=t) for t in ("link", "response"))
    )
    np.testing.assert_allclose(response["estimate"], back(linear["estimate"]))
    slope = (back(linear["estimate"] + 1e-6) - back(linear["estimate"] - 1e-6)) / 2e-6
    np.testing.assert_allclose(response["std_error"], linear["std_error"] * abs(slope), 1e-5)
    np.testing.assert_allclose(
        response[["lower", "upper"]], np.sort(back(linear[["lower", "upper"]]))
    )


def test_ratios_are_named_so_and_have_the_outcomes_base():
    fit = run("log10(distance) ~ Sex + (1 | Subject)")
    means = fit.emmeans("Sex", type="response")
    assert estimates(means)[0] == pytest.approx(22.52, abs=0.01)
    assert_same(fit.emmeans("Sex").tidy(exponentiate=True), means)
    assert_same(fit.emmeans("Sex").pairs().tidy(exponentiate=True), means.pairs())
    assert means.pairs().tidy()["term"].item() == "Female - Male"
    assert "Ratios: Estimate" in text_of(means.pairs()) and "Female / Male" in text_of(
        means.pairs()
    )
    assert "Null value: 1." in text_of(means.pairs())
    np.testing.assert_allclose(np.diag(means.vcov()), means.tidy()["std_error"] ** 2)
    falling = (
        run("-log10(distance) ~ Sex + (1 | Subject)").emmeans("Sex").confint(exponentiate=True)
    )
    assert_same(falling, means.confint(), ["lower", "upper"])
    with pytest.warns(ClipWarning, match="no ratio"):
        run("sqrt(distance) ~ Sex + (1 | Subject)").tidy(exponentiate=True)
    twice = run("log(distance) ~ Sex + (0 | Subject)", family="gaussian(log)")
    logs = np.log(ORTHODONT["distance"]).groupby(ORTHODONT["Sex"]).mean()
    assert estimates(twice.emmeans("Sex", type="response")) == near(*np.exp(logs))


def test_each_level_of_long_data_is_scaled_back_by_its_own():
    fit = run("scale(distance) ~ 1 + (0 | Subject)", outcomes_by="age")
    assert estimates(fit.emmeans("1", type="response")) == near(
        *ORTHODONT.groupby("age")["distance"].mean()
    )


@pytest.mark.parametrize(
    "outcome", ["I(1 / distance)", "I(distance^2)", "rank(distance)", "log(distance) * age"]
)
def test_other_transformations_are_refused(outcome):
    with pytest.raises(ClipError, match="cannot undo"):
        run(f"{outcome} ~ Sex + (1 | Subject)").emmeans("Sex", type="response")


def test_means_are_estimated_and_not_starred(m):
    text = text_of(m.emmeans("Sex"))
    assert "95% lower" in text and "*" not in text.partition("Marginal")[2] and "Pr(" not in text
    data = ORTHODONT[ORTHODONT.index % 5 > 0]
    here, far = (
        run(f"I(distance + {shift}) ~ age + Sex + (1 | Subject)", data).emmeans("Sex").confint()
        for shift in (0, 1e4)
    )
    assert_same(here, far[["lower", "upper"]] - 1e4, ["lower", "upper"], 1e-5)


@pytest.mark.parametrize("family", ["Gamma(log)", "negative.binomial", "Gamma", "poisson(sqrt)"])
def test_an_interval_needs_no_fit_of_a_mean_of_zero(family):
    data = SLEEP.assign(y=(SLEEP["Reaction"] ** 2).round(), late=SLEEP["Days"] > 4)
    with warnings.catch_warnings(action="error", category=ClipWarning):
        means = run("y ~ late + (0 | Subject)", data, family=family, test="late").emmeans(
            "late", type="response"
        )
    table = means.tidy().merge(means.confint())
    for side, sign in (("lower", -1), ("upper", 1)):
        assert (sign * (table[side] - table["estimate"]) / table["std_error"]).between(1.5, 3).all()


def test_what_the_model_fixes_is_zero():
    with pytest.warns(ClipWarning, match="no term for these"):
        pairs = run("distance ~ age + Sex + (1 | Subject)").emtrends("Sex", "age").pairs()
    assert estimates(pairs) == [0] and pairs.tidy()["p_value"].isna().all()


@pytest.mark.parametrize(
    "bins", ["cut(age, c(7, 9, 11, 15))", "factor(age > 9)", "factor(round(age / 5))"]
)
def test_bins_count_as_a_column(bins):
    ages = {"c": [8, 10, 12, 12], "f": [8, 10, 10, 10] if ">" in bins else [8, 8, 8, 14]}[bins[0]]
    data = ORTHODONT.assign(b=ORTHODONT["age"].map(dict(zip([8, 10, 12, 14], ages, strict=True))))
    fit, column = (
        run(f"distance ~ Sex * {own} + (1 | Subject)", data) for own in (bins, "factor(b)")
    )
    assert_same(fit.emmeans("Sex"), column.emmeans("Sex"))
    assert_same(fit.emmeans("age | Sex"), column.emmeans("b | Sex"))
    assert_same(fit.emmeans("Sex", at={"age": 14}), column.emmeans("Sex", at={"b": ages[-1]}))


DAYS = pd.Timestamp("2020-03-25") + pd.to_timedelta(SLEEP["Days"], "D")  # clocks change on the 29th
CLOCKS = {"dates": DAYS.dt.date, "naive": DAYS, "zoned": DAYS.dt.tz_localize("Europe/Rome")}


@pytest.mark.parametrize("term", ["when", "factor(when)"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_the_same_day_has_the_same_prediction(clock, term):
    fit = run(f"Reaction ~ {term} + (0 | Subject)", SLEEP.assign(when=CLOCKS[clock]))
    forms = [own.iloc[7] for own in CLOCKS.values()] + [np.datetime64("2020-04-01"), "2020-04-01"]
    for day in forms:
        assert fit.predict(pd.DataFrame({"when": [day]})).item() == pytest.approx(fit.fitted()[7])
        assert estimates(fit.emmeans("when", at={"when": day})) == near(fit.fitted()[7])
    with pytest.raises(ClipError, match="held numbers"):
        run("Reaction ~ Days + (0 | Subject)", SLEEP).predict({"Days": [datetime.date(2020, 1, 1)]})


def test_rows_that_are_left_out_are_not_checked():
    formula, later = "Reaction ~ Days + (1 | Subject)", SLEEP.query("Days > 0")
    assert_same(
        run(formula, SLEEP, subset="Days > 0", weights="1 / Days"),
        run(formula, later, weights="1 / Days"),
    )
    with pytest.raises(ClipError, match="infinite in row 0"):
        run(formula, SLEEP, weights="1 / Days")
    slow = np.where(SLEEP["Days"] == 0, "?", np.where(SLEEP["Reaction"] > 300, "slow", "fast"))
    data = SLEEP.assign(slow=slow, s=np.where(SLEEP["Days"] == 0, -1, slow == "slow"))
    expected = run("s ~ Days + (0 | Subject)", data.query("Days > 0"), family="binomial")
    for outcome in ("slow", "cbind(s, 1 - s)"):
        assert_same(
            run(f"{outcome} ~ Days + (0 | Subject)", data, subset="Days > 0", family="binomial"),
            expected,
        )


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("lme(Reaction ~ scale(Days), d, ~ 1 | Subject, subset = Days > 4)", (325.4, 15.52)),
        ("lmer(Reaction ~ scale(Days) + (1 | Subject), subset(d, Days > 4))", (325.4, 15.52)),
        ("lmer(Reaction ~ scale(Days) + (1 | Subject), d, subset = Days > 4)", (298.1, 31.43)),
    ],
)
def test_some_calls_subset_first(call, expected):
    fit = run(call, SLEEP)
    assert estimates(fit) == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(fit.predict(SLEEP[5:10]), fit.fitted()[5:10])


def test_mixed_recodes_only_columns_of_labels():
    data = SLEEP.assign(late=SLEEP["Days"] > 4, half=np.where(SLEEP["Days"] > 4, "b", "a"))
    terms = {
        "late": 53.8,
        "factor(Days > 4)": 53.8,
        "factor(half)": 53.8,
        "half": -26.9,
        "as.factor(half)": -26.9,
    }
    for term, expected in terms.items():
        fit = run(f"mixed(Reaction ~ {term} + (1 | Subject), d)", data)
        assert estimates(fit)[1] == pytest.approx(expected, abs=0.05)


def test_a_diagonal_bar_has_no_correlations(data):
    fit = run("lme(y2 ~ f, d, list(id = pdDiag(~ 0 + f)))", data)
    assert list(fit.working_model().varcorr["var1"][:3]) == ["fa", "fb", "fc"]
    own = data.assign(**pd.get_dummies(data["f"], dtype=float))
    assert_same(fit, run("y2 ~ f + (0 + a + b + c || id)", own))
    own = own.assign(ax=own["a"] * own["x"], bx=own["b"] * own["x"], cx=own["c"] * own["x"])
    assert_same(
        run("y2 ~ x + diag(f:x | id)", data),
        run("y2 ~ x + (ax + bx + cx || id)", own),
        tolerance=1e-4,
    )
    with pytest.raises(ClipError, match="takes one bar"):
        run("y2 ~ diag(x) + (1 | id)", data)


def test_a_pasted_pair_is_one_outcome_even_with_single_trials(data):
    data = data.assign(n=(data.index % 7 > 0) * 1).assign(s=lambda d: d["n"] * (d["y2"] > 0))
    expected = run("s ~ x + (0 | id)", data.query("n > 0"), family="binomial")
    assert_same(
        run("glmer(cbind(s, miss) ~ x + (0 | id), d, binomial)", data.eval("miss = n - s")),
        expected,
    )
    assert_same(run("cbind(s, n - s) ~ x + (0 | id)", data, family="binomial"), expected)


def test_predictions_refuse_by_name(m):
    with pytest.raises(ClipError, match='type="response"'):
        m.predict(ORTHODONT, "response")
    assert m.predict(ORTHODONT[:0]).empty
    fit = run("distance ~ Sex + (0 | Subject)", offset=ORTHODONT["age"])
    with pytest.raises(ClipError, match="offset= was an array"):
        fit.predict(ORTHODONT)
    np.testing.assert_allclose(
        fit.predict(ORTHODONT.assign(**{"(offset)": ORTHODONT["age"]})), fit.fitted()
    )


def test_a_variable_named_contrast_keeps_its_column():
    fit = run(
        "distance ~ factor(age) * contrast + (1 | Subject)",
        ORTHODONT.rename(columns={"Sex": "contrast"}),
    )
    table = fit.emmeans("age | contrast").pairs().tidy()
    assert list(table.iloc[0][["contrast1", "contrast"]]) == ["8 - 10", "Female"]


def test_slopes_along_a_function_and_effects_of_an_interaction(data):
    fit = run("distance ~ Sex * log(age) + (1 | Subject)")
    assert estimates(fit.emtrends("Sex", "log(age)"))[0] == pytest.approx(estimates(fit)[2])
    fit = run("y2 ~ interaction(f, g) + (0 | id)", data)
    heights = np.concatenate([line.get_ydata() for line in fit.plot("effects").lines])
    np.testing.assert_allclose(heights, data.groupby(["g", "f"])["y2"].mean())
    pyplot.close("all")
    without = run("y2 ~ interaction(f, g) + (0 | id)", data.query("f != 'a' or g != 'v'"))
    assert without.emmeans("f").tidy()["estimate"].isna().tolist() == [True, False, False]


def test_a_smaller_formula_names_its_typo_and_keeps_an_offset_argument():
    fit = run("Reaction ~ Days + I(Days^2) + (1 | Subject)", SLEEP, offset="sqrt(Days)")
    with pytest.raises(ClipError, match=r"'Dyas' \(did you mean 'Days'"):
        fit.anova(". ~ . - Dyas")
    assert_same(fit.anova(". ~ Days"), fit.anova().iloc[1:], NUMBERS[2:])


@pytest.mark.parametrize("score", ["standardized", "sandwich"])
@pytest.mark.parametrize(
    "bars", ["(0 | id) + (0 | item)", "(1 | id) + (1 | item)", "(x | id) + (1 | item)"]
)
def test_two_flipped_factors_against_the_dense_reference(data, bars, score):
    flips = {"id": random_flips(12, 50), "item": random_flips(7, 50, seed=2)}
    x = columns(data.assign(b=data["f"] == "b", c=data["f"] == "c"), "x", "b", "c")
    flipped = [data[name].to_numpy() for name in flips]
    effects = list(zip(flipped, (x[:, : 1 + ("x" in bars)], x[:, :1]), strict=True)) * (
        "0" not in bars
    )
    model = dense.Model(data["y2"].to_numpy(), x, flipped, effects)
    fit = clip(f"y2 ~ x + f + {bars}", data, flips=flips, score=score)

    def test(rows, under):
        return dense.Test(dense.fit(model, under), rows, list(flips.values()), score)

    values, table = test(np.eye(4)[2:], np.eye(4)[2:]).values(0), fit.anova().iloc[1]
    assert table["statistic"] == pytest.approx(values[0], rel=1e-4)
    assert table["p_value"] == np.mean(values >= values[0])
    errors = np.sqrt([test(row[None], None).variance.item() for row in np.eye(4)])
    full = dense.fit(model)
    summed = sum(
        dense.Fit(full.y, full.x, [own], full.effects).sandwich() * (1 - 1 / len(set(own)))
        for own in flipped
    )
    scale = errors / np.sqrt(np.diag(summed))
    np.testing.assert_allclose(fit.vcov(), summed * np.outer(scale, scale), 1e-3, 1e-6)


def test_fitted_means_and_residuals_of_a_negative_binomial(data):
    data = data.assign(y=np.random.default_rng(0).poisson(np.exp(1 + data["y2"] / 2)))
    fit = run("y ~ f + (0 | id)", data, family="negative.binomial(2)")
    mean = data.groupby("f")["y"].transform("mean")
    np.testing.assert_allclose(fit.fitted(), mean)
    np.testing.assert_allclose(
        fit.residuals(type="pearson"), (data["y"] - mean) / np.sqrt(mean + mean**2 / 2), atol=1e-7
    )


def test_either_factor_may_stand_in_for_a_mean_that_is_left_out():
    from against_r.analyses import draw

    data = draw(763).data.dropna(subset="pos")
    fit = run("log(pos + 1) ~ 0 + two + ns(z, 2) + (1 | id) + (1 | item)", data)
    assert fit.working_model().varcorr["vcov"][1] < 1e-8  # as in lme4; a poorer minimum has 1.1
