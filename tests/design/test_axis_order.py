"""Neighbours without labels are read in the right order, or the order is said."""

import itertools
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from mne.stats import combine_adjacency

from clipformula import ClipError, ClipWarning, clip
from clipformula.design.adjacency import find_neighbours
from clipformula.errors import Notes

CHANNELS = ["Pz", "Fz", "Cz", "C3", "C4", "Oz"]
IDS = {"id": np.arange(12)}


def noise(*shape):
    return np.random.default_rng(0).normal(size=(12, *shape))


def run(outcomes):
    return clip("~ 1", IDS, "id", outcomes=outcomes, n_flips=50)


def read(fit, adjacency=None):
    notes = Notes()
    found = find_neighbours(fit._findings.overview.grid, adjacency, notes)
    return found.matrix.toarray(), " ".join(notes.messages)


def links(count, seed=0):
    upper = np.triu(np.random.default_rng(seed).random((count, count)) < 0.5, 1)
    return 1.0 * (upper | upper.T)


def epochs(n_times, names=CHANNELS, types="eeg"):
    info = mne.create_info(names, 100, types)
    return mne.EpochsArray(noise(len(names), n_times), info, verbose="error")


@pytest.mark.parametrize("n_times", [6, 9])
def test_mnes_time_major_matrix_is_recognised(n_times):
    fit, sensors = run(epochs(n_times)), links(6)
    expected = read(fit, {"channel": sensors})[0]
    for whole in combine_adjacency(n_times, sensors), combine_adjacency(sensors, n_times):
        matrix, said = read(fit, whole)
        assert np.array_equal(matrix, expected) and not said


def test_every_order_of_three_axes():
    fit, parts = run(noise(5, 4, 3)), [links(5), 4, 3]
    for order in itertools.permutations(parts):
        matrix, said = read(fit, combine_adjacency(*order))
        assert np.array_equal(matrix, read(fit, [parts[0], None, None])[0]) and not said


def test_an_order_that_cannot_be_told_is_said():
    with pytest.warns(ClipWarning, match="read as channel by time"):
        run(epochs(5)).cluster_test(adjacency=links(30))
    with pytest.warns(ClipWarning, match="read as dim_1 by dim_2"):
        run(noise(5, 5)).adjust("tfce", adjacency=combine_adjacency(links(5, 1), links(5, 2)))


def test_long_data_warn_of_a_bare_matrix_unless_their_order_is_ours():
    rows = pd.DataFrame(
        itertools.product(range(12), CHANNELS, range(3)), columns=["id", "channel", "t"]
    )
    rows["y"], labelled = noise(18).ravel(), pd.DataFrame(links(6), CHANNELS, CHANNELS)
    own, ours = (
        clip("y ~ 1", d, "id", outcomes_by=["channel", "t"])
        for d in (rows, rows.sort_values("channel"))
    )
    for bare in links(6), combine_adjacency(3, links(6)):
        assert "order C3, C4, Cz, Fz" in read(own, bare)[1] and not read(ours, bare)[1]
    assert not read(own, labelled)[1]


def test_distances_and_correlations_warn():
    fit = run(noise(8))
    for matrix in np.abs(np.subtract.outer(*[np.arange(8.0)] * 2)), np.corrcoef(noise(8).T):
        assert "Threshold it" in read(fit, matrix)[1] and not read(fit, matrix > 0.3)[1]


@pytest.mark.parametrize("pattern", ["day{}", "{}", "t_{}ms", "{}.5"])
def test_numbered_columns_are_neighbours_in_their_numbers_order(pattern):
    numbers = np.array([10, -200, 2, 9, -199])
    matrix, said = read(run(pd.DataFrame(noise(5), columns=list(map(pattern.format, numbers)))))
    ranks = numbers.argsort().argsort()
    assert np.array_equal(matrix, np.abs(np.subtract.outer(ranks, ranks)) == 1) and not said


def test_numbered_sensors_are_not():
    assert (
        "taken for electrodes"
        in read(run(pd.DataFrame(noise(8)).rename(columns=lambda k: f"p{k + 1}")))[1]
    )
    for prefix in "E", "EEG 0", "ch", "roi_":
        with pytest.raises(ClipError, match="cannot be known"):
            read(run(pd.DataFrame(noise(8)).add_prefix(prefix)))


def test_spectra_keep_their_channels_and_frequencies():
    waves = epochs(32)
    waves.info["bads"] = ["Cz"]
    spectra = waves.compute_psd(picks=CHANNELS, exclude=(), verbose="error")
    for given in spectra, [spectra[k].average() for k in range(12)]:
        fit = run(given)
        assert np.allclose(
            fit.to_array(None, "estimate"), spectra.get_data(CHANNELS, ()).mean(axis=0)
        )
        assert list(fit.outcomes)[2:] == ["channel", "frequency"]
    count = len(spectra.freqs)
    assert np.array_equal(read(fit)[0][::count, ::count], read(run(waves))[0][::32, ::32])


@pytest.mark.parametrize(
    ("template", "spelling"),
    [("neuromag306mag", lambda k: k.replace("MEG", "MEG ")), ("ctf275", "{}-2908".format)],
)
def test_meg_neighbours(template, spelling):
    with warnings.catch_warnings(action="ignore"):
        matrix, names = mne.channels.read_ch_adjacency(template)
    chosen = np.random.default_rng(0).permutation(len(names))[1:]
    data = epochs(1, [spelling(names[k]) for k in chosen], "mag")
    for channel in data.info["chs"] if template == "ctf275" else ():
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_CTF_GRAD
    fit, expected = run(data), matrix.toarray()[np.ix_(chosen, chosen)] > np.eye(len(chosen))
    for given in None, (matrix, names):
        assert np.array_equal(read(fit, given)[0], expected | expected.T)
    assert "fT" in str(fit)


def test_source_estimates_with_mnes_adjacency():
    values, triangles = noise(6, 4), np.array([[0, 1, 2], [3, 4, 5], [1, 2, 0]])
    fit = run([mne.SourceEstimate(each, [[2, 5, 9], [1, 2, 7]], 0, 0.01) for each in values])
    assert np.allclose(fit.to_array(None, "estimate"), values.mean(axis=0))
    assert fit.outcomes["vertex"].unique().tolist()[2:4] == ["lh.9", "rh.1"]
    space = mne.spatial_tris_adjacency(triangles, verbose="error")
    whole = mne.spatio_temporal_tris_adjacency(triangles, 4, verbose="error")
    assert np.array_equal(read(fit, whole)[0], read(fit, space)[0])
    with pytest.raises(ClipError, match="spatial_src_adjacency"):
        fit.cluster_test()
