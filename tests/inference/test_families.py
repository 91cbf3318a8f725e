"""Adjustments, global tests and discovery bounds against brute force."""

import itertools

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from clipformula import ClipError, clip, simulate_data

from support import brute_step_down, share_reaching

TERMS = ["(Intercept)", "x"]


@pytest.fixture(params=["two-sided", "less"])
def problem(request, data):
    fit = clip("cbind(y1..y3) ~ x + (1 | id)", data, n_flips=150, alternative=request.param)
    signed = np.stack([fit.null_distribution(term) for term in TERMS], axis=2)
    return fit, signed, np.abs(signed) if request.param == "two-sided" else -signed


def families(values, by):
    """Split (flips, outcomes, terms) into families, with each test's row in tidy()."""
    rows = np.arange(values[0].size).reshape(values.shape[1:])
    index = {"term": rows.T, "outcome": rows, None: rows.reshape(1, -1)}[by]
    return [(own, values.reshape(len(values), -1)[:, own]) for own in index]


def flip_p_values(values):
    return (values[None] >= values[:, None] - 1e-9).mean(axis=1)


def single_step(values):
    return (values.max(axis=1)[:, None] >= values[0] - 1e-9).mean(axis=0)


ADJUSTMENTS = {
    "maxT": brute_step_down,
    "single-step maxT": single_step,
    "min-p": lambda values: brute_step_down(-flip_p_values(values)),
    "minp-single": lambda values: single_step(-flip_p_values(values)),
    "Holm": lambda values: multipletests(share_reaching(values), method="holm")[1],
    "bonferroni": lambda values: multipletests(share_reaching(values), method="bonferroni")[1],
    "fdr": lambda values: multipletests(share_reaching(values), method="fdr_bh")[1],
    "none": share_reaching,
}
COMBINERS = {
    "maxT": lambda values: values.max(axis=1),
    "minp": lambda values: -flip_p_values(values).min(axis=1),
    "mean": lambda values: values.mean(axis=1),
    "median": lambda values: np.median(values, axis=1),
    "Fisher": lambda values: -2 * np.log(flip_p_values(values)).sum(axis=1),
    "liptak": lambda values: stats.norm.isf(flip_p_values(values) - 0.5 / len(values)).sum(axis=1),
    lambda one: np.exp(one).sum(): lambda values: np.exp(values).sum(axis=1),
    lambda many: many.min(axis=1): lambda values: values.min(axis=1),
}


@pytest.mark.parametrize("by", ["term", "outcome", None])
def test_adjustments(problem, by):
    fit, _, values = problem
    before = fit.tidy()
    for method, expected in ADJUSTMENTS.items():
        adjusted = fit.adjust(method, by).tidy()["p_adjusted"].to_numpy()
        for rows, own in families(values, by):
            np.testing.assert_allclose(adjusted[rows], expected(own), err_msg=method)
    assert fit.tidy().equals(before)


@pytest.mark.parametrize("by", ["term", "outcome", None])
def test_combinations(problem, by):
    fit, _, values = problem
    for method, function in COMBINERS.items():
        table = fit.combine(method, by, outcomes=["y3", "y1"])
        combined = [function(own) for _, own in families(values[:, [0, 2]], by)]
        np.testing.assert_allclose(table["p_value"], list(map(share_reaching, combined)))
        np.testing.assert_allclose(
            table["statistic"] * (-1 if method == "minp" else 1), [own[0] for own in combined]
        )


def test_mahalanobis(data):
    fit = clip("cbind(y1..y3, again = y1) ~ x", data, "id", n_flips=150, test="x")
    values = fit.null_distribution()[:, :3]
    distances = np.einsum("si,ij,sj->s", values, np.linalg.inv(values.T @ values / 150), values)
    row = fit.combine("mahalanobis").iloc[0]
    assert (row["statistic"], row["p_value"]) == pytest.approx(
        (distances[0], share_reaching(distances))
    )
    with pytest.raises(ClipError, match="fewer tests"):
        clip("cbind(y1..y3) ~ x + z + f", data, "id").combine("mahalanobis", None)


def test_discovery_bounds_are_those_of_closed_testing():
    data = simulate_data(
        25, 10, 6, beta=[0, 0, 0.5, 0.6, 0.7, 2], shared_random_effects=False, seed=3
    )
    fit = clip("cbind(y1..y6) ~ x + z + (x + z | id)", data, test="x", n_flips=200)
    p_values = stats.norm.sf(np.abs(fit.null_distribution()))

    def pivot(p):
        return (np.sort(p) / np.arange(1, p.shape[-1] + 1)).min(axis=-1)

    slope = np.sort(pivot(p_values))[10]
    subsets = [set(s) for size in range(1, 7) for s in itertools.combinations(range(6), size)]
    standing = [s for s in subsets if pivot(p_values[0, list(s)]) >= slope * (1 - 1e-9)]
    bounds = []
    for chosen in subsets[::3]:
        bounds.append(len(chosen) - max((len(chosen & s) for s in standing), default=0))
        table = fit.tdp([f"y{k + 1}" for k in chosen])
        assert (table["true_discoveries"].item(), table["tdp"].item()) == (
            bounds[-1],
            bounds[-1] / len(chosen),
        )
    assert max(bounds) >= 2


def test_bad_requests(problem):
    fit = problem[0]
    for call, message in [
        (lambda: fit.adjust("scheffe"), "'holm'"),
        (lambda: fit.adjust(by="model"), "'outcome'"),
        (lambda: fit.combine(outcomes=["y9"]), "Unknown outcome"),
        (lambda: fit.combine(lambda values: values), "one finite number"),
        (lambda: fit.tdp([True, False]), "mask"),
        (lambda: fit.confint(95), "between 0 and 1"),
        (lambda: fit.working_model(), "Name the outcome"),
    ]:
        with pytest.raises(ClipError, match=message):
            call()


def test_discovery_bounds_where_a_late_rank_sets_the_slope():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1)) + 0.5 * rng.normal(size=(30, 200)) + np.linspace(0, 0.9, 200)
    fit = clip("~ 1", {"id": np.arange(30)}, "id", outcomes=y, n_flips=200)
    p_values, ranks = np.sort(stats.norm.sf(np.abs(fit.null_distribution()))), np.arange(1, 201)
    slope = np.sort((p_values / ranks).min(axis=1))[10]
    bound = max((p_values[0] < slope * rank).sum() - rank + 1 for rank in ranks)
    assert 0 < fit.tdp()["true_discoveries"].item() == bound
