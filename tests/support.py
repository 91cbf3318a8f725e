"""Shared data, and the method written out with dense matrices as an independent check."""

import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests/reference"
REAL_DATA = Path(os.environ.get("CLIPFORMULA_DATA", ROOT.parent / "shared/data"))
NUMBERS = ["estimate", "std_error", "statistic", "p_value", "p_adjusted"]


WORKING = {
    "independence": ("(0 | id)", {}),
    "slopes": ("(x | id)", {}),
    "nested": ("(1 | id/room)", {}),
    "diagonal": ("(0 | id)", {"working": "diagonal"}),
    "one-way": ("(1 | id) + (1 | item)", {"cluster": "id"}),
    "two-way": ("(1 | id) + (1 | item)", {}),
    "effective": ("(1 | id)", {"score": "effective"}),
    "sandwich": ("(x | id)", {"score": "sandwich"}),
    "two-way sandwich": ("(1 | id) + (1 | item)", {"score": "sandwich"}),
    "two-way standardized": ("(1 | id) + (1 | item)", {"score": "standardized"}),
}
under_each_working = pytest.mark.parametrize(("bars", "options"), WORKING.values(), ids=WORKING)


def cases(name):
    return json.loads((REFERENCE / name).read_text())


def skip_unless_required(what, reason):
    required = what in os.environ.get("CLIPFORMULA_REQUIRE", "").split(",")
    (pytest.fail if required else pytest.skip)(reason)


def read(path):
    if not path.startswith("../data/"):
        return pd.read_csv(REFERENCE / path)
    file = REAL_DATA / Path(path).name
    if not file.exists():
        skip_unless_required(
            "data", f"{file.name} is not shipped; set CLIPFORMULA_DATA to its folder"
        )
    return pd.read_csv(file)


def make_data(seed=0, n_clusters=12, n_items=7):
    """Unbalanced simulated data with classes nested in, and items crossed with, the clusters."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(8, 16, n_clusters))
    n = len(cluster)
    item, room = rng.integers(0, n_items, n), rng.integers(0, 3, n)
    x, z = rng.normal(size=(2, n))
    frame = pd.DataFrame({"id": cluster + 1, "item": item, "room": room, "x": x, "z": z + 0.5 * x})
    frame["f"], frame["g"] = rng.choice(list("abc"), n), np.where(cluster % 2, "u", "v")
    frame["w"] = rng.uniform(0.5, 2, n)
    for k, effect in enumerate([0.0, 0.4, 0.9], 1):
        own, rooms = rng.normal(size=(2, n_clusters)), rng.normal(size=(n_clusters, 3))
        random = own[0, cluster] + 0.6 * own[1, cluster] * x + 0.7 * rooms[cluster, room]
        frame[f"y{k}"] = effect * x + random + rng.normal(size=n_items)[item] + rng.normal(size=n)
    return frame


def random_flips(n_clusters, count=200, seed=1):
    flips = np.random.default_rng(seed).choice([-1, 1], (count, n_clusters))
    flips[0] = 1
    return flips


def all_flips(n_clusters):
    return np.array(list(itertools.product([1, -1], repeat=n_clusters)))


def columns(frame, *names):
    return np.column_stack([np.ones(len(frame)), *(frame[name] for name in names)])


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    scale = np.where(values > 1e-10, np.maximum(values, 1e-10) ** exponent, 0)
    return vectors * scale @ vectors.T


def dense_statistic(y, x, tested, cluster, flips, v=None, null=0.0, standardized=True):
    """T for one tested column, or Q for a list of them, by the published n x n formulas."""
    root = np.eye(len(y)) if v is None else power(v, -0.5)
    own = np.atleast_1d(tested)
    others = root @ np.delete(x, own, axis=1)
    residual_maker = np.eye(len(y)) - others @ np.linalg.pinv(others)
    b = residual_maker @ root @ x[:, own]
    b = b @ np.linalg.inv(np.linalg.cholesky(b.T @ b)).T
    residual = residual_maker @ root @ (np.asarray(y) - x[:, own].sum(axis=1) * null)
    codes = np.unique(cluster, return_inverse=True)[1]
    zeta = np.array([b[codes == j].T @ residual[codes == j] for j in range(codes.max() + 1)])
    values = []
    for signs in flips:
        flipped = signs[codes, None] * b
        total = flipped.T @ residual
        if standardized:
            total = power(flipped.T @ residual_maker @ flipped, -0.5) @ total
        quadratic = total @ np.linalg.pinv(zeta.T @ zeta) @ total
        values.append(quadratic if np.ndim(tested) else np.sign(total[0]) * np.sqrt(quadratic))
    return np.array(values)


def refitted_statistic(y, x, tested, cluster, flips, v=None):
    """The sandwich T or Q: flip the null residuals, refit the model, and take its Wald test."""
    root = np.eye(len(y)) if v is None else power(v, -0.5)
    own, y, x = np.atleast_1d(tested), root @ np.asarray(y), root @ x
    others = np.delete(x, own, axis=1)
    fitted = others @ np.linalg.lstsq(others, y, rcond=None)[0]
    codes = np.unique(cluster, return_inverse=True)[1]
    members = np.eye(codes.max() + 1)[codes].T
    estimator = np.linalg.pinv(x)[own]
    b = power(estimator @ estimator.T, -0.5) @ estimator
    c = sum(np.sum((b * rows @ b.T) ** 2) for rows in members) / len(own)
    values = []
    for signs in flips:
        flipped = fitted + signs[codes] * (y - fitted)
        estimate = np.linalg.lstsq(x, flipped, rcond=None)[0]
        pulls = members @ (estimator * (flipped - x @ estimate)).T
        wald = estimate[own] @ np.linalg.solve(pulls.T @ pulls, estimate[own])
        bounded = wald / (1 + c * wald)
        values.append(bounded if np.ndim(tested) else np.sign(estimate[tested]) * np.sqrt(bounded))
    return np.array(values)


def dense_covariance(frame, varcorr, weights=None):
    """Build V from a varcorr table whose names are columns of the frame."""
    v = np.diag(varcorr["vcov"].iloc[-1] / (np.ones(len(frame)) if weights is None else weights))
    for row in varcorr.iloc[:-1].itertuples():
        codes = frame.groupby(row.grp.partition(".")[0].split(":")).ngroup().to_numpy()
        names = (row.var1, row.var1 if pd.isna(row.var2) else row.var2)
        a, b = (np.ones(len(frame)) if n == "(Intercept)" else frame[n].to_numpy() for n in names)
        both = np.outer(a, b) if pd.isna(row.var2) else np.outer(a, b) + np.outer(b, a)
        v += row.vcov * both * (codes[:, None] == codes)
    return v


def dense_criterion(y, x, v, reml):
    inverse = np.linalg.inv(v)
    gram = x.T @ inverse @ x
    residual = y - x @ np.linalg.solve(gram, x.T @ inverse @ y)
    determinants = np.linalg.slogdet(v)[1] + reml * np.linalg.slogdet(gram)[1]
    return (
        determinants
        + residual @ inverse @ residual
        + (len(y) - reml * x.shape[1]) * np.log(2 * np.pi)
    )


def share_reaching(values):
    return (values >= values[0] - 1e-9).mean(axis=0)


def brute_step_down(values):
    """Closed testing with the maximum, over every subset of the columns of (flips, tests)."""
    count = values.shape[1]
    adjusted = np.zeros(count)
    for size in range(1, count + 1):
        for subset in map(list, itertools.combinations(range(count), size)):
            adjusted[subset] = np.maximum(
                adjusted[subset], share_reaching(values[:, subset].max(axis=1))
            )
    return adjusted


def assert_same(left, right, which=NUMBERS, tolerance=1e-6):
    """Compare two results, or two of their tables."""
    left, right = (
        side if isinstance(side, pd.DataFrame) else side.tidy() for side in (left, right)
    )
    np.testing.assert_allclose(
        left[which].to_numpy(float), right[which].to_numpy(float), tolerance, tolerance
    )


def text_of(fit):
    return " ".join(str(fit.summary()).split())


def check_clip_case(fit, case):
    table = fit.tidy().set_index(["outcome", "term"])
    mixed = "|" in case["formula"]
    tolerance, flips_off = (1e-3, 2) if mixed else (1e-8, 0)
    assert len(table) == len(case["expected"])
    nulls = {term: fit.null_distribution(term) for term in table.index.unique("term")}
    outcomes = list(fit.outcomes["outcome"])
    for expected in case["expected"]:
        row = table.loc[expected["outcome"], expected["term"]].to_dict()
        row["flip_2"], row["flip_3"] = nulls[expected["term"]][
            1:3, outcomes.index(expected["outcome"])
        ]
        for name in ("estimate", "std_error", "statistic", "flip_2", "flip_3"):
            if expected[name] is not None:
                assert row[name] == pytest.approx(expected[name], abs=tolerance, rel=0)
        for name in ("p_value", "p_adjusted"):
            assert abs(row[name] - expected[name]) * fit.n_flips <= flips_off + 1e-9
