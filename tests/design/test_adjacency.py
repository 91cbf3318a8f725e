"""Which outcomes are neighbours, and MNE's objects as people have them."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

from clipformula import ClipError, ClipWarning, clip

from support import assert_same, text_of

CHANNELS = ["Fp1", "O2", "Fp2", "O1", "Cz", "C3", "C4", "Pz", "Fz", "T7", "T8"]
ROWS = {"id": range(12)}
pytestmark = pytest.mark.filterwarnings("ignore:.*(montage|inplace)")


@pytest.fixture
def y():
    values = np.random.default_rng(0).normal(size=(12, 11, 30))
    values[:, :4, 10:20] += 3  # the front and the back, which follow each other in the list
    return values


def make_info(channels=CHANNELS):
    return mne.create_info(channels, 256, "eeg").set_montage("easycap-M1")


def evokeds(y):
    return [mne.EvokedArray(own, make_info(), verbose="error") for own in y]


def run(outcomes):
    return clip("~ 1", ROWS, "id", outcomes=outcomes, n_flips=300)


def labelled(y, channels=CHANNELS):
    return xr.DataArray(
        y, {"channel": channels, "time": np.arange(30) / 256}, ["id", "channel", "time"]
    )


def strongest(table):
    return sorted(sorted(own) for own in table["channel"][:2])


@pytest.mark.parametrize("form", [evokeds, labelled])
def test_channels_are_joined_by_position_and_never_by_order(y, form):
    table = run(form(y)).cluster_test(threshold=4)
    assert strongest(table) == [["Fp1", "Fp2"], ["O1", "O2"]]
    assert (table["time_from"][0], table["time_to"][0]) == (10 / 256, 19 / 256)
    assert table["extent"][0].startswith(
        "39 to 74 ms; " if form is evokeds else "time 0.039 to 0.074; "
    )


def test_every_way_to_give_the_neighbours(y):
    fit = run(evokeds(y))
    matrix, names = mne.channels.find_ch_adjacency(make_info(), "eeg")
    frame = pd.DataFrame(matrix.toarray(), names, names)
    whole = mne.stats.combine_adjacency(matrix, 30)
    expected = fit.cluster_test()
    for given in (
        matrix,
        (matrix, names),
        frame.iloc[::-1, np.roll(np.arange(11), 3)],
        {"channel": frame},
        [(matrix, names), None],
        [matrix, sparse.eye_array(30, k=1)],
        whole,
    ):
        assert_same(fit.cluster_test(adjacency=given), expected, ["size", "mass", "p_value"])
    picked = run(labelled(y).sel(channel=["O1", "Fp1", "O2", "Fp2"]))
    assert strongest(picked.cluster_test(threshold=4, adjacency=frame)) == strongest(
        fit.cluster_test(threshold=4)
    )
    assert all(len(own) == 1 for own in fit.cluster_test(adjacency={"channel": False})["channel"])


def test_time_is_joined_in_its_own_order(y):
    shuffled = labelled(y).isel(time=np.random.default_rng(0).permutation(30))
    assert_same(run(shuffled).cluster_test(), run(labelled(y)).cluster_test(), ["mass", "p_value"])


@pytest.mark.parametrize(
    ("channels", "given", "message"),
    [
        (list("abcdefghijk"), None, "a, b.*no position.*adjacency="),
        (list(range(11)), None, "no position"),
        (CHANNELS, np.eye(7), r"shape \(7, 7\).*330 x 330"),
        (CHANNELS, {"channel": np.eye(7)}, "11 x 11"),
        (CHANNELS, {"space": None}, "Unknown axis"),
        (CHANNELS, [np.eye(11)], "1 matrices, for the 2 axes"),
        (CHANNELS, (np.eye(3), CHANNELS[:3]), "no entry for O1"),
        (CHANNELS, "delaunay", "square matrices"),
    ],
)
def test_unknown_neighbours_say_what_to_pass(y, channels, given, message):
    with pytest.raises(ClipError, match=message):
        run(labelled(y, channels)).cluster_test(adjacency=given)


def test_lists_in_another_order_or_with_rounded_times(y):
    parts = evokeds(y)
    parts[3].reorder_channels(CHANNELS[::-1])
    parts[5].shift_time(1e-7)
    assert_same(run(parts), run(y))
    assert parts[3].ch_names == CHANNELS[::-1]
    parts[5].shift_time(1 / 256)
    with pytest.raises(ClipError, match="position 5 differs"):
        run(parts)


def test_time_frequency_objects(y):
    waves = np.tile(y[:, :5], 5)
    epochs = mne.EpochsArray(
        waves, make_info(CHANNELS[:5]), metadata=pd.DataFrame(ROWS), verbose="error"
    )
    options = {
        "n_cycles": 2,
        "return_itc": False,
        "average": False,
        "decim": 15,
        "verbose": "error",
    }
    power = mne.time_frequency.tfr_morlet(epochs, np.array([20.0, 30, 40]), **options)
    fit = clip("~ 1 + (0 | id)", outcomes=power, n_flips=300)
    assert_same(fit, run(power.data))
    assert_same(fit, run([power[row].average() for row in range(12)]))
    assert fit.cluster_test()["extent"][0].startswith("20 to 40 Hz; 0 to 527 ms; ")
    with pytest.raises(ClipError, match="complex"):
        run(mne.time_frequency.tfr_morlet(epochs, np.array([20.0]), output="complex", **options))


def test_the_summary_of_waveforms_lists_windows(y):
    fit = run(evokeds(y))
    assert "39 to 74 ms; O1 10" in text_of(fit)
    assert "Fp1:39 ms" in str(fit.summary(None))
    assert fit.tidy()["outcome"][10] == "Fp1:0.0390625"


def test_a_part_that_lacks_a_category_keeps_the_order(y):
    def part(rows, levels):
        load = pd.Categorical(np.resize(levels, 6), levels, ordered=True)
        table = pd.DataFrame({"id": range(12)[rows], "load": load})
        return mne.EpochsArray(y[rows], make_info(), metadata=table, verbose="error")

    parts = [part(slice(6), ["low", "high"]), part(slice(6, 12), ["low", "mid", "high"])]
    assert "polynomial contrasts over low, mid, high" in text_of(
        clip("~ load", None, "id", outcomes=parts, n_flips=20)
    )


def test_bad_and_other_channels_warn(y):
    parts = [own.set_channel_types({"T8": "eog"}) for own in evokeds(y)]
    parts[2].info["bads"] = ["Cz"]
    with pytest.warns(ClipWarning, match="do not record the brain.*T8"):
        assert "marked as bad are tested too: Cz" in text_of(run(parts))
