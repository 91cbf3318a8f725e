"""Discoveries among more tests than the flips can tell apart."""

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from clipformula import ClipWarning, clip

from support import text_of


def run(n_outcomes, **options):
    y = np.random.default_rng(0).normal(size=(24, n_outcomes))
    y[:, :10] += 2
    return clip("~ 1", {"id": range(24)}, "id", outcomes=y, n_flips=200, **options)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_against_counting_all_the_flips(alternative):
    fit = run(60, alternative=alternative)
    values = (
        abs(fit.null_distribution()) if alternative == "two-sided" else -fit.null_distribution()
    )
    pooled = [(1 + (values[1:] >= t - 1e-9).sum()) / (1 + values[1:].size) for t in values[0]]
    expected = multipletests(pooled, method="fdr_bh")[1]
    np.testing.assert_allclose(fit.adjust("BH-pooled").to_array(), expected)


@pytest.mark.parametrize("method", ["BH", "holm", "bonferroni"])
def test_too_few_flips_are_named_and_pooling_mends_them(method):
    with pytest.warns(ClipWarning, match="below 0.005.*3000 tests.*BH-pooled"):
        adjusted = run(3000).adjust(method)
    assert not (adjusted.to_array() <= 0.05).any()
    pooled = adjusted.adjust("BH-pooled")
    assert (pooled.to_array()[:10] <= 0.05).all() and "too few" not in text_of(pooled)
    assert "too few" not in text_of(run(10).adjust(method))
