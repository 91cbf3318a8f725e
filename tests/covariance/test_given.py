"""Working covariances that are not mixed models: weights, diagonal and V=."""

import numpy as np
import pytest
from scipy import sparse

from clipformula import ClipError, clip
from clipformula.covariance import known

from support import assert_same, columns, dense_statistic, random_flips

FLIPS = random_flips(12, 40)


def blocked(data):
    x, cluster = data["x"].to_numpy(), data["id"].to_numpy()
    return (cluster[:, None] == cluster) * (1 + 0.5 * np.outer(x, x)) + np.diag(data["w"])


def linked(data):
    return blocked(data) + 2 * (data["item"].to_numpy()[:, None] == data["item"].to_numpy())


def blocks(data, v):
    return {label: v[np.ix_(rows, rows)] for label, rows in data.groupby("id").indices.items()}


def check(fit, data, outcome, v, column=0):
    rows = data[[outcome, "z"]].notna().all(axis=1).to_numpy()
    own = data[rows]
    expected = dense_statistic(
        own[outcome], columns(own, "x", "z"), 1, own["id"], FLIPS, v[np.ix_(rows, rows)]
    )
    np.testing.assert_allclose(fit.null_distribution("x")[:, column], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "form"),
    [
        (blocked, lambda d, v: v),
        (blocked, lambda d, v: sparse.coo_matrix(v)),
        (blocked, blocks),
        (linked, lambda d, v: v),
        (lambda d: np.diag(d["w"]), lambda d, v: d["w"]),
        (lambda d: np.diag(d["w"]), lambda d, v: list(d["w"])),
    ],
)
def test_every_form_follows_dropped_rows(data, make, form):
    data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    data.loc[3, "z"], data.loc[8, "y2"] = np.nan, np.nan
    v = make(data)
    fit = clip("cbind(y1, y2) ~ x + z + (1 | id)", data, V=form(data, v), flips=FLIPS)
    check(fit, data, "y1", v)
    check(fit, data, "y2", v, 1)


def test_one_covariance_each(data):
    first, second = blocked(data), linked(data)
    for given in (
        [blocks(data, first), second],
        {"y2": second, "y1": first},
        np.stack([first, second]),
    ):
        fit = clip("cbind(y1, y2) ~ x + z", data, "id", V=given, flips=FLIPS)
        check(fit, data, "y1", first)
        check(fit, data, "y2", second, 1)


def test_long_data_take_their_own_rows_of_v(data):
    long = data.melt(["id", "x", "z"], ["y1", "y2"], "site")
    variances = np.concatenate([data["w"], 1 / data["w"]])
    fit = clip("value ~ x + z", long, "id", V=variances, outcomes_by="site", flips=FLIPS)
    check(fit, data, "y2", np.diag(1 / data["w"]), 1)


def test_a_large_sparse_block_is_never_made_dense(data, monkeypatch):
    monkeypatch.setattr(known, "_LARGEST_DENSE_BLOCK", 10)
    v = sparse.diags_array([0.45, 1, 0.45], offsets=[-1, 0, 1], shape=(len(data),) * 2)
    check(clip("y1 ~ x + z", data, "id", V=v, flips=FLIPS), data, "y1", v.toarray())
    with pytest.raises(ClipError, match="not positive definite"):
        clip("y1 ~ x", data, "id", V=v - 0.2 * sparse.eye_array(len(data)))


@pytest.mark.parametrize(
    ("entry", "value", "message"),
    [((0, 1), 9.0, "symmetric"), ((0, 0), -1.0, "positive definite"), ((0, 0), np.nan, "finite")],
)
def test_a_bad_block_is_named(data, entry, value, message):
    good, bad = blocks(data, blocked(data)), blocks(data, blocked(data))
    bad[7][entry] = value
    with pytest.raises(ClipError, match=f"outcome y2.*block of id '7'.*not {message}"):
        clip("cbind(y1, y2) ~ x", data, "id", V=[good, bad])


def test_wrong_shapes_are_named(data):
    good = blocks(data, blocked(data))
    for given, message in [
        (good | {7: np.eye(2)}, r"outcome y1, block '7', has shape \(2, 2\)"),
        ({k: v for k, v in good.items() if k != 7}, "no block for cluster '7'"),
        (np.eye(5), r"outcome y1 has shape \(5, 5\)"),
        (sparse.eye_array(5), r"outcome y1 has shape \(5, 5\)"),
        ([good] * 3, "3 covariances for 2 outcomes"),
    ]:
        with pytest.raises(ClipError, match=message):
            clip("cbind(y1, y2) ~ x", data, "id", V=given)


def test_weights_are_inverse_variances(data):
    fit = clip("y1 ~ x + z", data, "id", weights="w", flips=FLIPS)
    check(fit, data, "y1", np.diag(1 / data["w"]))
    assert_same(
        fit,
        clip(
            "y1 ~ x + z + (x | id)",
            data,
            weights=1e9 * data["w"],
            working="independence",
            flips=FLIPS,
        ),
    )


def test_diagonal_shrinks_null_variances(data):
    data["y1"] *= data["id"]
    nuisance = columns(data, "z")
    data["square"] = (
        data["y1"] - nuisance @ np.linalg.lstsq(nuisance, data["y1"], rcond=None)[0]
    ) ** 2
    by_cluster = data.groupby("id")["square"]
    variances = (by_cluster.transform("sum") + 5 * by_cluster.mean().median()) / (
        by_cluster.transform("size") + 5
    )
    check(
        clip("y1 ~ x + z", data, "id", working="diagonal", flips=FLIPS),
        data,
        "y1",
        np.diag(variances),
    )
