"""Run simulations in resumable chunks, and summarise them as rates."""

import argparse
import functools
import io
import json
import multiprocessing
import os
import subprocess
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from clipformula import ClipWarning

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results"
ALPHA = 0.05
FLIPS = 1000
FEW_FLIPS = 200


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument(
        "--cache", type=Path, default=HERE / ".cache", help="delete it to start afresh"
    )
    parser.add_argument("--smoke", action="store_true", help="a few runs; writes no results")
    parser.add_argument("--n170", type=Path, help="ERP CORE's N170 waveforms, as a long CSV")
    parser.add_argument("--counts", type=Path, help="the dietswap counts, as a wide CSV")
    return parser.parse_args()


def _chunk(task):
    function, cell, first, count, path = task
    if not path.exists():
        warnings.simplefilter("ignore", ClipWarning)
        # The seeds depend on the cell alone, so that rival methods see the same data.
        key = zlib.crc32(json.dumps(cell, sort_keys=True).encode())
        rngs = [np.random.default_rng([key, run]) for run in range(first, first + count)]
        rows = [
            [method, measure, float(value)] for method, measure, value in function(rngs, **cell)
        ]
        partial = path.with_suffix(".part")
        partial.write_text(json.dumps(rows))
        partial.replace(path)
    return pd.DataFrame(
        json.loads(path.read_text()), columns=["method", "measure", "value"]
    ).assign(**cell)


def simulate(name, jobs, options, chunk=50):
    """Run each job (function, cells, runs) and write the mean of every measure to results/.

    A function takes one generator per run and a cell's settings, and yields (method, measure,
    value) for each run.
    """
    tasks = []
    for function, cells, runs in jobs:
        for cell in cells[:1] if options.smoke else cells:
            for first in range(0, 1 if options.smoke else runs, chunk):
                count = 2 if options.smoke else min(chunk, runs - first)
                label = "-".join(map(str, [function.__name__, *cell.values(), first, count]))
                path = options.cache / name / f"{label}.json"
                path.parent.mkdir(parents=True, exist_ok=True)
                tasks.append((function, cell, first, count, path))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        table = pd.concat(tqdm(pool.map(_chunk, tasks), name, len(tasks), disable=None))
    keys = [*table.columns[3:], "method", "measure"]
    summary = table.groupby(keys, sort=False, dropna=False)["value"].agg(rate="mean", runs="count")
    summary = summary.round(4).reset_index()
    print(summary.to_string(index=False))
    if not options.smoke:
        summary.to_csv(RESULTS / f"{name}.csv", index=False)


def size_and_power(method, p_values):
    """Read the p-values of a true null and a false one."""
    yield method, "size", p_values[0] <= ALPHA
    yield method, "power", p_values[1] <= ALPHA


@functools.cache
def r_dataset(name, package):
    code = f'data({name}, package = "{package}"); write.csv({name}, row.names = FALSE)'
    return pd.read_csv(io.StringIO(subprocess.check_output(["Rscript", "-e", code], text=True)))


def with_data(function, **data):
    """Give a simulation arguments that are no part of its cells."""
    return functools.update_wrapper(functools.partial(function, **data), function)


def noise(rng, n_outcomes, correlation=0.0):
    """Make a function that draws (rows, outcomes) of mean 0 and SD 1, equally correlated."""

    def draw(n_rows, law="normal"):
        values = getattr(rng, law)(size=(n_rows, n_outcomes + 1)) - (law == "exponential")
        return np.sqrt(1 - correlation) * values[:, 1:] + np.sqrt(correlation) * values[:, :1]

    return draw


def max_t_rates(method, run, y, planted, joint=False):
    """Test the true nulls y, and then the same with `planted` in place of the first outcome."""
    if y.shape[1] > 1 and not joint:
        # One fit serves both, since an outcome's statistic does not depend on the others.
        fit = run(np.column_stack([y, planted]))
        values = np.nan_to_num(np.abs(fit.null_distribution()))
        nulls, mixed = values[:, :-1].max(axis=1), values[:, 1:].max(axis=1)
        p_values = np.mean(nulls >= nulls[0] - 1e-9), np.mean(mixed >= values[0, -1] - 1e-9)
    else:
        fit, other = run(y), run(np.column_stack([planted, y[:, 1:]]))
        nulls, mixed = ((f.anova() if joint else f.tidy())["p_adjusted"] for f in (fit, other))
        p_values = nulls.min(), mixed.iloc[0]
    yield from size_and_power(method, p_values)
