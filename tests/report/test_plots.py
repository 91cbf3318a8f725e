import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from clipformula import ClipError, clip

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
    figure, ax = pyplot.subplots()
    assert fit.plot(kind, ax=ax) is ax
    figure.canvas.draw()
    assert pyplot.get_fignums() == [figure.number]


def test_the_figures_show_the_results(fit):
    found = fit.to_array("x").to_numpy() <= 0.05
    assert found.sum() == 1
    np.testing.assert_array_equal(~fit.plot("map").collections[0].get_array().mask, found)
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
