"""Data frames of every kind, and their columns' types."""

import copy
import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from clipformula import clip

from support import assert_same, text_of

FORMULA = "y ~ x + dose + a + flag + gap + (1 | id)"


def terms(fit):
    return list(fit.tidy()["term"])


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "string": lambda d: d.astype({"a": "string", "id": "string", "flag": "boolean"}),
    "decimal": lambda d: d.assign(x=[Decimal(str(value)) for value in d["x"]]),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float)}),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).cast({"a": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "arrays": lambda d: {name: np.asarray(d[name]) for name in d},
    "lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "float ids": lambda d: d.astype({"id": float}),
    "text ids": lambda d: d.astype({"id": str}),
    "huge ids": lambda d: d.assign(id=d["id"] + 2**60),
    "date ids": lambda d: d.assign(id=pd.to_datetime(d["id"], unit="D")),
    "category ids": lambda d: d.assign(id=pd.Categorical(d["id"], range(20, 0, -1))),
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "junk columns": lambda d: pd.concat(
        [d.assign(lists=[[1]] * len(d), c=1j, none=None), d[["pre"]]], axis=1
    ),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_containers_and_dtypes_agree(awkward, convert):
    plain, other = (clip(FORMULA, data, n_flips=300) for data in (awkward, convert(awkward)))
    assert terms(other) == ["(Intercept)", "x", "dose", "aDrug", "aplacebo", "flagTRUE", "gap"]
    assert other.n_obs == 93
    assert_same(plain, other)


def test_small_integers_do_not_overflow(data):
    rng = np.random.default_rng(0)
    data = data.assign(u=rng.choice([10, 20], len(data)), v=rng.choice([10, 20], len(data)))
    data["y"] = 3.0 * data["u"] * data["v"]
    small = data.astype({"u": "int8", "v": "int8"})
    for formula in ("y ~ u:v", "y ~ I(u * v)"):
        assert clip(formula, small, "id").tidy()["estimate"][1] == pytest.approx(3)


def test_dates_count_as_in_r(awkward):
    dates = [datetime.date(2020, 1, day) for day in awkward["dose"]]
    expected = clip("y ~ dose", awkward, "id", test="dose")
    fit = clip("y ~ dose", awkward.assign(dose=dates), "id", test="dose")
    assert_same(fit, expected)
    stamps = awkward.assign(dose=pd.to_datetime(awkward["dose"], unit="s", utc=True))
    assert_same(clip("y ~ dose", stamps, "id", test="dose"), expected)
    assert "is a time" in text_of(fit)


def test_the_callers_things_are_untouched(awkward):
    before, state = copy.deepcopy(awkward), np.random.get_state()[1].copy()  # noqa: NPY002
    y = awkward[["y", "pre"]].to_numpy(copy=True)
    clip(FORMULA, awkward, seed=None, weights="pre")
    fit = clip("~ a + (1 | id)", awkward, outcomes=y, weights="pre")
    pd.testing.assert_frame_equal(awkward, before)
    np.testing.assert_array_equal(y, before[["y", "pre"]])
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    first = fit.anova()
    y[:], awkward["pre"] = 0, 1.0
    pd.testing.assert_frame_equal(fit.anova(), first)
