"""anova()."""

import numpy as np
import pytest

from clipformula import ClipWarning, clip

from support import (
    NUMBERS,
    assert_same,
    brute_step_down,
    columns,
    dense_covariance,
    dense_statistic,
    random_flips,
    under_each_working,
)


def test_anova_against_the_dense_formula(data):
    flips = random_flips(12, 100)
    x = columns(data.assign(b=data["f"] == "b", c=data["f"] == "c"), "x", "b", "c")
    table = clip("cbind(y1..y3) ~ x + f + (1 | id)", data, flips=flips).anova().query("term == 'f'")
    values = []
    for name in ("y1", "y2", "y3"):
        v = dense_covariance(data, clip(f"{name} ~ x + (1 | id)", data).working_model().varcorr)
        values.append(dense_statistic(data[name], x, [2, 3], data["id"], flips, v))
    values = np.column_stack(values)
    assert list(table["df"]) == [2, 2, 2]
    np.testing.assert_allclose(table["statistic"], values[0], 1e-6)
    np.testing.assert_allclose(table["p_adjusted"], brute_step_down(values))


@under_each_working
def test_anova_ignores_coding_and_matches_single_columns(data, bars, options):
    fits = [
        clip(
            f"cbind(y1, y2) ~ x + f + {bars}",
            data,
            contrasts={"f": coding},
            n_flips=200,
            null={"x": 0.2},
            **options,
        )
        for coding in ("treatment", "helmert", [[1, 5], [2, -1], [40, 0]])
    ]
    for other in fits[1:]:
        assert_same(other.anova(), fits[0].anova(), NUMBERS[2:])
    single = fits[0].tidy().query("term == 'x'").assign(statistic=lambda d: d["statistic"] ** 2)
    assert_same(fits[0].anova().query("term == 'x'"), single, NUMBERS[2:])


def test_anova_says_when_coding_matters(data):
    with pytest.warns(ClipWarning, match="g is part of an interaction.*reference level") as caught:
        clip("y1 ~ f * g", data, "id", test="g").anova()
    assert not any("f is part" in str(warning.message) for warning in caught)
    assert "at their average" in repr(clip("y1 ~ f * g", data, "id", contrasts="sum").anova())
