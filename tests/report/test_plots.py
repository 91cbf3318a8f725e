import mne
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from clipformula import ClipError, ClipWarning, clip

CHANNELS = ["FP1", "Cz", "Oz", "C3", "C4"]


@pytest.fixture
def fit(data):
    y = np.random.default_rng(0).normal(size=(len(data), 5, 4))
    y[:, 2, 1] += 3 * data["x"]
    labelled = xr.DataArray(
        y, {"channel": CHANNELS, "time": [0, 0.1, 0.2, 0.3]}, ["trial", "channel", "time"]
    )
    yield clip("~ x", data, "id", outcomes=labelled, n_flips=500)
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["estimates", "flips", "map", "scalp"])
def test_each_takes_and_returns_axes(fit, kind):
    pyplot.close("all")
    figure, ax = pyplot.subplots()
    assert fit.plot(kind, ax=ax) is ax
    figure.canvas.draw()
    assert pyplot.get_fignums() == [figure.number]


def test_the_figures_show_the_results(fit):
    found = fit.to_array("x").to_numpy() <= 0.05
    assert found.sum() == 1
    np.testing.assert_array_equal(fit.plot("map").collections[1].get_array().mask, found)
    assert fit.plot("flips", outcome="Oz:0.1").lines[0].get_xdata()[0] == pytest.approx(
        fit.to_array("x", "statistic")[2, 1]
    )
    interval = fit.confint().query("outcome == 'Oz:0.1' and term == 'x'")[["lower", "upper"]]
    np.testing.assert_allclose(fit.plot().collections[1].get_segments()[0][:, 0], interval.iloc[0])
    dots = fit.plot("scalp", time=0.1).collections[0]
    assert list(dots.get_array().mask) == [True, True, False, True, True]
    front, top, back, left, right = dots.get_offsets()
    assert front[1] > top[1] > back[1] and left[0] < top[0] < right[0]


def test_refusals_and_odd_names(data):
    fit = clip("cbind(y1, `$\\\\bad{$`) ~ x", data.rename(columns={"y2": "$\\bad{$"}), "id")
    fit.plot().figure.canvas.draw()
    for kind, message in (
        ("map", "two axes"),
        ("scalp", "No position is known for y1"),
        ("pie", "'estimates'"),
    ):
        with pytest.raises(ClipError, match=message):
            fit.plot(kind)
    pyplot.close("all")


@pytest.fixture
def waves():
    y = np.random.default_rng(0).normal(size=(14, 6, 40))
    y[:, 2, 10:20] += 3
    labels = {"channel": [*CHANNELS, "EXG1"], "time": np.arange(40) * 10}
    yield clip(
        "~ 1",
        {"id": range(14)},
        "id",
        outcomes=xr.DataArray(y, labels, ["id", *labels]),
        n_flips=500,
    )
    pyplot.close("all")


def test_a_waveform_is_drawn_against_time(waves):
    ax = waves.plot()
    assert ax.get_title("left") == "(Intercept) at Oz, the strongest"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), waves.to_array(column="estimate")[2])
    limits = waves.confint().query("channel == 'Oz'")
    assert np.isin(
        limits["lower"].round(8), ax.collections[0].get_paths()[0].vertices[:, 1].round(8)
    ).all()
    assert [list(own[:, 0]) for own in ax.collections[1].get_segments()] == [[95, 195]]
    assert len(waves.plot("curve", outcome="Cz").collections) == 1
    with pytest.raises(ClipError, match="Unknown waveform"):
        waves.plot("curve", outcome="Pz")


def test_the_map_outlines_clusters(waves):
    table = waves.cluster_test(threshold=3.5, adjacency={"channel": False})
    corners = np.concatenate(waves.plot("map", clusters=table).collections[2].get_segments())
    assert [*corners.min(axis=0), *corners.max(axis=0)] == [95, 1.5, 195, 2.5]


def test_the_scalp_shows_estimates_and_says_what_it_leaves_out(waves):
    with pytest.warns(ClipWarning, match="not shown: EXG1"):
        dots = waves.plot("scalp", time=150, show="estimate").collections[0]
    np.testing.assert_allclose(dots.get_array(), waves.to_array(column="estimate")[:5, 15])
    assert np.argmax(dots.get_linewidths()) == 2
    info = mne.create_info(["Cz", "Oz", "C3"], 100, "eeg").set_montage("easycap-M1")
    assert len(waves.plot("scalp", positions=info).collections[0].get_offsets()) == 3


@pytest.mark.parametrize("shape", [(1, 5), (5, 1)])
def test_a_map_of_one_channel_or_time_has_cells(data, shape):
    y = data["x"].to_numpy()[:, None, None] + np.random.default_rng(0).normal(
        size=(len(data), *shape)
    )
    corners = clip("~ x", data, "id", outcomes=y).plot("map").collections[0].get_coordinates()
    assert (np.ptp(corners, axis=(0, 1)) >= 1).all()
    pyplot.close("all")
