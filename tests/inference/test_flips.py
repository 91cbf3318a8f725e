"""Drawn and given flips."""

import numpy as np
import pandas as pd
import pytest

from clipformula import clip, simulate_data
from clipformula.inference.flips import draw_flips

from support import (
    assert_same,
    random_flips,
    text_of,
)


@pytest.mark.parametrize("n_clusters", [63, 64, 72, 500])
def test_many_clusters(n_clusters):
    fit = clip("y ~ x + z + (1 | id)", simulate_data(n_clusters, 4, seed=0), n_flips=400)
    assert (fit.n_flips, fit.n_clusters) == (400, n_clusters)
    assert fit.null_distribution("x").std() == pytest.approx(1, abs=0.15)


def test_given_flips_are_matched_by_label(data):
    flips = random_flips(12)
    expected = clip("y2 ~ x", data, "id", flips=flips)
    frame = pd.DataFrame(flips, columns=[str(k) for k in range(1, 13)])
    assert_same(
        clip("y2 ~ x", data.astype({"id": float}), "id", flips=frame.iloc[:, ::-1]), expected
    )
    assert_same(clip("y2 ~ x", data, "S" + data["id"].astype(str), flips=flips), expected)


def test_seeds(data):
    def draw(seed):
        return clip("y2 ~ x", data, "id", n_flips=100, seed=seed)

    assert_same(draw(5), draw(np.random.default_rng(5)))
    assert not np.array_equal(draw(5).null_distribution(), draw(6).null_distribution())
    unseeded = draw(None)
    assert_same(unseeded, draw(int(text_of(unseeded).split("(seed ")[1].split(")")[0])))


def test_sums_in_tiles_are_the_plain_product():
    rng = np.random.default_rng(0)
    flips, values = draw_flips(1000, 5000, 1), rng.normal(size=(2, 3, 700))
    np.testing.assert_allclose(
        flips.sums(values, slice(10, 4500), slice(300, None)),
        values @ flips.signs[300:, 10:4500].astype(float),
        atol=1e-10,
    )
