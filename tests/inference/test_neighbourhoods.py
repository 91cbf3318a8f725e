"""Cluster-mass tests and TFCE, against MNE and against brute force."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from clipformula import ClipError, ClipWarning, clip

from support import all_flips

TAILS = {"two-sided": 0, "greater": 1, "less": -1}


def smooth(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return 3 * ndimage.gaussian_filter(noise, (0, *[1.0] * (len(shape) - 1)))


@pytest.fixture
def maps():
    y = smooth((9, 6, 20))
    y[:, 1:4, 3:8] += 0.9
    y[:, 3:, 12:17] -= 0.8
    return y


def one_sample(y, **options):
    return clip("~ 1", {"id": range(len(y))}, "id", outcomes=y, **options)


def in_mne(y, **options):
    return mne.stats.permutation_cluster_1samp_test(
        y, n_permutations=1024, out_type="mask", verbose="error", **options
    )


@pytest.mark.parametrize("score", ["standardized", "sandwich"])
@pytest.mark.parametrize("alternative", TAILS)
def test_clusters_equal_mnes(maps, alternative, score):
    fit = one_sample(maps, alternative=alternative, score=score)
    table = fit.cluster_test()
    t, masks, p_values, null = in_mne(maps, tail=TAILS[alternative])
    order = np.argsort([-abs(t[mask].sum()) for mask in masks])
    names = fit.outcomes["outcome"].to_numpy().reshape(6, 20)
    assert list(table["outcomes"]) == [list(names[masks[i]]) for i in order]
    np.testing.assert_allclose(table["mass"], [t[masks[i]].sum() for i in order])
    assert list(table["sign"]) == list(np.sign(table["mass"]))
    # For one tail MNE counts the observed signs twice, in place of their opposite.
    np.testing.assert_allclose(
        table["p_value"], p_values[order], atol=1e-12 + bool(TAILS[alternative]) / len(null)
    )


def test_tfce_is_mnes_as_its_step_shrinks(maps):
    pytest.importorskip("mne", "1.13")  # 1.6 raises the step to the power H, and not the height
    y = maps[:8, 2]
    ours = one_sample(y).adjust("tfce").to_array()
    errors = [
        np.abs(in_mne(y, threshold={"start": 0, "step": step})[2] - ours).max()
        for step in (1.0, 0.02)
    ]
    assert errors[1] <= 2 / 128 < errors[0]


def largest_mass(values, threshold):
    masses = [0.0]
    for sign in (1, -1):
        labels, count = ndimage.label(sign * np.nan_to_num(values) > threshold)
        masses += [abs(values[labels == k].sum()) for k in range(1, count + 1)]
    return max(masses)


@pytest.mark.parametrize(
    ("bars", "options"),
    [
        ("(1 | id)", {"score": "standardized"}),
        ("(0 | id) + (0 | item)", {"score": "standardized"}),
        ("(0 | id)", {"family": "binomial", "score": "effective"}),
    ],
)
def test_p_values_by_brute_force_with_a_gap(data, bars, options):
    y = smooth((len(data), 15)) + 0.5 * data[["x"]].to_numpy() * (np.arange(15) > 5)
    y = 1.0 * (y > 0) if "family" in options else y
    y[:, 9] = np.nan
    fit = clip(f"~ x + z + {bars}", data, outcomes=y, n_flips=100, **options)
    n, values = sum(fit.clusters.values()), fit.null_distribution("x")
    t = values * np.sqrt((n - 1) / np.maximum(n - values**2, n * 1e-12))
    table = fit.cluster_test("x", 1.5)
    largest = np.array([largest_mass(row, 1.5) for row in t])
    assert abs(table["mass"][0]) == pytest.approx(largest[0])
    np.testing.assert_allclose(
        table["p_value"], [np.mean(largest >= abs(m) - 1e-9) for m in table["mass"]]
    )
    assert not ((table["dim_1_from"] <= 9) & (table["dim_1_to"] >= 9)).any()
    assert table["tdp"][0] == fit.tdp(table["outcomes"][0], term="x")["tdp"].item()
    assert fit.combine(outcomes=table["outcomes"][0])["n_tests"][0] == table["size"][0]
    assert np.isnan(fit.adjust("tfce").to_array("x")[9])


@pytest.mark.parametrize("score", ["standardized", "sandwich"])
def test_a_term_of_several_columns_sums_hotellings_f(score):
    y = smooth((30, 12))
    y[::3, 4:9] += 3
    data = {"id": np.arange(30) // 3, "f": list("abc") * 10}
    fit = clip("~ f", data, "id", outcomes=y, score=score, flips=all_flips(10))
    differences = np.diff(y.reshape(10, 3, 12), axis=1).transpose(2, 0, 1)
    f = np.array(
        [8 / 18 * 10 * d.mean(0) @ np.linalg.solve(np.cov(d.T), d.mean(0)) for d in differences]
    )
    table = fit.cluster_test()
    assert table["mass"][0] == pytest.approx(largest_mass(f, stats.f.ppf(0.95, 2, 8)))
    assert (table["term"][0], table["sign"][0]) == ("f", 0)
    assert table["p_value"][0] < 0.02
    enhanced = fit.adjust("tfce").anova()
    assert "threshold-free" in repr(enhanced)
    assert list(np.flatnonzero(enhanced["p_adjusted"] <= 0.05)) == [4, 5, 6, 7, 8]
    pair = fit.contrast(pairwise="f").cluster_test("a - b")
    assert pair["sign"][0] == 1 and pair["p_value"][0] < 0.02


def test_the_table_reads_as_a_report(maps):
    table = one_sample(maps).cluster_test()
    text = " ".join(repr(table).split())
    assert "does not show where or when" in text
    assert "Flipped: id (9 levels)" in text
    assert table["extent"][0].startswith("dim_1 ")
    assert "<table" in table.to_html() and "tabular" in table.to_latex()
    empty = one_sample(maps).cluster_test(threshold=50)
    assert list(empty.columns) == list(table.columns)
    assert "No outcome is beyond" in repr(empty)


def test_bad_requests(maps):
    fit = one_sample(maps)
    for call, message in [
        (lambda: fit.cluster_test(threshold={"start": 0, "step": 0.2}), "tfce"),
        (lambda: fit.cluster_test("x"), "Unknown"),
        (lambda: fit.adjust("tfce", "outcome"), "across outcomes"),
        (lambda: fit.adjust("holm", adjacency=pd.DataFrame()), "does not use it"),
    ]:
        with pytest.raises(ClipError, match=message):
            call()
    with pytest.warns(ClipWarning, match="not a p-value"):
        fit.cluster_test(threshold=0.05)


def test_tfce_over_all_terms_takes_each_flips_largest(data):
    from scipy import sparse
    from tfce import tfce

    y = np.random.default_rng(0).normal(size=(len(data), 12)) + 0.2 * data[["x"]].to_numpy()
    fit = clip(
        "~ x + z + (0 | id)", data, outcomes=y, n_flips=100, score="standardized", test=["x", "z"]
    )
    line, enhanced = sparse.csr_array(np.eye(12, k=1) + np.eye(12, k=-1)), []
    for term in "xz":
        values = fit.null_distribution(term).T
        enhanced.append(
            abs(tfce(values * np.sqrt(11 / (12 - values**2)), adjacency=line, E=0.5, H=2.0))
        )
    largest = np.max(enhanced, axis=(0, 1))
    expected = (largest >= enhanced[0][:, :1] * (1 - 1e-5)).mean(axis=1)
    np.testing.assert_allclose(fit.adjust("tfce", None).to_array("x"), expected)
    assert (expected > fit.adjust("tfce").to_array("x")).any()
