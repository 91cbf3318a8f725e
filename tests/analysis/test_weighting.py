"""Where the random part does more than buy power, and where many factors are crossed."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipWarning, clip
from clipformula.fitting import score_choice

from support import assert_same, text_of


@pytest.fixture
def crossed():
    rng, (s, i) = np.random.default_rng(0), np.divmod(np.arange(400), 20)
    noise = rng.normal(size=400) + rng.normal(size=20)[s] + rng.normal(size=20)[i]
    return pd.DataFrame({"s": s, "i": i, "x": i % 2, "noise": noise, "k": rng.integers(0, 9, 400)})


def test_an_interval_does_not_widen_with_the_effect(crossed):
    small, large = (
        clip(f"I(noise + {effect} * x) ~ x + (1 | s) + (1 | i)", crossed, "s", test="x")
        for effect in (0.5, 100)
    )
    limits = [fit.confint()[["lower", "upper"]].to_numpy() for fit in (small, large)]
    np.testing.assert_allclose(limits[1] - limits[0], 99.5, 1e-6)
    assert "lost power" in text_of(large) and "lost power" not in text_of(small)


def test_the_two_factors_with_most_levels_are_flipped(crossed):
    formula = "noise ~ x + (1 | k) + (1 | s) + (1 | i)"
    fit = clip(formula, crossed)
    assert_same(fit, clip(formula, crossed, ["s", "i"]))
    assert "i and s are, having most levels" in text_of(fit)
    with pytest.warns(ClipWarning, match=r'constant within k.*cluster=\["i", "k"\]'):
        clip(formula, crossed.assign(x=crossed["k"] % 2))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_note_says_when_the_bars_move_the_estimate(crossed, family):
    rng = np.random.default_rng(1)
    between, within = rng.normal(size=20)[crossed["s"]], rng.normal(size=400)
    for contextual in (1, 0):
        mean = 0.3 * within + (0.3 - contextual) * between + rng.normal(0, 0.3, 20)[crossed["s"]]
        y = rng.poisson(np.exp(1 + mean)) if family == "poisson" else mean + rng.normal(size=400)
        data = crossed.assign(y=y, x=between + within)
        fit, plain = (clip(f"y ~ x + ({bar} | s)", data, family=family) for bar in (1, 0))
        both = "x ({:.3g} against {:.3g})".format(*(f.tidy()["estimate"][1] for f in (fit, plain)))
        assert (both in text_of(fit)) == bool(contextual)


def test_auto_judges_the_leak_on_the_rows_that_outcomes_have():
    rng, x = np.random.default_rng(0), np.arange(400) % 2
    y, data = rng.normal(size=(400, 100)), {"id": np.arange(400) // 20, "x": x}
    assert "standardized score" in text_of(clip("~ x", data, "id", outcomes=y, test="x"))
    y[(rng.random(y.shape) < 0.8) & (x[:, None] == 1)] = np.nan
    assert "; sandwich score" in text_of(clip("~ x", data, "id", outcomes=y, test="x"))


def test_another_score_is_advised_only_where_it_could_help():
    rng, g = np.random.default_rng(0), np.arange(40) < 4
    data = {"id": range(40), "g": g, "y": rng.normal(size=40)}
    assert 'score="sandwich"' in text_of(clip("y ~ g", data, "id"))
    strong = clip("I(y + 9 * g) ~ g", data, "id", alternative="greater", test="g")
    assert "very few" in text_of(strong) and 'score="sandwich"' not in text_of(strong)


def test_notes_on_the_random_part_are_rare_when_it_is_right():
    rng, s, texts = np.random.default_rng(0), np.arange(240) // 8, []
    for _ in range(200):
        x = rng.normal(size=30)[s] + rng.normal(size=240)
        rows = {"s": s, "x": x, "y": 2 * rng.normal(size=30)[s] + rng.normal(size=240)}
        texts.append(text_of(clip("y ~ x + (1 | s)", rows, test="x", n_flips=20)))
    assert 3 <= sum("also weights the estimate" in text for text in texts) <= 22  # 5% is meant
    assert sum("probably lacks" in text for text in texts) <= 3


def test_the_leak_of_a_factor_hardly_moves_with_one_missing_value(monkeypatch):
    rng, shares, measure = np.random.default_rng(0), [], score_choice.leak_share
    monkeypatch.setattr(
        score_choice, "leak_share", lambda *given: shares.append(measure(*given)) or shares[-1]
    )
    rows = {"id": np.arange(400) // 20, "f": rng.choice(list("abcd"), 400)}
    complete = rng.normal(size=(400, 60))

    def leak_of_the_term(y):
        clip("~ f", rows, "id", outcomes=y, n_flips=20).anova()
        return shares.pop()

    whole, holed = map(leak_of_the_term, (complete, np.where(np.eye(400, 60), np.nan, complete)))
    assert holed == pytest.approx(whole, rel=0.05)
