"""Time and memory beside numpy, MNE, lme4 and mixedlm-rs. Run it on an idle Linux machine.

Times are the least of several runs, after one to warm up. Needs R with lme4 and mlmRev, and
20 GB of disk.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import mixedlm_rs
import mne
import numpy as np
import pandas as pd

from clipformula import ClipWarning, clip, load_dataset, simulate_data

import lmeeeg_rival
import pages
from harness import HERE, RESULTS, r_dataset

rng = np.random.default_rng(0)
CROSSED = "(1 | subject) + (1 | item)"
SLOPES = "(1 + a + b | subject) + (1 + a | item)"


def seconds(work, repeats=5, warm=True):
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[warm:])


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
    """`what` is "fit", "summary", or a family for glmer."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        command = ["Rscript", HERE / "lme4_timing.R", Path(folder) / "data.csv", str(repeats), what]
        return float(subprocess.check_output([*command, *formulas]))


def make_trials(subjects, trials):
    a, b = rng.choice(["u", "v"], (2, subjects * trials))
    subject, trial = np.divmod(np.arange(subjects * trials), trials)
    return pd.DataFrame(
        {"subject": subject, "item": trial % 135, "group": subject < 14, "a": a, "b": b}
    )


def make_eeg(subjects=40, trials=270, outcomes=7000):
    y = rng.standard_normal((subjects, trials, outcomes), dtype="float32")
    y += rng.standard_normal((subjects, 1, outcomes), dtype="float32")
    return make_trials(subjects, trials), y.reshape(-1, outcomes)


def eeg(options):
    trials, single = make_eeg()
    x, signs = rng.normal(size=(40, 4, 270)), rng.choice([-1.0, 1.0], (5000, 40))

    def floor(y):
        sums = (x.astype(y.dtype) @ y.reshape(40, 270, -1)).astype(float)
        for coefficient in range(4):
            signs @ sums[:, coefficient]

    def run(right, y):
        return lambda: clip(f"~ {right}", trials, outcomes=y).tidy()

    plain = "a * b + (0 | subject)"
    for y in (single, single.astype(float)):
        least = seconds(partial(floor, y))
        yield f"EEG {y.dtype}, independence", "s", seconds(run(plain, y)), "floor", least
        yield f"EEG {y.dtype}, independence", "MB", allocated(run(plain, y)), "Y", y.nbytes / 1e6
    for name, right in {
        "(1 | subject)": "a * b + (1 | subject)",
        "groups of 14 and 26, sandwich score": "a * group + (0 | subject)",
    }.items():
        yield f"EEG, {name}", "s", seconds(run(right, y), 2), "floor", least
    by_item = y + 0.5 * rng.normal(size=(135, 7000))[trials["item"]]
    crossed = seconds(run("a * b + (1 | subject) + (1 | item)", by_item), 2, warm=False)
    yield "EEG, (1 | subject) + (1 | item)", "s", crossed, "floor", least
    for name, right, values, more in (
        ("(0 | subject) + (0 | item)", "", by_item, {}),
        ("(a * b | subject), pooled", "(a * b | subject)", y, {"working": "pooled"}),
        ("slopes of both factors, pooled", SLOPES, by_item, {"working": "pooled"}),
        ("made binary, (0 | subject)", "(0 | subject)", y > 0, {"family": "binomial"}),
        ("made binary, (1 | subject)", "(1 | subject)", y > 0, {"family": "binomial"}),
    ):
        work = partial(clip, f"~ a * b + {right or name}", trials, outcomes=values, **more)
        yield f"EEG, {name}", "s", seconds(work, 1, warm=False), "floor", least
    for name, right, values, more in (
        ("(a * b | subject)", "(a * b | subject)", y, {}),
        ("slopes of both factors", SLOPES, by_item[:, :100], {}),
        ("made binary, crossed", CROSSED, by_item[:, :60] > 0, {"family": "binomial"}),
    ):
        work, count = (
            partial(clip, f"~ a * b + {right}", trials, outcomes=values, **more),
            values.shape[1],
        )
        name += f", scaled from {count} outcomes" * (count < 7000)
        yield f"EEG, {name}", "s", seconds(work, 1, warm=False) * 7000 / count, "floor", least
    groups = partial(clip, "~ a * group + (0 | subject)", trials, outcomes=np.exp(y / 2))
    skewed, sandwich = (seconds(partial(groups, score=s), 3) for s in ("skewed", "sandwich"))
    yield "EEG, made log-normal, skewed score", "s", skewed, "sandwich", sandwich
    del groups
    y[rng.random(y.shape, dtype="float32") < 0.02] = np.nan
    yield "EEG, independence, 2% of values missing", "s", seconds(run(plain, y), 2), "floor", least


def first_call(options):
    """A new process, after its imports and with compiled code in the cache."""
    code = """import time, speed
trials, y = speed.make_eeg()
y, start = y.astype(float), time.perf_counter()
speed.clip("~ a * b + (0 | subject)", trials, outcomes=y).tidy()
print(time.perf_counter() - start)"""
    runs = [
        float(subprocess.check_output([sys.executable, "-c", code], cwd=HERE)) for _ in range(2)
    ]
    yield "EEG float64, independence, first call of a process", "s", min(runs), "", np.nan


def one_sample(options):
    y = rng.normal(size=(40, 7000))
    ours = seconds(lambda: clip("~ 1", {"id": np.arange(40)}, "id", outcomes=y).tidy(), 20)
    theirs = seconds(lambda: mne.stats.permutation_t_test(y, 5000, verbose=False))
    yield "40 x 7,000 contrasts", "s", ours, "MNE", theirs


def neighbourhoods(options):
    if not options.n170:
        return
    wide = pd.read_csv(options.n170).sort_values(["subject", "stimulus", "form", "time_ms"])
    channels = list(wide.columns[4:])
    y = wide[channels].to_numpy().reshape(40, 2, 2, 256, 28).mean(axis=2)
    y = (y[:, 0] - y[:, 1]).transpose(0, 2, 1).copy()
    info = mne.create_info(channels, 256, "eeg").set_montage("easycap-M1", match_case=False)
    sensors = mne.channels.find_ch_adjacency(info, "eeg")[0]
    whole = mne.stats.combine_adjacency(sensors, 256)

    def fit():
        return clip("~ 1", {"id": np.arange(40)}, "id", outcomes=y, n_flips=1000)

    theirs = partial(
        mne.stats.permutation_cluster_1samp_test,
        y,
        n_permutations=1000,
        adjacency=whole,
        verbose="error",
    )
    ours = seconds(lambda: fit().cluster_test(adjacency=[sensors, None]))
    yield "40 x 7,168 N170 contrasts, cluster mass", "s", ours, "MNE", seconds(theirs, 2)
    ours = seconds(lambda: fit().adjust("tfce", adjacency=[sensors, None]), 2)
    stepped = seconds(partial(theirs, threshold={"start": 0, "step": 0.2}), 1, warm=False)
    yield "the same, TFCE", "s", ours, "MNE at step 0.2", stepped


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
    yield (
        "random slopes, 10 outcomes",
        "s",
        ours,
        "lme4, 4 fits each",
        lme4_seconds(few, same_fits, 1),
    )
    yield "the same", "s", ours, "lme4, 1 fit each", lme4_seconds(few, same_fits[::4], 1)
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
    yield "random slopes, 1,000 outcomes", "ms a fit", 1e3 * ours, "mixedlm-rs", 1e3 * theirs


def lmeeeg(options):
    data, y = lmeeeg_rival.draw(rng, 300)
    ours = seconds(partial(clip, "~ x + (1 | id)", data, outcomes=y, test="x", n_flips=1000))
    theirs = seconds(partial(lmeeeg_rival.lmeeeg_p_values, data, y, 1000), 1, warm=False)
    yield "20 x 40 rows, 300 outcomes, one term, 1,000 flips", "s", ours, "lmeEEG", theirs


def sleepstudy(options):
    data, formula = load_dataset("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    ours = seconds(lambda: str(clip(formula, data).summary()), 20)
    yield (
        "sleepstudy with summary",
        "s",
        ours,
        "lme4",
        lme4_seconds(data, [formula], 20, "summary"),
    )


def crossed(options):
    if options.kb07:
        data = pd.read_csv(options.kb07)
        for name, bars in {
            "(1 + P | item)": ("1", "1 + P"),
            "S + P + C in both bars": ("1 + S + P + C",) * 2,
        }.items():
            formula = "RTtrunc ~ S + P + C + ({} | subject) + ({} | item)".format(*bars)
            ours = seconds(lambda formula=formula: clip(formula, data), 3)
            yield (
                f"kb07 {name}: 5 fits and tests",
                "s",
                ours,
                "1 lme4 fit",
                lme4_seconds(data, [formula], 1),
            )
        maximal = "RTtrunc ~ S * P * C + (S * P * C | subject) + (S * P * C | item)"
        ours = seconds(partial(clip, maximal, data), 1, warm=False)
        yield "kb07 maximal: 9 fits and tests", "s", ours, "", np.nan
    code = """import clipformula as c
data = c.simulate_data(330, 80, n_items=80, item_sd=(1, 0.5), seed=0).sample(25_000, random_state=0)
c.clip("y ~ x + z + (1 + x | id) + (1 + x | item)", data)"""
    yield "25,000 rows, 330 x 80 crossed", "MB", resident(code), "", np.nan


def large_designs(options):
    for name, package, formula in (
        ("star", "mlmRev", "math ~ gr + sx + cltype + (1 | id) + (1 | tch) + (1 | sch)"),
        ("InstEval", "lme4", "y ~ factor(service) + factor(studage) + (1 | s) + (1 | d)"),
    ):
        data = r_dataset(name, package)
        ours = seconds(partial(clip, formula, data), 2, warm=False)
        theirs = lme4_seconds(data.dropna(subset=data.columns.intersection(["sx"])), [formula], 2)
        yield f"{name}, all tests", "s", ours, "1 lme4 fit", theirs


def star_with_slopes(options):
    data = r_dataset("star", "mlmRev").dropna(subset=["math", "sx", "eth"])
    formula = "math ~ gr + sx * eth + cltype + (yrs | id) + (1 | tch) + (yrs | sch)"
    ours = seconds(partial(clip, formula, data), 1, warm=False)
    yield "star with slopes, all tests", "s", ours, "1 lme4 fit", lme4_seconds(data, [formula], 1)


def wide_designs(options):
    cells = pd.DataFrame(itertools.product(range(15), *["uv"] * 3), columns=["id", "a", "b", "c"])
    cells["y"] = rng.normal(size=120) + rng.normal(size=15)[cells["id"]]
    ours, full = (
        seconds(partial(clip, f"y ~ a * b * c + (a * b * c {bar} id)", cells))
        for bar in ("||", "|")
    )
    yield "15 x 8 rows, (a * b * c || id)", "s", ours, "with one bar", full

    def factor_model(levels, clusters, rows, outcomes):
        cluster = np.repeat(np.arange(clusters), rows)
        data = {"id": cluster, "f": rng.integers(0, levels, len(cluster)).astype(str)}
        y = (
            rng.normal(size=(len(cluster), outcomes))
            + rng.normal(size=(clusters, outcomes))[cluster]
        )
        return partial(clip, "~ f + (1 | id)", data, outcomes=y)

    yield (
        "a 100-level factor, 60 x 50 rows, 10 outcomes",
        "s",
        seconds(factor_model(100, 60, 50, 10), 3),
        "",
        np.nan,
    )
    fit = factor_model(4, 40, 40, 500)
    yield (
        "anova() of four levels, 40 x 40 rows, 500 outcomes",
        "s",
        seconds(fit().anova),
        "the fit",
        seconds(fit),
    )


def generalized(options):
    data, formula = (
        r_dataset("VerbAgg", "lme4"),
        "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
    )
    ours = seconds(partial(clip, formula, data, family="binomial"), 2)
    yield (
        "VerbAgg, binomial, all tests",
        "s",
        ours,
        "1 glmer fit",
        lme4_seconds(data, [formula], 1, "binomial"),
    )
    fit = clip(formula, data, family="binomial")
    yield "its confint()", "s", seconds(fit.confint, 1, warm=False), "the fit", ours
    drawing = partial(fit.plot, "effects", "btype")
    yield 'its plot("effects")', "s", seconds(drawing, 1, warm=False), "the fit", ours
    rows = {"id": np.arange(3000) // 50, "y": rng.random(3000) < 0.5}
    few, many = (
        seconds(partial(clip, "y ~ factor(f) + (1 | id)", rows | {"f": f}, family="binomial"), 1)
        for f in (rng.integers(0, levels, 3000) for levels in (5, 50))
    )
    yield "a 50-level factor, 60 x 50 binary rows", "s", many, "5 levels", few
    data = simulate_data(
        40, 100, 1000, gamma=0.4, random_sd=(1, 0, 0), shared_random_effects=False, seed=0
    )
    y = data.iloc[:, 3:] > 0
    ours = seconds(
        partial(clip, "~ x + z + (1 | id)", data, outcomes=y.to_numpy(), family="binomial"),
        1,
        warm=False,
    )
    formulas = [f"y{k} ~ x + z + (1 | id)" for k in range(1, 11)]
    theirs = lme4_seconds(data.iloc[:, :3].join(1 * y.iloc[:, :10]), formulas, 1, "binomial")
    yield (
        "1,000 binary outcomes, 40 x 100 rows, all tests",
        "ms an outcome",
        ours,
        "glmer",
        100 * theirs,
    )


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
                yield f"10 x {name}, ({bar} | subject)", unit, after, "before", start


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
        for name, outcomes, bars in (
            ("memory map", mapped, "(0 | subject)"),
            ("memory map", mapped, "(1 | subject)"),
            ("memory map", mapped, "(0 | subject) + (0 | item)"),
            ("Dask", lazy, "(0 | subject)"),
        ):
            code = "import dask, dask.array as da\n" * (name == "Dask")
            code += f"""import numpy as np, pandas as pd, clipformula as c
c.clip("~ a * b + {bars}", pd.read_csv({str(table)!r}), outcomes={outcomes}).tidy()"""
            yield f"4 GB Y, {name}, {bars}", "MB", resident(code), "", np.nan


def main():
    parts = {
        part.__name__: part
        for part in (
            eeg,
            first_call,
            one_sample,
            neighbourhoods,
            slopes,
            lmeeeg,
            sleepstudy,
            crossed,
            large_designs,
            star_with_slopes,
            wide_designs,
            generalized,
            scaling,
            on_disk,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kb07", help="the kb07 data as a CSV file; those rows are left out without it"
    )
    parser.add_argument(
        "--only", nargs="+", choices=parts, help="run some parts, and keep the other results"
    )
    parser.add_argument("--n170", help="ERP CORE's N170 waveforms as a long CSV; likewise")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ClipWarning)
    path, columns = RESULTS / "speed.csv", ["work", "unit", "clip", "beside", "theirs"]
    tables = dict(iter(pd.read_csv(path).groupby("part"))) if options.only else {}
    for name in options.only or parts:
        tables[name] = pd.DataFrame(parts[name](options), columns=columns).assign(part=name)
        tables[name]["ratio"] = tables[name]["clip"] / tables[name]["theirs"]
        print(tables[name].round(3).to_string(index=False), flush=True)
    pd.concat(tables[name] for name in parts if name in tables).round(4).to_csv(path, index=False)
    pages.performance()


if __name__ == "__main__":
    main()
