"""Which factors are flipped, and the test that flips two."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip

from support import assert_same, brute_step_down, columns, random_flips, text_of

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


def test_two_of_three_crossed_factors_can_be_chosen(data):
    assert clip(FORMULA + " + (1 | room)", data, ["room", "id"]).clusters == {"id": 12, "room": 3}
    assert clip(
        FORMULA + " + (1 | room)",
        data,
    ).clusters == {"id": 12, "item": 7}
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


def nearly_nested(moved, n_outcomes=1, seed=0):
    """60 classes in 12 schools, with a share of the pupils moved to another school."""
    rng = np.random.default_rng(seed)
    room = np.repeat(np.arange(60), 20)
    school = np.where(rng.random(1200) < moved, rng.integers(0, 12, 1200), room % 12)
    x = rng.integers(0, 2, 1200)
    rooms, schools = (rng.normal(size=(n, n_outcomes)) for n in (60, 12))
    y = 0.3 * rooms[room] + 0.3 * schools[school] + rng.normal(size=(1200, n_outcomes))
    return pd.DataFrame({"room": room, "school": school, "x": x, "odd": school % 2}), y


@pytest.mark.parametrize("working", ["auto", "independence"])
@pytest.mark.parametrize("term", ["x", "odd"])
def test_a_crossing_tends_to_the_test_of_the_outer_factor(working, term):
    data, y = nearly_nested(0)
    data.loc[0, "school"] = 5
    flips = {"room": random_flips(60), "school": random_flips(12, seed=2)}
    formula, options = f"~ {term} + (1 | room) + (1 | school)", {"outcomes": y, "working": working}
    both = clip(formula, data, flips=flips, **options)
    outer = clip(formula, data, "school", flips=flips["school"], score="sandwich", **options)
    assert both.clusters == {"room": 60, "school": 12}
    assert "partly nested" in text_of(both)
    np.testing.assert_allclose(both.null_distribution(), outer.null_distribution(), atol=0.2)
    np.testing.assert_allclose(
        both.to_array(term, "std_error"), outer.to_array(term, "std_error"), 0.06
    )


def test_a_partly_nested_crossing_keeps_its_power():
    data, y = nearly_nested(0.12, 60)
    y += 0.2 * data[["x"]].to_numpy()
    both, outer = (
        clip("~ x + (1 | room) + (1 | school)", data, cluster, outcomes=y, test="x", n_flips=200)
        for cluster in (None, "school")
    )
    found = [np.mean(fit.to_array("x", "p_value") <= 0.05) for fit in (both, outer)]
    assert found[0] >= 0.85 * found[1] > 0.5


def test_a_factor_above_the_subjects_does_not_inflate_the_error():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(60 * 20), 20)
    y = rng.normal(size=60)[subject] + rng.normal(size=20)[item] + rng.normal(size=1200)
    data = {"subject": subject, "item": item, "lab": subject % 6, "x": item % 2, "y": y}
    without, with_labs = (
        clip(f"y ~ x + (1 | subject) + (1 | item){lab}", data, test="x").tidy()["std_error"].item()
        for lab in ("", " + (1 | lab)")
    )
    assert with_labs == pytest.approx(without, rel=0.05)


def test_the_two_way_sandwich_by_its_definition(data):
    """Follows docs/method.md, refitting each factor's flipped contributions by itself."""
    flips = {"id": random_flips(12, 50), "item": random_flips(7, 50, seed=2)}
    q = np.linalg.qr(columns(data, "z", "x"))[0]
    q *= np.sign(q[:, -1] @ data["x"])
    y, b = data["y2"].to_numpy(), q[:, -1]
    score, residual = b @ y, y - q @ (q.T @ y)
    cell = data.groupby(["id", "item"]).ngroup()
    *levels, cells = (pd.get_dummies(g).to_numpy(float).T for g in (data["id"], data["item"], cell))
    overlaps = [own @ (b[:, None] * q) for own in (*levels, cells)]
    pulls = [own @ (residual[:, None] * q) for own in (*levels, cells)]
    losses = np.array([np.sum(a**2) for a in overlaps])
    *variances, in_cells = [np.sum(p[:, -1] ** 2) for p in pulls] / (1 - losses)
    noise = 0
    for order in (levels, levels[::-1]):
        rest = residual
        for own in order:
            design = np.hstack([own.T * column[:, None] for column in q.T])
            rest = rest - design @ np.linalg.lstsq(design, rest, rcond=None)[0]
        noise += np.sum((cells @ (b * rest)) ** 2) / 2
    table = levels[0] * b**2 @ levels[1].T
    margins = table.sum(axis=1), table.sum(axis=0)
    apart = np.sum((table - np.outer(*margins)) ** 2)
    nested = np.array([apart / (apart + m @ m - np.sum(table**2)) for m in margins])
    uneven = max(apart / np.sum(table**2), *nested)
    floors = (1 - nested) * variances + nested * variances[::-1]
    variance = max(sum(variances) - (1 - uneven) * noise - uneven * in_cells, *floors)
    shares = (1 - nested) * variances * np.sqrt(losses[:2])
    shares /= shares.sum()
    margin = 1 + 3 * shares.prod() * losses[:2].sum()
    total, spread = 0, 0
    for signs, pull, a, own, w in zip(
        flips.values(), pulls, overlaps, variances, shares, strict=False
    ):
        at_null = pull * np.sqrt(margin * w * variance / own) + a * w * score
        refit = signs @ at_null
        total += refit[:, -1]
        spread += np.sum((signs * at_null[:, -1] - refit @ a.T) ** 2, axis=1)
    expected = total / np.sqrt(spread + max(m @ m for m in margins) * total**2)
    fit = clip("y2 ~ z + x", data, ["id", "item"], flips=flips, score="sandwich")
    np.testing.assert_allclose(fit.null_distribution("x")[:, 0], expected, atol=1e-8)
    unit = np.linalg.norm(np.linalg.pinv(columns(data, "z", "x"))[-1])
    assert fit.to_array("x", "std_error").item() == pytest.approx(np.sqrt(variance) * unit)
