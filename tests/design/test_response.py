"""What each family allows of an outcome, and the forms of a binomial one."""

import numpy as np
import pytest

from clipformula import ClipError, ClipWarning, clip

from support import NUMBERS, assert_same, read


@pytest.fixture
def trials():
    return read("data/two_stage.csv").assign(high=lambda d: d["x"] > 0)


def test_the_forms_of_a_binomial_outcome(trials):
    def run(left, data=trials, **options):
        return clip(
            f"{left} ~ grp * high", data, "id", family="binomial", score="sandwich", **options
        )

    expected = run("hit")
    counts = trials.groupby(["id", "grp", "high"])["hit"].agg(k="sum", n="size").reset_index()
    counts.loc[len(counts)] = [1, "A", True, 0, 0]
    assert_same(run("cbind(k, n - k)", counts), expected)
    assert_same(run("k / n", counts, weights="n"), expected)
    for left in ("ifelse(hit, 'yes', 'no')", "hit > 0", "cbind(hit, 1 - hit)"):
        assert_same(run(left), expected)
    assert_same(run("cbind(hit, count > 1)").tidy().iloc[:4], expected, NUMBERS[:4])
    twice = counts.merge(
        counts[["high"]].drop_duplicates().rename(columns={"high": "copy"}), "cross"
    )
    by_copy = run("cbind(k, n - k)", twice, outcomes_by="copy")
    assert_same(by_copy.tidy().iloc[4:], expected, NUMBERS[:4])


@pytest.mark.parametrize(
    ("left", "value", "family", "message"),
    [
        ("count", -1, "poisson", "count is -1 in row 7.*counts"),
        ("count", 0.5, "poisson", "count is 0.5 in row 7.*quasipoisson"),
        ("count", -1, "negative.binomial", "count is -1 in row 7"),
        ("count", np.inf, "quasipoisson", "count is infinite in row 7"),
        ("hit", 1.2, "quasibinomial", "hit is 1.2 in row 7"),
        ("hit", 0.5, "binomial", "hit is 0.5 in row 7.*weights="),
        ("I(count + 1)", -1, "Gamma", r"count \+ 1\) is 0 in row 7.*above 0"),
        ("I(count + 1)", -1, "inverse.gaussian", "is 0 in row 7"),
        ("cbind(count, 50 - count)", 51, "binomial", "50 - count is -1 in row 7"),
        ("ifelse(hit > 1, 'yes ', ifelse(hit, 'yes', 'no'))", 2, "binomial", "'yes '"),
    ],
)
def test_impossible_values_are_named(trials, left, value, family, message):
    trials = trials.astype({"hit": float, "count": float})
    trials.loc[7, ["hit", "count"]], trials.loc[2, "x"] = value, np.nan
    with pytest.raises(ClipError, match=message):
        clip(f"{left} ~ x", trials, "id", family=family)


def test_an_outcome_without_events_is_nan(trials):
    with pytest.warns(ClipWarning, match="constant, so their results are NaN: none"):
        fit = clip("cbind(count, none) ~ x", trials.assign(none=0), "id", family="poisson")
    assert list(fit.tidy()["p_value"].isna()) == [False, False, True, True]
