"""One working covariance for all outcomes."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip
from clipformula.fitting import generalized, null_fits

import dense
from support import assert_same, random_flips, text_of

OUTCOMES = ["y1", "y2", "y3"]


def pooled_effects(data, bars, terms):
    """Average the outcomes' own fits as docs/method.md says, from their printed variances."""
    fit, relative = clip(f"cbind(y1..y3) ~ x + z + {bars}", data, "id", n_flips=2), []
    for outcome in OUTCOMES:
        table = fit.working_model(outcome).varcorr
        own = [table.loc[table["grp"] == group, "vcov"].to_numpy() for group in terms]
        blocks = [v[None] if len(v) == 1 else v[[[0, 2], [2, 1]]] for v in own]
        relative.append([block / table["vcov"].iloc[-1] for block in blocks])
    columns = [np.c_[np.ones(len(data)), data["x"]][:, :width] for width in terms.values()]
    sizes = np.array(
        [sum(np.trace(z @ s @ z.T) for z, s in zip(columns, own, strict=True)) for own in relative]
    )
    weights = np.minimum(1, 3 * np.median(sizes) / sizes) / 3
    return [
        (data[group].to_numpy(), z, np.tensordot(weights, [own[k] for own in relative], 1))
        for k, (group, z) in enumerate(zip(terms, columns, strict=True))
    ]


@pytest.mark.parametrize("score", ["standardized", "sandwich"])
@pytest.mark.parametrize(
    ("bars", "terms", "flipped"),
    [
        ("(x | id)", {"id": 2}, ["id"]),
        ("(1 | id) + (1 | item)", {"id": 1, "item": 1}, ["id"]),
        ("(1 | id) + (1 | item)", {"id": 1, "item": 1}, ["id", "item"]),
        ("(x | id) + (1 | item)", {"id": 2, "item": 1}, ["id", "item"]),
    ],
)
def test_against_dense_matrices(data, bars, terms, flipped, score):
    data["y3"] += 3 * np.sin(data["id"])  # so that its weight is cut
    flips = {name: random_flips(data[name].nunique(), 50) for name in flipped}
    options = {"score": score, "flips": flips if len(flips) > 1 else flips["id"]}
    fit = clip(f"cbind(y1..y3) ~ x + z + {bars}", data, flipped, working="pooled", **options)
    x, effects = np.c_[np.ones(len(data)), data[["x", "z"]]], pooled_effects(data, bars, terms)
    labels = [data[name].to_numpy() for name in flipped]
    for index, outcome in enumerate(OUTCOMES):
        found = dense.Fit(data[outcome].to_numpy(), x, labels, effects)
        test = dense.Test(found, np.eye(3)[[1]], list(flips.values()), score)
        np.testing.assert_allclose(fit.null_distribution("x")[:, index], test.values(0), atol=1e-5)
        assert fit.to_array("x", "estimate")[index] == pytest.approx(test.estimate[0], abs=1e-6)
        errors = np.sqrt(np.diag(fit.vcov(outcome)))
        np.testing.assert_allclose(errors, fit.tidy()["std_error"][3 * index :][:3])
        if len(flipped) == 1:
            np.testing.assert_allclose(fit.vcov(outcome), found.sandwich(), atol=1e-6)


@pytest.mark.parametrize("bars", ["(x | id)", "(1 | id/room)", "(1 | id) + (1 | item)"])
def test_one_generalised_outcome_pools_to_its_own_fit(data, bars):
    formula = f"I(y2 > 0) ~ x + {bars}"
    pooled, own = (clip(formula, data, family="binomial", working=w) for w in ("pooled", "auto"))
    assert_same(pooled, own, ["estimate", "std_error"], 1e-3)
    assert "pooled over the outcomes" in text_of(pooled)


@pytest.mark.parametrize("family", ["gaussian", "Gamma"])
def test_an_outcomes_units_do_not_matter(data, family):
    y = np.exp(data[OUTCOMES].to_numpy() / 8)
    options = {"family": family, "working": "pooled", "test": "x", "n_flips": 100}
    fits = [
        clip("~ x + (x | id)", data, outcomes=y * unit, **options) for unit in (1, [1, 50, 0.01])
    ]
    assert_same(*fits, ["statistic", "p_adjusted"], 1e-4)


def test_no_outcome_has_a_mixed_model_of_its_own(data):
    fit = clip("cbind(y1..y3) ~ x + (1 | id)", data, working="pooled")
    with pytest.raises(ClipError, match="No mixed model"):
        fit.working_model("y1")
    with pytest.warns(ClipWarning, match="population's averages"):
        pd.testing.assert_frame_equal(fit.fitted(), fit.fitted(random=False))


def test_a_long_fit_names_the_option(data, monkeypatch, recwarn):
    monkeypatch.setattr(null_fits, "WORKING_ENTRIES", 1)
    y = np.tile(data[OUTCOMES], 10)
    for wait, working, is_named in ((60, "auto", False), (0, "pooled", False), (0, "auto", True)):
        monkeypatch.setattr(null_fits, "LONG_WAIT", wait)
        clip("~ x + (1 | id)", data, outcomes=y, working=working, n_flips=20)
        assert any('working="pooled"' in str(w.message) for w in recwarn) == is_named


@pytest.mark.parametrize("family", ["binomial", "poisson", "Gamma(log)", "negative.binomial(2)"])
@pytest.mark.parametrize("bars", ["(0 | id)", "(a | id)", "(1 | id) + (1 | item)"])
def test_adding_up_like_rows_changes_nothing(family, bars, monkeypatch):
    rng, n = np.random.default_rng(0), 1500
    data = pd.DataFrame(rng.integers(0, [10, 7, 2, 2], (n, 4)), columns=["id", "item", "a", "t"])
    data["w"] = rng.integers(1, 4, n)
    eta = rng.normal(size=10)[data["id"]] * (1 + data["a"]) + rng.normal(size=7)[data["item"]]
    y = eta + rng.normal(size=n)
    data["y"] = y > 0 if family == "binomial" else np.round(np.exp(y / 4)) + 1

    def run():
        return clip(f"y ~ a + offset(t / 2) + {bars}", data, family=family, weights="w", n_flips=99)

    merged = run()
    assert len(merged._findings.tester.batches[0].units.x) <= 280
    monkeypatch.setattr(generalized, "_alike", lambda *_: None)
    assert_same(merged, run(), tolerance=1e-4)
