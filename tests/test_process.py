"""A call leaves the process as it found it, and answers whatever the machine lacks."""

import gc
import io
import os
import subprocess
import sys
import tempfile
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from clipformula import ClipError, clip, simulate_data
from clipformula.kernels import loading
from clipformula.tools import spill, threads

from support import assert_same

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, or sets the affinity")


def limits():
    return [library["num_threads"] for library in threadpool_info()]


def test_one_thread_may_hold_blas_and_another_let_go():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with threads.blas_on_one_thread():
            first_in.set()
            assert 1 in limits() and second_in.wait(10)
        first_out.set()

    def second():
        assert first_in.wait(10)
        with threads.blas_on_one_thread():
            second_in.set()
            assert first_out.wait(10)

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        for library in threads._blas().libraries:  # as if the process had started with two
            getattr(library, "clear_controlling_thread", lambda: None)()
        before = limits()
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
        assert limits() == before
        with threadpool_limits(1):  # while the pool's threads live
            assert set(limits()) == {1}


@on_linux
def test_the_affinity_mask_limits_threads():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        with threadpool_limits(2):
            assert threads.n_threads() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def crossed():
    data = simulate_data(12, 8, 70, n_items=8, seed=0)
    return clip(
        "~ x + (1 | id) + (1 | item)", data, outcomes=data.iloc[:, -70:].to_numpy(), n_flips=300
    )


@pytest.mark.parametrize("failing", ["rotate", "hold_out", "sum_rows", "step_down"])
def test_a_kernel_that_fails_gives_way_to_numpy(failing, monkeypatch):
    expected, tried = crossed(), []

    def load(name):
        kernels = loaded(name)
        if hasattr(kernels.module, failing):
            monkeypatch.setattr(kernels.module, failing, lambda *_: tried.append(1) or 1 / 0)
            monkeypatch.setattr(kernels, "has_failed", kernels.has_failed)
        return kernels

    loaded = loading._load
    for name, value in {"_load": load, "SMALL_SECONDS": 0, "LOADING_SECONDS": 0}.items():
        monkeypatch.setattr(loading, name, value)
    assert_same(crossed(), expected)
    assert tried


@pytest.mark.parametrize(
    "trouble", ["os.environ['NUMBA_DISABLE_JIT'] = '1'", "ctypes.CDLL = refuse"]
)
def test_numba_may_be_off_or_broken(trouble):
    code = f"""import ctypes, os
from clipformula.kernels import loading
def refuse(*arguments, **keywords): raise OSError("cannot load")
{trouble}
assert loading.kernel("flips", 100) is None"""
    subprocess.run([sys.executable, "-c", code], check=True)


@on_linux
def test_results_on_disk_hold_no_descriptors_and_vanish(monkeypatch):
    def held():
        return len(os.listdir("/proc/self/fd")), Path("/proc/self/maps").read_text().count(
            "(deleted)"
        )

    expected, _ = crossed(), gc.collect()
    monkeypatch.setattr(spill, "LARGE_BYTES", 1000)
    before, results = held(), [crossed() for _ in range(3)]
    assert held()[0] == before[0] and held()[1] > before[1]
    assert_same(results[0], expected)
    del results
    gc.collect()
    assert held() == before


@on_linux
@pytest.mark.parametrize("path", ["/dev/full", "/no/such/file"])
def test_a_full_temporary_folder(path, monkeypatch):
    data = simulate_data(12, 8, 40, seed=0)
    y = data.iloc[:, 3:].to_numpy() > 0
    expected, tried = clip("~ x", data, "id", outcomes=y, family="binomial"), []
    monkeypatch.setattr("clipformula.fitting.reading.COLUMN_ENTRIES", 200)
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **_: tried.append(1) or io.FileIO(path, "r+")
    )
    assert_same(
        clip("~ x", data, "id", outcomes=dask.array.from_array(y, 30), family="binomial"), expected
    )
    assert tried


def test_what_is_too_large_is_refused_at_once(data):
    fit, values = clip("y1 ~ x * z + (1 | id)", data), np.arange(1000)
    with pytest.raises(ClipError, match="1,000,000 means"):
        fit.emmeans("x * z", at={"x": values, "z": values})
    many = simulate_data(40, 3, seed=0)
    for count in 49_000_000, 10**400:
        with pytest.raises(ClipError, match="Lower n_flips"):
            clip("y ~ x", many, "id", n_flips=count)
    assert clip("y ~ x", many[:24], "id", n_flips=10**400).n_flips == 256


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"weights": "w", "offset": "x"}])
def test_infinite_outcomes_get_the_error_alone(data, row, options):
    y = np.random.default_rng(0).poisson(3, (len(data), 300)).astype(float)
    y[row, 7], y[9, 7], y[3, 8] = np.inf, -np.inf, np.nan
    y[np.random.default_rng(1).random(y.shape) < 0.02] = np.inf
    for given in y, dask.array.from_array(y, 100):
        with warnings.catch_warnings(action="error"), pytest.raises(ClipError, match="infinite"):
            clip("~ x + (1 | id)", data, outcomes=given, **options)
