"""A level in which the outcome is always 0 or 1 leaves the other tests as they are without it."""

import numpy as np
import pytest

from clipformula import ClipWarning, clip

from support import assert_same, make_data, text_of


@pytest.fixture
def data():
    data, rng = make_data(n_clusters=16), np.random.default_rng(0)
    data["count"] = np.where(data["f"] == "c", 0, rng.poisson(np.exp(data["y2"] / 3)))
    data["hit"] = np.where(data["f"] == "c", 1, data["y2"] > 0)
    data["w"] = rng.integers(1, 4, len(data))
    return data


@pytest.mark.parametrize("family", ["poisson", "negative.binomial", "binomial(probit)"])
@pytest.mark.parametrize(
    ("bars", "working"),
    [
        ("(0 | id)", "auto"),
        ("(0 | id)", "diagonal"),
        ("(x | id)", "auto"),
        ("(1 | id/room)", "auto"),
    ],
)
def test_the_other_rows_give_the_answers(data, family, bars, working):
    kept, y = data["f"] != "c", "hit" if "probit" in family else "count"
    options = {"family": family, "working": working, "n_flips": 200, "weights": "w"}
    whole, rest = (clip(f"{y} ~ x + f + {bars}", rows, **options) for rows in (data, data[kept]))
    assert_same(whole.tidy()[:3], rest.tidy(), tolerance=1e-5)
    assert whole.tidy()["estimate"][3] == (np.inf if y == "hit" else -np.inf)
    assert whole.tidy()["p_value"][3] < 0.05
    assert_same(whole.confint(term="x"), rest.confint(term="x"), ["lower", "upper"], 1e-4)
    np.testing.assert_allclose(whole.fitted()[kept], rest.fitted(), 1e-5)
    np.testing.assert_allclose(whole.residuals()[~kept], 0, atol=1e-6)
    assert np.isinf(whole.predict(data[~kept], random=False)).all()


def test_each_outcome_has_its_own_empty_rows(data):
    data["other"] = np.where(data["f"] == "b", 0, 1 + data["room"])
    data["plain"] = data["room"] + (data["x"] > 0)
    options = {"family": "poisson", "score": "sandwich", "n_flips": 200}
    together = clip("cbind(count, other, plain) ~ x + f + (1 | id)", data, **options).tidy()
    for name, rows in together.groupby("outcome"):
        alone = clip(f"{name} ~ x + f + (1 | id)", data, **options)
        assert_same(rows, alone.tidy(), ["estimate", "std_error", "statistic", "p_value"])


def test_what_only_the_empty_rows_could_tell_is_not_tested(data):
    with pytest.warns(ClipWarning, match="always 0.*NaN: .*fc:x"):
        table = clip("count ~ f * x", data, "id", family="poisson").tidy().set_index("term")
    assert table.loc["fc:x"].iloc[1:].isna().all()
    assert table["p_value"].drop("fc:x").notna().all()


def test_complete_separation(data):
    fit = clip("I(x > 0) ~ x + z + (1 | id)", data, family="binomial")
    assert list(fit.tidy()["p_value"].notna()) == [False, True, False]
    np.testing.assert_allclose(fit.fitted(), data["x"] > 0, atol=1e-9)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_few_clusters_with_events_are_named(data, family):
    has_event = (data["f"] != "c") | (data["id"] <= 4)
    y = has_event & ((data["f"] == "c") | (data["y1"] > 0))
    data["y"] = y if family == "poisson" else ~y
    fit = clip("I(1 * y) ~ f + x", data, "id", family=family)
    assert "comparisons: fc in I(1 * y) (4)." in text_of(fit)
    assert "Few clusters" not in text_of(clip("I(1 * (y1 > 0)) ~ f + x", data, "id", family=family))
