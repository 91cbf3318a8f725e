"""Data frames as users have them."""

import copy
import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from clipformula import ClipError, ClipWarning, clip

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


def test_awkward_names_work_everywhere(awkward):
    names = {"y": "Fp1-F7", "id": "sub ject", "x": "scale", "a": "größe", "pre": "if"}
    fit = clip(
        "cbind(`Fp1-F7`, t = log(`reaction time`)) "
        "~ scale(scale) + größe + `if` + C:lambda + (age.c | `sub ject`)",
        awkward.rename(columns=names),
        contrasts={"größe": "contr.sum"},
        test=["if", "größe"],
    )
    expected = clip(
        "cbind(y, log(`reaction time`)) ~ scale(x) + a + pre + C:lambda + (age.c | id)",
        awkward,
        contrasts={"a": "sum"},
        test=["pre", "a"],
    )
    assert_same(fit, expected)
    assert terms(fit)[:3] == ["größe1", "größe2", "`if`"]
    assert list(fit.outcomes["outcome"]) == ["Fp1-F7", "t"]
    assert fit.working_model("Fp1-F7").varcorr["grp"][0] == "sub ject"


def test_small_integers_do_not_overflow(data):
    rng = np.random.default_rng(0)
    data = data.assign(u=rng.choice([10, 20], len(data)), v=rng.choice([10, 20], len(data)))
    data["y"] = 3.0 * data["u"] * data["v"]
    small = data.astype({"u": "int8", "v": "int8"})
    for formula in ("y ~ u:v", "y ~ I(u * v)"):
        assert clip(formula, small, "id").tidy()["estimate"][1] == pytest.approx(3)


def test_levels_and_their_order(awkward):
    assert terms(clip("y ~ a", awkward, "id"))[1:] == ["aDrug", "aplacebo"]
    own = pd.Categorical(awkward["a"], ["placebo", "never", "Drug", "control"])
    fit = clip("y ~ a", awkward.assign(a=own), "id")
    assert terms(fit)[1:] == ["aDrug", "acontrol"]
    assert "Unused levels of a were dropped: never" in text_of(fit)
    assert "reference level placebo" in text_of(fit)
    assert terms(clip("y ~ a", awkward.assign(a=own.as_ordered()), "id"))[1:] == ["a.L", "a.Q"]
    enum = pl.from_pandas(awkward).cast({"a": pl.Enum(["placebo", "Drug", "control"])})
    assert_same(fit, clip("y ~ a", enum, "id"))


def test_contrast_matrices(awkward):
    matrix = pd.DataFrame(
        {"first": [1, 0, -1], "second": [0, 1, -1]}, ["control", "Drug", "placebo"]
    )
    expected = clip("y ~ a", awkward, "id", contrasts="sum")
    named = clip("y ~ a", awkward, "id", contrasts={"a": matrix.iloc[::-1]})
    assert terms(named)[1:] == ["afirst", "asecond"]
    assert_same(named, expected)
    assert_same(clip("y ~ a", awkward, "id", contrasts={"a": matrix.to_numpy()}), expected)
    means = awkward.groupby("a")["y"].mean()
    completed = clip("y ~ a", awkward, "id", contrasts={"a": [0.5, 0, -0.5]}).tidy()
    assert completed["estimate"][1] == pytest.approx(means["control"] - means["placebo"])


def test_dates_count_as_in_r(awkward):
    dates = [datetime.date(2020, 1, day) for day in awkward["dose"]]
    expected = clip("y ~ dose", awkward, "id", test="dose")
    fit = clip("y ~ dose", awkward.assign(dose=dates), "id", test="dose")
    assert_same(fit, expected)
    stamps = awkward.assign(dose=pd.to_datetime(awkward["dose"], unit="s", utc=True))
    assert_same(clip("y ~ dose", stamps, "id", test="dose"), expected)
    assert "is a time" in text_of(fit)


def change(frame, column, row, value):
    values = frame[column].astype(object).to_list()
    values[row] = value
    return frame.assign(**{column: pd.Series(values, dtype=object)})


@pytest.mark.parametrize(
    ("formula", "spoil", "options", "message"),
    [
        ("y ~ x", lambda d: change(d, "y", 3, "1,5"), {}, "'y'.*'1,5'"),
        ("y ~ x", lambda d: change(d, "x", 3, "n/a"), {}, "column x.*'n/a'"),
        (
            "y ~ x",
            lambda d: d.assign(x=d["x"].astype(str).str.replace(".", ",")),
            {},
            "column x.*,",
        ),
        ("y ~ log(pre)", lambda d: change(d, "pre", 7, 0), {}, r"log\(pre\) is infinite in row 7"),
        ("cbind(pre, y) ~ x", lambda d: change(d, "y", 5, np.inf), {}, "y is infinite in row 5"),
        ("y ~ x", lambda d: change(d, "y", 0, -np.inf), {}, "y is infinite in row 0"),
        ("y ~ x", lambda d: d.assign(id=1), {}, "only one cluster"),
        ("y ~ x", lambda d: d.iloc[:0], {}, "no rows"),
        ("y ~ x", lambda d: d.assign(x=np.nan), {}, "No rows are left.*x: 96"),
        ("y ~ x", lambda d: d.assign(y=np.nan), {}, "No rows are left"),
        ("y ~ x * pre * C", lambda d: d.iloc[::16], {}, "8 coefficients and only 6 rows"),
        ("y ~ a", lambda d: d.assign(a="one"), {}, "only the level 'one'"),
        ("y ~ x", lambda d: pd.concat([d, d[["x"]]], axis=1), {}, "several columns"),
        ("y ~ x", lambda d: d.set_index("id"), {}, "reset_index"),
        ("y ~ x", lambda d: {"y": d["y"], "x": d["x"][:5], "id": d["id"]}, {}, "5 values"),
        ("y ~ x", lambda d: "data.csv", {}, "data is a str"),
        ("y ~ x", lambda d: d, {"weights": "x"}, "negative"),
        ("y ~ x", lambda d: d, {"contrasts": {"x": "sum"}}, r"factor\(\)"),
        ("y ~ a", lambda d: d, {"contrasts": {"a": np.ones((3, 2))}}, "collinear"),
        ("y ~ a", lambda d: d, {"contrasts": {"a": np.eye(2)}}, "3 rows"),
        ("y ~ a", lambda d: d, {"contrasts": "summ"}, "Unknown contrasts"),
    ],
)
def test_bad_data_is_refused(awkward, formula, spoil, options, message):
    with pytest.raises(ClipError, match=message):
        clip(formula, spoil(awkward), "id", **options)


@pytest.mark.parametrize("formula", ["y ~ k + (1 | id)", "y ~ x + (1 | k)"])
def test_lookalike_labels_stay_apart(awkward, formula):
    with pytest.warns(ClipWarning, match="case or white space"):
        fit = clip(formula, awkward.assign(k=["A", "a", "A "] * 32))
    assert 3 in (len(fit.tidy()), fit.n_clusters)


def test_missing_rows_are_dropped_once_and_counted(data):
    gaps = data.astype({"id": float})
    gaps.loc[1, "x"], gaps.loc[2, "id"] = np.nan, np.nan
    gaps.loc[gaps["id"] == 5, "x"] = np.nan
    fit = clip("y1 ~ scale(x) + (1 | id)", gaps)
    lost = len(data) - len(gaps.dropna())
    assert (fit.n_obs, fit.n_clusters) == (len(data) - lost, 11)
    assert f"{lost} rows were dropped" in text_of(fit)
    assert "no usable row were dropped: 5" in text_of(fit)
    assert_same(clip("y1 ~ x + (1 | id)", gaps), clip("y1 ~ x + (1 | id)", gaps.dropna()))


def test_zero_weights_and_undefined_values_drop_rows(data):
    assert_same(
        clip("y1 ~ x", data, "id", weights=data["z"] > 0), clip("y1 ~ x", data[data["z"] > 0], "id")
    )
    with pytest.warns(ClipWarning, match=r"log\(z\) is undefined"):
        assert clip("y1 ~ log(z)", data, "id").n_obs == (data["z"] > 0).sum()


def test_dropped_columns_are_named(awkward):
    with pytest.warns(ClipWarning, match="twice, aDrug:cellv"):
        fit = clip("y ~ x + twice + a * cell", awkward, "id")
    assert "twice, aDrug:cellv" in text_of(fit)
    with pytest.raises(ClipError, match="collinear"):
        clip("y ~ x + twice", awkward, "id", test="twice")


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
