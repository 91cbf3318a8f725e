"""The forms of null=."""

import pandas as pd

from clipformula import clip

from support import (
    assert_same,
)

P_VALUES = ["p_value", "p_adjusted"]


def test_forms_of_null(data):
    def run(null):
        return clip("cbind(y1..y3) ~ x + z", data, "id", test=["x", "z"], null=null, n_flips=100)

    expected = clip(
        "cbind(y1 - x, y2 - 2 * x, y3) ~ x + z", data, "id", test="x", n_flips=100
    ).tidy()
    frame = pd.DataFrame({"x": [2, 1]}, ["y2", "y1"])
    for null in (
        {"x": [1, 2, 0]},
        {"x": {"y2": 2, "y1": 1}},
        [[1, 2, 0], [0, 0, 0]],
        frame,
        frame.T,
    ):
        assert_same(run(null).tidy().query("term == 'x'"), expected, ["statistic", *P_VALUES])
