"""Lazy outcomes are read in pieces, each a bounded number of times."""

import pickle
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from xarray.core import indexing

from clipformula import clip

from support import assert_same


def run(data, y, **options):
    return clip("~ x + (0 | id)", data, outcomes=y, n_flips=50, **options)


@pytest.mark.parametrize(("gaps", "family"), [(0, "gaussian"), (0.3, "gaussian"), (0, "poisson")])
def test_a_chunk_is_computed_a_few_times_however_many_blocks_need_it(
    data, monkeypatch, gaps, family
):
    monkeypatch.setattr("clipformula.fitting.reading.COLUMN_ENTRIES", len(data))
    rng, computed = np.random.default_rng(0), Counter()
    y = rng.poisson(3, (len(data), 48)).astype(float)
    y[rng.random(y.shape) < gaps] = np.nan

    def count(block, block_id=None):
        computed[block_id] += 1
        return block

    lazy = da.from_array(y, chunks=(40, 48)).map_blocks(count, meta=y[:0])
    fit = run(data, lazy, weights="w", family=family)
    assert_same(pickle.loads(pickle.dumps(fit)), run(data, y, weights="w", family=family))
    assert max(computed.values()) <= 5


def test_empty_chunks(data):
    y = data[["y1", "y2", "y3"]].to_numpy()
    assert_same(
        run(data, da.from_array(y, chunks=((0, 50, 0, len(y) - 50), (0, 2, 0, 1)))), run(data, y)
    )


def test_a_lazy_xarray_is_never_loaded_whole(data, monkeypatch):
    monkeypatch.setattr("clipformula.data.from_xarray.TILE_ENTRIES", 500)
    y, sizes = np.random.default_rng(0).normal(size=(len(data), 4, 5)), []
    y[3, 2, 1] = np.nan

    class OnDisk(xr.backends.BackendArray):
        shape, dtype = y.shape, y.dtype

        def __getitem__(self, key):
            basic = indexing.IndexingSupport.BASIC
            piece = indexing.explicit_indexing_adapter(key, y.shape, basic, y.__getitem__)
            sizes.append(piece.size)
            return piece

    lazy = xr.DataArray(xr.Variable(["trial", "a", "b"], indexing.LazilyIndexedArray(OnDisk())))
    assert_same(run(data, lazy), run(data, y))
    assert max(sizes) <= 500
