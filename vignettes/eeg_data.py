"""Simulated epochs for the EEG tutorial."""

import mne
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

ELECTRODES = "FP1 FP2 F7 F3 Fz F4 F8 C3 Cz C4 P7 P3 Pz P4 P8 PO7 PO8 O1 O2"


def simulated_epochs():
    """Give 30 subjects' averages, in which faces are more negative at four sites near 130 ms."""
    rng, names, times = np.random.default_rng(0), ELECTRODES.split(), np.arange(-100, 400, 10)
    levels = {"subject": range(30), "stimulus": ["car", "face"], "form": ["intact", "scrambled"]}
    trials = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    size = rng.normal(-2, 1, 30)[trials["subject"]] * (trials["stimulus"] == "face").to_numpy()
    pattern = np.outer(
        np.isin(names, ["P7", "P8", "PO7", "PO8"]), np.exp(-(((times - 130) / 30) ** 2))
    )
    noise = gaussian_filter1d(2 * rng.normal(size=(len(trials), *pattern.shape)), 1.5)
    noise += rng.normal(size=(30, len(names), 1))[trials["subject"]]
    volts, info = 1e-6 * (size[:, None, None] * pattern + noise), mne.create_info(names, 100, "eeg")
    return mne.EpochsArray(volts, info, tmin=-0.1, metadata=trials, verbose="error")
