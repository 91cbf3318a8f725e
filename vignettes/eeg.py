# %% [markdown]
# # EEG
#
# A 2 x 2 experiment: faces or cars, intact or scrambled. Run `python eeg.py FILE` on a CSV file
# with the columns `subject`, `stimulus` and `form`, optionally `time_ms`, and one per electrode.
# Without a file, as on this page, the data are **simulated**. This needs the extras `plot`,
# `mne` and `tfce`.

# %%
import sys

import mne
import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.ndimage import gaussian_filter1d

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
    noise = gaussian_filter1d(2 * rng.normal(size=signal.shape), 1.5, axis=0)
    noise += rng.normal(size=(30, len(names)))[table["subject"]]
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
# ## From Epochs to clusters
#
# Pass MNE Epochs, or a list with one per subject; without `data=`, their metadata is the table of
# trials. Here each epoch is a subject's average in one condition; single trials go in the same
# way. So do a list of `Evoked`, time-frequency objects, or an array beside a table of trials.

# %%
if "time_ms" not in data:
    sys.exit()
data = data.sort_values(KEYS)
times = np.sort(data["time_ms"].unique()) / 1000
if (data.groupby(KEYS[:3]).size() != len(times)).any():
    sys.exit("Every subject and condition needs one row at each time.")
microvolts = data[electrodes].to_numpy().reshape(-1, len(times), len(electrodes)).transpose(0, 2, 1)
info = mne.create_info(electrodes, round(1 / np.diff(times).mean()), "eeg")
metadata = data[KEYS[:3]].iloc[:: len(times)].reset_index(drop=True)
epochs = mne.EpochsArray(microvolts, info, tmin=times[0], verbose="error")
whole = clip(right, metadata, outcomes=epochs, contrasts="sum", test="stimulus", n_flips=1000)
clusters = whole.cluster_test("stimulus")
print(clusters)

# %% [markdown]
# Neighbours come from the Epochs' montage or, as here, the standard positions of the channels'
# names. A cluster's p-value shows that something in it has an effect, not where or when; `TDP`
# bounds how much of it does.
#
# ## Figures

# %%
figure, axes = pyplot.subplot_mosaic("mmm;ccs", figsize=(12, 8), layout="constrained")
whole.plot("map", clusters=clusters, ax=axes["m"])
whole.plot("curve", clusters=clusters, ax=axes["c"])
whole.plot("scalp", time=0.13, show="estimate", clusters=clusters, ax=axes["s"])
figure.suptitle(source)
figure.savefig("clusters.png")

# %% [markdown]
# ## Without a threshold
#
# TFCE gives each point an adjusted p-value that draws strength from its neighbours. Max-T, the
# default, finds fewer points, but each of them can be claimed by itself.

# %%
print(whole.adjust("tfce").summary(max_rows=6))
