"""Outcomes passed as arrays, in memory and out of it."""

import tracemalloc

import dask
import dask.array as da
import mne
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from clipformula import ClipError, clip
from clipformula.data import sources

from support import assert_same

FORMULA = "~ x + f + (1 | id)"
CHANNELS = ["Cz", "Pz", "O1"]


@pytest.fixture
def y(data):
    rng = np.random.default_rng(0)
    return data["y2"].to_numpy()[:, None, None] + rng.normal(size=(len(data), 3, 5))


def with_columns(data, y, **options):
    wide = data.assign(**{f"v{k}": column for k, column in enumerate(y.reshape(len(y), -1).T)})
    return clip("cbind(v0..v14) " + FORMULA, wide, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_and_memory_maps(data, y, dtype, order, tmp_path):
    y = np.array(y, dtype, order=order)
    y[7], y[3, 1, 2], data.loc[5, "x"] = np.nan, np.nan, np.nan
    np.save(tmp_path / "y.npy", y)
    expected = with_columns(data, y)
    for given in (y, np.load(tmp_path / "y.npy", mmap_mode="r"), np.ma.masked_invalid(y)):
        fit = clip(FORMULA, data, outcomes=given)
        assert_same(fit, expected, tolerance=1e-9)
        assert fit.n_obs == len(data) - 2
    np.testing.assert_array_equal(fit.to_array("x").ravel(), expected.to_array("x"))
    assert fit.to_array("x").shape == (3, 5)


def test_tiles_of_any_size(data, y, monkeypatch):
    expected = clip(FORMULA, data, outcomes=y, weights="w")
    monkeypatch.setattr(sources, "TILE_ENTRIES", 28)
    monkeypatch.setattr(sources, "TILE_COLUMNS", 4)
    assert_same(clip(FORMULA, data, outcomes=y, weights="w"), expected, tolerance=1e-9)


def test_xarray_keeps_its_labels(data, y):
    labelled = xr.DataArray(
        y, {"channel": CHANNELS, "time": np.arange(5) / 10}, ["trial", "channel", "time"]
    )
    fit = clip(FORMULA, data, outcomes=labelled)
    assert_same(fit, with_columns(data, y))
    row = fit.tidy().query("channel == 'Pz' and time == 0.3 and term == 'x'")
    assert row["outcome"].item() == "Pz:0.3"
    assert fit.to_array("x", "statistic").sel(channel="Pz", time=0.3) == row["statistic"].item()
    assert_same(clip(FORMULA, data, outcomes=labelled.chunk({"trial": 50})), fit)


def test_epochs_bring_their_metadata(data, y, tmp_path):
    info = mne.create_info(CHANNELS, 100, "eeg")
    parts = [
        mne.EpochsArray(
            1e-6 * y[rows.index], info, metadata=rows.reset_index(drop=True), verbose=False
        )
        for _, rows in data.groupby("id")
    ]
    parts[0].save(tmp_path / "first-epo.fif", fmt="double", verbose=False)
    parts[0] = mne.read_epochs(tmp_path / "first-epo.fif", preload=False, verbose=False)
    fit = clip(FORMULA, outcomes=parts)
    assert_same(fit, with_columns(data, y), ["statistic", "p_adjusted"])
    assert list(fit.outcomes["channel"].unique()) == CHANNELS
    assert not parts[0].preload
    whole = mne.EpochsArray(y, info, metadata=data, verbose=False)
    assert_same(clip(FORMULA, outcomes=whole), with_columns(data, y))
    with pytest.raises(ClipError, match="position 1 differ"):
        clip(FORMULA, outcomes=[whole, whole.copy().pick(["Cz"])])


def test_dask_on_a_real_cluster(data, y, tmp_path):
    shuffle = np.random.default_rng(0).permutation(len(y))
    data, y = data.iloc[shuffle], y[shuffle]
    y[9, 0, 1] = np.nan
    da.from_array(y, (40, 2, 3)).to_zarr(tmp_path / "y.zarr")
    stored, expected = da.from_zarr(tmp_path / "y.zarr"), clip(FORMULA, data, outcomes=y)
    assert_same(clip(FORMULA, data, outcomes=stored, progress=True), expected, tolerance=1e-9)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "dashboard_address": None,
    }
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        for progress in (False, True):
            assert_same(
                clip(FORMULA, data, outcomes=stored, progress=progress), expected, tolerance=1e-9
            )
        ran = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert any("share" in name for name in ran)


@pytest.mark.parametrize("lazy", [False, True])
def test_memory_stays_far_below_the_outcomes(lazy):
    rng = np.random.default_rng(0)
    trials = {"id": np.repeat(np.arange(20), 1000), "x": rng.normal(size=20_000)}
    y = rng.standard_normal((20_000, 2000), dtype="float32")
    given = da.from_array(y, (1000, 500), name=False) if lazy else y
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        clip("~ x + (1 | id)", trials, outcomes=given, n_flips=10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 3  # flips times outcomes would take y.nbytes, too


@pytest.mark.parametrize(
    ("formula", "outcomes", "message"),
    [
        (FORMULA, np.ones((5, 2)), "5 rows"),
        (FORMULA, ["y1", "y2"], "cbind"),
        ("y1 " + FORMULA, np.ones((5, 2)), "left-hand side"),
        (FORMULA, None, "no outcome"),
    ],
)
def test_bad_arrays(data, formula, outcomes, message):
    with pytest.raises(ClipError, match=message):
        clip(formula, data, outcomes=outcomes)
