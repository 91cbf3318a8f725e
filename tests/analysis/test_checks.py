"""Warnings about weak designs."""

import pytest

from clipformula import ClipWarning, clip, simulate_data

from support import (
    text_of,
)


def test_few_carriers_warn():
    data = simulate_data(50, 5, seed=0)
    with pytest.warns(ClipWarning, match=r"very few clusters: I\(id <= 3\)TRUE \(about 3 of 50\)"):
        clip("y ~ I(id <= 3)", data, "id")


@pytest.mark.filterwarnings("error")
def test_an_ordinary_design_does_not_warn():
    assert "Note" not in text_of(
        clip("y ~ x + z + I(id %% 2 - 0.5) + (x + z | id)", simulate_data(seed=0))
    )
