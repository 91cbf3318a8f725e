"""Which factors are flipped, and the test that flips two."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip

from support import assert_same, brute_step_down, random_flips, text_of

FORMULA = "cbind(y1..y3) ~ x + z + (1 | id) + (1 | item)"


def test_both_factors_are_flipped_by_default(data):
    fit = clip(FORMULA, data, n_flips=300)
    assert fit.clusters == {"id": 12, "item": 7}
    assert "generalise to new levels of id and of item" in text_of(fit)
    np.testing.assert_allclose(
        fit.to_array("x"), brute_step_down(np.abs(fit.null_distribution("x")))
    )
    assert_same(fit, clip("cbind(y1..y3) ~ x + z + (1 | item) + (1 | id)", data, n_flips=300))


def test_the_two_way_statistic_by_its_definition(data):
    """Follows docs/method.md, with dense least squares."""
    flips = {"id": random_flips(12, 50), "item": random_flips(7, 50, seed=2)}
    y, b = data["y2"].to_numpy(), (data["x"] - data["x"].mean()).to_numpy()
    b, u = b / np.linalg.norm(b), np.full(len(b), len(b) ** -0.5)
    score = b @ y
    residual = y - y.mean() - b * score
    members = [pd.get_dummies(data[name]).to_numpy(float) for name in flips]
    cells = data.groupby(["id", "item"]).ngroup()
    noise = 0
    for order in (members, members[::-1]):
        rest = residual
        for own in order:
            design = np.hstack([own, own * b[:, None]])
            rest = rest - design @ np.linalg.lstsq(design, rest, rcond=None)[0]
        noise += (np.bincount(cells, b * rest) ** 2).sum() / 2
    sums = [(own.T @ (b * residual), own.T @ b**2, own.T @ (b * u)) for own in members]
    losses = [information @ information + leak @ leak for _, information, leak in sums]
    variances = np.array([r @ r / (1 - loss) for (r, _, _), loss in zip(sums, losses, strict=True)])
    shares = variances / variances.sum()
    shrink = max(1 - noise / variances.sum(), *shares) * (1 + 2 * shares.prod() * sum(losses))
    zeta = np.concatenate(
        [
            r * np.sqrt(shrink * (1 - w**2 * loss) / (1 - loss)) + w * info * score
            for (r, info, _), w, loss in zip(sums, shares, losses, strict=True)
        ]
    )
    signs = np.hstack(list(flips.values()))
    leak = np.concatenate([w * own for w, (_, _, own) in zip(shares, sums, strict=True)])
    expected = signs @ zeta / np.sqrt((1 - (signs @ leak) ** 2) * (zeta @ zeta))
    fit = clip("y2 ~ x", data, ["id", "item"], flips=flips)
    np.testing.assert_allclose(fit.null_distribution("x")[:, 0], expected, atol=1e-8)


def test_item_effects_fool_one_way_flips_only():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(400), 20)
    y = (
        rng.normal(size=(400, 400))
        + rng.normal(size=(20, 400))[item]
        + rng.normal(size=(20, 400))[subject]
    )
    trials = {"subject": subject, "item": item, "x": item % 2}

    def size(cluster):
        fit = clip("~ x", trials, cluster, outcomes=y, test="x", n_flips=400)
        return np.mean(fit.tidy()["p_value"] <= 0.05)

    assert size(["subject", "item"]) < 0.08 < 0.3 < size("subject")


@pytest.mark.parametrize("right", ["odd + (1 | id) + (1 | item)", "x + (1 | id) + (x | item)"])
def test_flipping_subjects_alone_warns(data, right):
    with pytest.warns(ClipWarning, match="constant within item, or with a slope"):
        clip(f"y1 ~ {right}", data.assign(odd=data["item"] % 2), "id")


@pytest.mark.filterwarnings("error")
def test_flipping_subjects_alone_says_what_is_fixed(data):
    assert "item is not flipped" in text_of(clip(FORMULA, data, "id"))
    assert clip("y1 ~ x + (1 | id:room)", data, "id").clusters == {"id": 12}


def test_finer_clusters_warn(data):
    with pytest.warns(ClipWarning, match="not valid"):
        assert clip("y1 ~ x + (1 | id/room)", data, "id:room").n_clusters > 12


def test_three_crossed_factors_need_a_choice(data):
    with pytest.raises(ClipError, match="cluster="):
        clip(FORMULA + " + (1 | room)", data)
    assert clip(FORMULA + " + (1 | room)", data, ["item", "id"]).clusters == {"id": 12, "item": 7}
    with pytest.raises(ClipError, match="dict with a matrix for each"):
        clip(FORMULA, data, flips=random_flips(12))


def test_a_crossed_factor_with_few_levels_warns(data):
    with pytest.warns(ClipWarning, match="only 3 levels.*fixed effect"):
        clip("y1 ~ x + (1 | id) + (1 | room)", data)


def test_two_items_cannot_carry_a_condition(data):
    data = data[data["item"] < 2]
    fit = clip("y1 ~ factor(item)", data, ["id", "item"], working="independence")
    assert fit.tidy()["p_value"].isna().all()


def test_a_missing_subject_slope_costs_no_power_between_items():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(400), 20)
    x = item[:, None] % 2 - 0.5
    intercepts, slopes, by_item = rng.normal(size=(3, 20, 60))
    y = intercepts[subject] + (2 + slopes[subject]) * x + by_item[item] + rng.normal(size=(400, 60))
    trials = {"subject": subject, "item": item, "x": x[:, 0]}
    mixed, plain = (
        clip(
            "~ x + (1 | subject) + (1 | item)",
            trials,
            outcomes=y,
            test="x",
            working=working,
            n_flips=400,
        ).tidy()
        for working in ("auto", "independence")
    )
    assert np.mean(mixed["p_value"] <= 0.05) > 0.85
    np.testing.assert_allclose(mixed["std_error"], plain["std_error"], 0.1)
