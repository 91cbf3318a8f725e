"""Names, rows and columns that are used, dropped or refused."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, ClipWarning, clip

from support import assert_same, text_of


def terms(fit):
    return list(fit.tidy()["term"])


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
