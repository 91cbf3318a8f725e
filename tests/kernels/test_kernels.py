"""Compiled code gives numpy's results, on any number of threads, and never delays small jobs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from clipformula import clip, simulate_data
from clipformula.covariance.mixed import solvers
from clipformula.kernels import loading

from support import NUMBERS, assert_same


def always_compile(monkeypatch):
    monkeypatch.setattr(loading, "SMALL_SECONDS", 0)
    monkeypatch.setattr(loading, "LOADING_SECONDS", 0)
    monkeypatch.setattr(loading, "_forgone", {})


def run(n_clusters=45, bars="(0 | id)", dtype=float, rows=6, skew=None, **options):
    items = {"n_items": rows} if "item" in bars else {}
    data = simulate_data(n_clusters, rows, 70, beta=np.linspace(0, 1, 70), seed=0, **items)
    y = data.iloc[:, -70:].to_numpy().astype(dtype, order="C")
    y = y if skew is None else np.sign(skew) * np.exp(y * np.abs(skew) / 2)
    data = data.assign(g=data["id"] % 3 == 0, w=1 + data["z"].abs())
    return clip(f"~ x + g + offset(z) + {bars}", data, outcomes=y, n_flips=700, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"score": "standardized"},
        {"score": "effective", "alternative": "greater", "dtype": "float32"},
        {"score": "standardized", "bars": "(1 | id)", "alternative": "less", "weights": "w"},
        {"score": "sandwich", "alternative": "less", "dtype": int},
        {"score": "sandwich", "bars": "(1 | id)", "n_clusters": 9},  # every flip, with its ties
        {"score": "standardized", "bars": "(1 | id)", "n_clusters": 9},
        {"score": "sandwich", "bars": "(0 | id) + (0 | item)"},
        {"score": "skewed", "skew": 1},
        {"score": "skewed", "skew": -1, "alternative": "less", "bars": "(1 | id)"},
        {"score": "skewed", "skew": np.resize([1, -1], 70), "alternative": "greater"},
        {"score": "skewed", "skew": 3, "n_clusters": 9},
        {"score": "standardized", "bars": "(0 | id) + (0 | item)", "n_clusters": 80},
        {"score": "standardized", "bars": "(1 | id) + (1 | item)", "n_clusters": 12},
    ],
    ids=str,
)
def test_the_path_and_the_threads_change_nothing(options, monkeypatch):
    expected = run(**options)
    terms, single = expected.anova(), expected.adjust("maxT-single")
    always_compile(monkeypatch)
    for n_threads in (1, 3):
        for module in ("inference.compiled_counts", "fitting.quick_reading", "fitting.null_fits"):
            monkeypatch.setattr(f"clipformula.{module}.n_threads", lambda count=n_threads: count)
        fit = run(**options)
        assert_same(fit, expected)
        assert_same(fit, expected, NUMBERS[3:], 0)
        assert_same(fit.anova(), terms, NUMBERS[3:], 0)
        assert_same(fit.adjust("maxT-single"), single, NUMBERS[3:], 0)
    assert {"clipformula.kernels.flips", "clipformula.kernels.rotation"} <= set(sys.modules)
    assert set(loading._forgone) >= {"flips", "rotation"}


@pytest.mark.parametrize(
    ("bars", "options"),
    [
        ("(1 | id) + (1 | item)", {}),
        ("(1 | item) + (1 | id)", {"weights": "w", "reml": False}),
        ("(1 | item) + (0 + x | id)", {"subset": "w < 2"}),
    ],
)
def test_two_crossed_intercepts_agree_with_the_general_solver(bars, options, monkeypatch):
    """Cells are empty or uneven, and nine outcomes lack a whole subject."""
    data = simulate_data(14, 20, 12, n_items=20, item_sd=(1, 0.5), seed=0)
    data = data.sample(330, replace=True, random_state=0).reset_index(drop=True)
    data = data.assign(z=np.random.default_rng(0).normal(size=330), w=1 + data["x"].abs())
    data.loc[data["id"] == data["id"][0], [f"y{k}" for k in range(1, 10)]] = np.nan

    def answers():
        fit = clip(f"cbind(y1..y12) ~ x * z + {bars}", data, n_flips=300, seed=1, **options)
        return fit, fit.anova("~ 1 + " + bars), fit.vcov("y2")

    with monkeypatch.context() as patch:
        patch.setattr(solvers, "are_two_intercepts", lambda factors: False)
        expected = answers()
    always_compile(monkeypatch)
    found = answers()
    assert "crossed_sums" in loading._forgone
    assert_same(found[0], expected[0])
    for own, other in zip(found[:2], expected[:2], strict=True):
        assert_same(own, other, NUMBERS[3:], 0)
    np.testing.assert_allclose(found[2], expected[2], 1e-7)


def test_calls_from_several_threads(monkeypatch):
    expected = run()
    always_compile(monkeypatch)
    with ThreadPoolExecutor(4) as pool:
        for fit in pool.map(lambda _: run(), range(8)):
            assert_same(fit, expected, NUMBERS[3:], 0)


def python(code, tmp_path, **environment):
    command = [sys.executable, "-c", "import sys, numpy as np, clipformula as c\n" + code]
    return subprocess.check_output(command, cwd=tmp_path, env=os.environ | environment, text=True)


def test_small_jobs_never_load_numba(tmp_path):
    code = """data = c.simulate_data(20, 10, 30, seed=0)
for _ in range(30):
    c.clip("cbind(y1..y30) ~ x + z + (1 | id)", data)
print("numba" in sys.modules)"""
    assert python(code, tmp_path).strip() == "False"


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    code = """from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from clipformula.kernels import loading
loading.SMALL_SECONDS = loading.LOADING_SECONDS = 0
y = np.arange(640.0).reshape(10, 64)
print(c.clip("~ 1", {"id": range(10)}, "id", outcomes=y, n_flips=99).tidy()["estimate"][0])
print(len(sys.modules["clipformula.kernels.rotation"].rotate.signatures))"""
    assert list(map(float, python(code, tmp_path).split())) == pytest.approx([288, 1])


def test_nulls_that_start_from_the_full_fit_end_where_the_others_do(monkeypatch):
    data = simulate_data(25, 20, 6, beta=np.linspace(0, 3, 6), shared_random_effects=False, seed=0)
    formula = "cbind(y1..y6) ~ x + z + (x + z | id)"
    expected = clip(formula, data, n_flips=100)
    monkeypatch.setattr("clipformula.covariance.mixed.random_effects._WORTH_A_START", 1)
    assert_same(clip(formula, data, n_flips=100), expected, NUMBERS[:3], 1e-4)
