# %% [markdown]
# # EEG
#
# A 2 x 2 experiment: faces or cars, intact or scrambled. Run `python eeg.py FILE` on a CSV file
# with the columns `subject`, `stimulus` and `form`, optionally `time_ms`, and one per electrode.
# Without a file, as on this page, the data are **simulated**. This needs the extras `plot` and
# `mne`.

# %%
import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot

from clipformula import clip

ELECTRODES = "FP1 FP2 F7 F3 Fz F4 F8 C3 Cz C4 P7 P3 Pz P4 P8 PO7 PO8 O1 O2"
KEYS = ["subject", "stimulus", "form", "time_ms"]


def simulate():
    """Make waveforms in which faces are more negative at four posterior sites, near 130 ms."""
    rng = np.random.default_rng(0)
    names = ELECTRODES.split()
    levels = [range(30), ["car", "face"], ["intact", "scrambled"], range(-100, 400, 10)]
    table = pd.MultiIndex.from_product(levels, names=KEYS).to_frame(index=False)
    wave = np.exp(-(((table["time_ms"] - 130) / 30) ** 2)) * (table["stimulus"] == "face")
    signal = np.outer(
        wave * rng.normal(-2, 1, 30)[table["subject"]], np.isin(names, ["P7", "P8", "PO7", "PO8"])
    )
    noise = rng.normal(size=signal.shape) + rng.normal(size=(30, len(names)))[table["subject"]]
    return table.join(pd.DataFrame(signal + noise, columns=names))


def read(path):
    advice = "Save it as comma-separated UTF-8 with decimal points and a header row."
    try:
        table = pd.read_csv(path, skipinitialspace=True).dropna(how="all").rename(columns=str.strip)
    except ValueError as error:
        sys.exit(f"Cannot read {path}: {error}. {advice}")
    table = table.loc[:, ~table.columns.str.startswith("Unnamed:")]
    wrong = [key for key in KEYS[:3] if key not in table]
    wrong += [name for name in table.select_dtypes(exclude="number") if name not in KEYS[:3]]
    if wrong:
        sys.exit(f"These columns of {path} are missing or not numeric: {wrong}. {advice}")
    for factor in ("stimulus", "form"):
        if table[factor].nunique() != 2:
            sys.exit(f"{factor} must have two levels, not {list(table[factor].unique())}.")
    return table


data = read(sys.argv[1]) if len(sys.argv) > 1 else simulate()
source = "data from file" if len(sys.argv) > 1 else "simulated data"
electrodes = [column for column in data.columns if column not in KEYS]
print(f"{source}: {data['subject'].nunique()} subjects, {len(electrodes)} electrodes")

# %% [markdown]
# ## One time window
#
# Average over 110 to 150 ms, and test every electrode. With sum contrasts, each main effect is
# averaged over the other factor.

# %%
window = data[data["time_ms"].between(110, 150)] if "time_ms" in data else data
means = window.groupby(KEYS[:3], as_index=False)[electrodes].mean()
right = "~ stimulus * form + (1 | subject)"
effects = ["stimulus1", "form1", "stimulus1:form1"]
fit = clip(right, means, outcomes=means[electrodes], contrasts="sum", test=effects)
figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained")
for effect, ax in zip(effects, axes, strict=True):
    found = fit.tidy().query("term == @effect and p_adjusted <= 0.05")["outcome"]
    print(f"{effect} ({len(found)}): {' '.join(found) or 'none'}")
    fit.plot("scalp", effect, ax=ax)
figure.suptitle(f"110-150 ms, {source}")
figure.savefig("scalp.png")

# %% [markdown]
# ## Every electrode at every time
#
# Max-T now runs over all channel and time pairs. `tdp` then bounds how many true effects lie in a
# region, even one chosen from this map.

# %%
if "time_ms" in data:
    long = data.melt(KEYS, var_name="electrode")
    long["electrode"] = pd.Categorical(long["electrode"], electrodes)
    whole = clip(
        "value " + right, long, outcomes_by=["electrode", "time_ms"], contrasts="sum", test=effects
    )
    ax = whole.plot("map", "stimulus1")
    ax.set_title(f"stimulus1, {source}")
    ax.figure.savefig("map.png")
    region = whole.outcomes.eval(
        "110 <= time_ms <= 150 and electrode in ['P7', 'P8', 'PO7', 'PO8']"
    )
    print(whole.tdp(region))

# %% [markdown]
# ## Single trials
#
# Trials need no table of voltages. Pass MNE Epochs, one per subject, with `subject` and the
# conditions in their metadata; or an array, a memory map or a Dask array beside a table of trials:
#
# ```python
# fit = clip("~ stimulus * form + (1 | subject)", outcomes=list_of_epochs, contrasts="sum")
# fit.to_array("stimulus1")  # adjusted p-values, channels by times
# ```
