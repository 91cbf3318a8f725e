"""Sparse matrices and AnnData give the dense answers, and are never made dense whole."""

import importlib.util
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from clipformula import ClipError, clip

from support import assert_same, skip_unless_required


@pytest.fixture
def counts(data):
    return np.random.default_rng(0).poisson(0.07, (len(data), 30))


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_sparse_is_dense(data, counts, kind, family):
    options = {"family": family, "n_flips": 100, "subset": "z > -1"}
    fits = [clip("~ x + (1 | id)", data, outcomes=y, **options) for y in (kind(counts), counts)]
    assert_same(*fits)


def test_a_large_one_is_read_in_pieces():
    rng, shape = np.random.default_rng(0), (6000, 8000)
    places = rng.integers(0, shape, (200_000, 2)).T
    y = sparse.csr_array((np.ones(200_000), tuple(places)), shape)
    data = {"id": np.arange(6000) // 300, "x": np.arange(6000) % 2}
    tracemalloc.start()
    clip("~ x", data, "id", outcomes=y, n_flips=50, test="x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000 * 8000 / 2


def test_anndata_brings_its_rows_and_names(data, counts, tmp_path):
    if not importlib.util.find_spec("anndata"):
        skip_unless_required("anndata", "needs anndata")
    import anndata

    given = anndata.AnnData(sparse.csr_matrix(counts), obs=data.rename(index=str))
    given.var_names = [f"gene{k}" for k in range(30)]
    fit = clip("~ x + (1 | id)", outcomes=given[given.obs["z"] > -1], n_flips=100)
    assert_same(fit, clip("~ x + (1 | id)", data, outcomes=counts, n_flips=100, subset="z > -1"))
    assert list(fit.outcomes["outcome"]) == list(given.var_names)
    given = anndata.AnnData(given.X)
    with anndata.settings.override(allow_write_nullable_strings=True):
        given.write_h5ad(tmp_path / "counts.h5ad")
    with pytest.raises(ClipError, match="to_memory"):
        clip("~ x + (1 | id)", outcomes=anndata.read_h5ad(tmp_path / "counts.h5ad", backed="r"))
