# %% [markdown]
# # EEG
#
# A [simulated](eeg_data.py) 2 x 2 experiment: faces or cars, intact or scrambled. Faces are more
# negative at four posterior sites near 130 ms, and nothing else has an effect. This needs the
# extras `plot`, `mne` and `tfce`.
#
# Pass MNE Epochs, or a list with one per subject; their metadata is the table of trials. With
# `"sdif"` contrasts, each main effect is the second level less the first, averaged over the other
# factor.

# %%
from eeg_data import simulated_epochs
from matplotlib import pyplot

from clipformula import clip

epochs = simulated_epochs()  # or mne.read_epochs("yours-epo.fif")
fit = clip("~ stimulus * form + (1 | subject)", outcomes=epochs, contrasts="sdif", n_flips=1000)
clusters = fit.cluster_test()
print(clusters)

# %% [markdown]
# Neighbours come from the montage or, as here, the channels' names. `TDP` bounds the share of a
# cluster that has an effect.

# %%
figure, axes = pyplot.subplot_mosaic("mmm;ccs", figsize=(12, 8), layout="constrained")
fit.plot("map", clusters=clusters, ax=axes["m"])
fit.plot("curve", clusters=clusters, ax=axes["c"])
fit.plot("scalp", time=0.13, show="estimate", clusters=clusters, ax=axes["s"])
figure.savefig("clusters.png")

# %% [markdown]
# TFCE needs no threshold. Max-T, the default, finds fewer points, but each can be claimed by
# itself.

# %%
for result in fit, fit.adjust("tfce"):
    print((result.to_array("stimulusface-car") <= 0.05).sum())

# %% [markdown]
# A CSV with a column per electrode and a row per time needs no Epochs:
# `clip("cbind(FP1..O2) ~ stimulus + (1 | subject)", table, outcomes_by="time_ms")`.
