"""Time and memory beside numpy, MNE, lme4 and mixedlm-rs. Run it on an idle Linux machine.

Times are the least of several runs, after one to warm up. Needs R with lme4, and 4 GB of disk.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import mixedlm_rs
import mne
import numpy as np
import pandas as pd

from clipformula import ClipWarning, clip, load_dataset, simulate_data

import pages
from harness import HERE, RESULTS

rng = np.random.default_rng(0)


def seconds(work, repeats=5):
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def allocated(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def resident(code):
    """Run code in a new process, and give its peak resident memory in MB, imports included."""
    report = "\nprint([l for l in open('/proc/self/status') if 'VmHWM' in l][0].split()[1])"
    return (
        int(subprocess.check_output([sys.executable, "-c", code + report], cwd=HERE)) * 1024 / 1e6
    )


def lme4_seconds(data, formulas, repeats, what="fit"):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        command = ["Rscript", HERE / "lme4_timing.R", Path(folder) / "data.csv", str(repeats), what]
        return float(subprocess.check_output([*command, *formulas]))


def make_trials(subjects, trials):
    a, b = rng.choice(["u", "v"], (2, subjects * trials))
    return pd.DataFrame({"subject": np.repeat(np.arange(subjects), trials), "a": a, "b": b})


def make_eeg(subjects=40, trials=270, outcomes=7000):
    y = rng.standard_normal((subjects, trials, outcomes), dtype="float32")
    y += rng.standard_normal((subjects, 1, outcomes), dtype="float32")
    return make_trials(subjects, trials), y.reshape(-1, outcomes)


def eeg(options):
    trials, single = make_eeg()
    x, signs = rng.normal(size=(40, 4, 270)), rng.choice([-1.0, 1.0], (5000, 40))
    for y in (single.astype(float), single):

        def floor(y=y):
            sums = (x.astype(y.dtype) @ y.reshape(40, 270, -1)).astype(float)
            for coefficient in range(4):
                signs @ sums[:, coefficient]

        def run(bar, y=y):
            return lambda: clip(f"~ a * b + ({bar} | subject)", trials, outcomes=y).tidy()

        least = seconds(floor)
        yield f"EEG {y.dtype}, independence", "s", seconds(run(0)), "floor", least, 4
        yield f"EEG {y.dtype}, independence", "MB", allocated(run(0)), "Y", y.nbytes / 1e6, 0.25
        yield f"EEG {y.dtype}, (1 | subject)", "s", seconds(run(1), 2), "floor", least, 20


def one_sample(options):
    y = rng.normal(size=(40, 7000))
    ours = seconds(lambda: clip("~ 1", {"id": np.arange(40)}, "id", outcomes=y).tidy())
    theirs = seconds(lambda: mne.stats.permutation_t_test(y, 5000, verbose=False))
    yield "40 x 7,000 contrasts", "s", ours, "MNE", theirs, 1 / 3


def slopes(options):
    data = simulate_data(100, 35, 1000, shared_random_effects=False, seed=0)
    bar = " + (1 + x + z | id)"
    # For each outcome, clip fits the full model and one without each of the three columns.
    fixed_parts = [
        f"y{k} ~ {right}" for k in range(1, 11) for right in ("x + z", "0 + x + z", "z", "x")
    ]
    same_fits = [fixed + bar for fixed in fixed_parts]
    few = data.iloc[:, :13]
    ours = seconds(lambda: clip("cbind(y1..y10) ~ x + z" + bar, few))
    yield "random slopes, 10 outcomes", "s", ours, "lme4", lme4_seconds(few, same_fits, 1), 1 / 20
    ours = seconds(lambda: clip("cbind(y1..y1000) ~ x + z" + bar, data), 2) / 4000
    theirs = (
        seconds(
            lambda: [
                mixedlm_rs.mixedlm(fixed, few, groups=few["id"], re_formula="~ x + z").fit()
                for fixed in fixed_parts
            ],
            2,
        )
        / 40
    )
    yield "random slopes, 1,000 outcomes", "ms a fit", 1e3 * ours, "mixedlm-rs", 1e3 * theirs, 1 / 3


def sleepstudy(options):
    data, formula = load_dataset("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    ours = seconds(lambda: str(clip(formula, data).summary()), 20)
    yield (
        "sleepstudy with summary",
        "s",
        ours,
        "lme4",
        lme4_seconds(data, [formula], 20, "summary"),
        1,
    )


def crossed(options):
    if options.kb07:
        data = pd.read_csv(options.kb07)
        for name, bars in {
            "(1 + P | item)": ("1", "1 + P"),
            "maximal": ("1 + S + P + C",) * 2,
        }.items():
            formula = "RTtrunc ~ S + P + C + ({} | subject) + ({} | item)".format(*bars)
            ours = seconds(lambda formula=formula: clip(formula, data), 3)
            yield (
                f"kb07 {name}: 5 fits and tests",
                "s",
                ours,
                "1 lme4 fit",
                lme4_seconds(data, [formula], 3),
                2,
            )
    code = """import clipformula as c
data = c.simulate_data(330, 80, n_items=80, item_sd=(1, 0.5), seed=0).sample(25_000, random_state=0)
c.clip("y ~ x + z + (1 + x | id) + (1 + x | item)", data)"""
    yield "25,000 rows, 330 x 80 crossed", "MB", resident(code), "1 GB", 1000, 1


def scaling(options):
    base = {"subjects": 40, "trials": 50, "outcomes": 1000, "flips": 2000}

    def measure(bar, flips, **sizes):
        trials, y = make_eeg(**sizes)

        def work():
            clip(f"~ a * b + ({bar} | subject)", trials, outcomes=y, n_flips=flips)

        return seconds(work, 3), allocated(work)

    for bar in (0, 1):
        before = measure(bar, **base)
        for name, size in base.items():
            for unit, after, start in zip(
                ("s", "MB"), measure(bar, **base | {name: 10 * size}), before, strict=True
            ):
                yield f"10 x {name}, ({bar} | subject)", unit, after, "before", start, 12


def on_disk(options):
    with tempfile.TemporaryDirectory() as folder:
        file, table = Path(folder) / "y.npy", Path(folder) / "trials.csv"
        y = np.lib.format.open_memmap(file, "w+", "float32", (10_800, 93_000))
        for start in range(0, len(y), 270):
            y[start : start + 270] = rng.standard_normal((270, y.shape[1]), dtype="float32")
        y.flush()
        make_trials(40, 270).to_csv(table, index=False)
        mapped = f"np.load({str(file)!r}, mmap_mode='r')"
        # Each task reads its own rows, as it would from Zarr or HDF5.
        read = f"dask.delayed(lambda k: np.array({mapped}[90 * k : 90 * k + 90]))"
        lazy = (
            f"da.concatenate([da.from_delayed({read}(k), (90, 93_000), 'f4') for k in range(120)])"
        )
        for name, outcomes, bar in (
            ("memory map", mapped, 0),
            ("memory map", mapped, 1),
            ("Dask", lazy, 0),
        ):
            code = f"""import dask, dask.array as da, numpy as np, pandas as pd, clipformula as c
c.clip("~ a * b + ({bar} | subject)", pd.read_csv({str(table)!r}), outcomes={outcomes}).tidy()"""
            yield f"4 GB Y, {name}, ({bar} | subject)", "MB", resident(code), "1 GB", 1000, 1


def main():
    parts = {
        part.__name__: part
        for part in (eeg, one_sample, slopes, sleepstudy, crossed, scaling, on_disk)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kb07", help="the kb07 data as a CSV file; those rows are left out without it"
    )
    parser.add_argument(
        "--only", nargs="+", choices=parts, help="run some parts, and write nothing"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", ClipWarning)
    rows = [row for name in options.only or parts for row in parts[name](options)]
    table = pd.DataFrame(rows, columns=["work", "unit", "clip", "beside", "theirs", "target"])
    table.insert(5, "ratio", table["clip"] / table["theirs"])
    table["met"] = table["ratio"] <= table["target"]
    print(table.round(3).to_string(index=False))
    if not options.only:
        table.round(4).to_csv(RESULTS / "speed.csv", index=False)
        pages.performance()


if __name__ == "__main__":
    main()
