"""Inputs that do not mean what they seem to: each gets the right answer, or a message."""

import datetime
import io
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from clipformula import ClipError, ClipWarning, clip, flip2sss, load_dataset

from support import assert_same, make_data

FORMULA = "y1 ~ x + (0 | id)"


def run(formula, data, **options):
    return clip(formula, data, n_flips=50, **options)


def said(formula, data, **options):
    """Everything that a call warns of or raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run(formula, data, **options)
        except ClipError as error:
            return str(error)
    return " ".join(str(own.message) for own in caught if own.category is ClipWarning)


def every(data, step, value, column):
    return data[column].astype(str).where(data.index % step > 0, value)


@pytest.mark.parametrize("argument", ["cluster", "outcomes", "weights", "offset", "subset", "V"])
def test_row_labels_in_another_order(data, argument):
    given = {"cluster": data["id"], "outcomes": data[["y1", "y2"]], "subset": data["x"] > -2}
    given = given.get(argument, data["w"])
    formula, shuffled = FORMULA[2 * (argument == "outcomes") :], data.sort_values("z")
    assert "by position" in said(formula, shuffled, **{argument: given})
    assert not said(formula, shuffled, **{argument: given.loc[shuffled.index]})


def test_the_series_of_a_dict_in_different_orders(data):
    assert "by position" in said(FORMULA, dict(data.items()) | {"x": data["x"].sort_values()})


def test_labelled_masks_are_matched_by_label(data):
    coords = {"channel": ["Cz", "Fz", "Pz"], "time": [0.1, 0.2]}
    values = np.random.default_rng(0).normal(size=(len(data), 3, 2))
    values[:, 0, 0] += data["x"]
    y = xr.DataArray(values, dims=["trial", *coords], coords=coords)
    fit = run("~ x + (0 | id)", data, outcomes=y, test="x")
    mask = (y["channel"] == "Cz") & (y["time"] == 0.1)
    turned, table = mask[::-1, ::-1], fit.tidy()[::-1]
    by_row = table["outcome"] == "Cz:0.1"
    frame = turned.to_pandas()
    for own in (
        turned.T,
        frame,
        frame.T,
        turned.to_series(),
        by_row,
        by_row.set_axis(table["outcome"]),
    ):
        pd.testing.assert_frame_equal(fit.combine(outcomes=own), fit.combine(outcomes=["Cz:0.1"]))


@pytest.mark.parametrize("text", ["NA", "n/a", "nan", "<NA>", "None", "#N/A", "NULL"])
@pytest.mark.parametrize("column", ["id", "f"])
def test_text_that_means_missing(data, column, text):
    data[column] = every(data, 9, text, column)
    assert f"{text!r}, kept as a level" in said("y1 ~ f + (0 | id)", data)


@pytest.mark.parametrize(
    "labels",
    [["None", "Mild", "Severe"], ["1.1", "1.10", "1.01"], ["-", "+", "0"], ["1", "2", "3+"]],
)
def test_ordinary_labels_get_no_warning(data, labels):
    data["f"] = data["f"].map(dict(zip("abc", labels, strict=True)))
    assert not said("y1 ~ factor(f) + (0 | id)", data)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda d: every(d, 3, ".", "room"), "na_values="),
        (lambda d: every(d, 3, "?", "room"), "na_values="),
        (lambda d: every(d, 3, "absent", "x"), "'absent'"),
        (lambda d: d["x"].map("{:.1%}".format), "holds numbers"),
        (lambda d: d["x"].astype(str).str.replace(".", ","), 'decimal=","'),
        (lambda d: d["item"].map("2020-01-1{}".format), "to_datetime"),
        (lambda d: d["item"].map("1{}.01.2020".format), "to_datetime"),
        (lambda d: d["item"].map("1{}-Jan-20".format), "to_datetime"),
    ],
)
def test_numbers_and_dates_left_as_text(data, make, cause):
    assert cause in said(FORMULA, data.assign(x=make(data)))


@pytest.mark.parametrize("twin", ["01", "1.0", "\u200b1"])
def test_one_id_written_two_ways(data, twin):
    assert "kept apart" in said(FORMULA, data.assign(id=every(data, 9, twin, "id")))


@pytest.mark.parametrize(
    ("name", "formula"),
    [("y1-y2", "{} ~ x"), ("x-z", "y1 ~ {}"), ("y1/w", "cbind(y2, {}) ~ x"), ("RT (ms)", "{} ~ x")],
)
def test_a_name_that_needs_backticks(data, name, formula):
    data[name] = data["y3"]
    assert f"`{name}`" in said(formula.format(name), data, cluster="id")
    assert not said(formula.format(f"`{name}`"), data, cluster="id")


@pytest.mark.parametrize("year", [1500, 2020])
def test_differences_of_times(data, year):
    start = datetime.datetime(year, 1, 1)
    visits = [start + datetime.timedelta(days) for days in data["item"].tolist()]
    times = dict(data.items()) | {"visit": visits, "start": [start.date()] * len(data)}
    for table in (times, pl.DataFrame(times), pa.table(times)):
        in_days = "y1 ~ I((visit - start) / 86400) + (0 | id)"
        assert_same(run(in_days, table), run("y1 ~ item + (0 | id)", data))
        assert not said(in_days, table)
    assert not said(f"y1 ~ I(visit > '{year}-01-03') + (0 | id)", times)
    for term in ("as.numeric(visit - start)", "I(visit - start > 3)"):
        assert "in seconds" in said(f"y1 ~ {term} + (0 | id)", times)
    assert "in seconds" in said(FORMULA, times, subset="visit - start > 3")


def test_successes_and_failures_without_a_family(data):
    data = data.assign(hits=data["room"], trials=data["item"] + 3, rest=5 - data["room"])
    for left in ("hits, trials - hits", "hits, rest"):
        assert "two outcomes" in said(f"cbind({left}) ~ x + (0 | id)", data)
        assert not said(f"cbind({left}) ~ x + (0 | id)", data, family="binomial")
    assert not said("cbind(hits, item) ~ x + (0 | id)", data)


def test_awkward_arrow_and_polars_columns(data):
    codes = data["room"].to_numpy() + data.index.to_numpy() % 2
    labels = np.array(["b", "a", "b", None])
    table = pa.table(data).drop_columns("f")
    table = table.append_column("f", pa.DictionaryArray.from_arrays(codes, pa.array(labels)))
    table = table.append_column("w", table["w"])
    data["f"] = pd.Categorical(labels[codes], ["b", "a"])
    assert_same(run("y1 ~ f + (0 | id)", table), run("y1 ~ f + (0 | id)", data))
    if hasattr(pl, "Int128"):
        wide = pl.from_pandas(data).with_columns(pl.col("id").cast(pl.Int128))
        assert_same(run(FORMULA, wide), run(FORMULA, data))


@pytest.mark.parametrize(
    ("name", "typed", "shown"),
    [("\ufeffx", "x", r"\ufeff"), ("x\xa0a", "`x a`", r"\xa0"), ("e\u0301", "é", r"\u0301")],
)
def test_invisible_differences_in_a_name(data, name, typed, shown):
    assert shown in said(f"y1 ~ {typed} + (0 | id)", data.rename(columns={"x": name}))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y1 ~ x + Error(id/f)", r"\(1 \+ a \| id\)"),
        ("y1 ~ x + ar1(item + 0 | id)", r"\(1 \| id\)"),
        ("y1 ~ np.log(w) + (1 | id)", "name for it, log"),
        ("cbind(y1..y100) ~ x + (1 | id)", "counts up by one"),
    ],
)
def test_other_packages_formulas(data, formula, cause):
    with pytest.raises(ClipError, match=cause):
        run(formula, data.assign(y100=data["y3"]))


def test_a_column_that_costs_most_rows(data):
    merged = data.assign(id=data["id"].mask(data["id"].duplicated()))
    assert f"id is missing in {len(data) - 12} of" in said(FORMULA, merged)
    noted = data[["y1", "x", "f"]].assign(note=np.where(data.index < 2, "late", None))
    assert "note is missing in" in said("y1 ~ . - note", noted, cluster=data["id"])


def test_a_third_binomial_label(data):
    data["hit"] = data["f"].map({"a": "yes", "b": "no", "c": "yes "})
    assert "'yes '" in said("hit ~ x + (0 | id)", data, family="binomial")


def test_too_few_outer_levels_name_the_other_call(data):
    data["study"] = data["id"] % 4
    assert "factor(study) + (1 | id:study)" in said("y1 ~ x + (1 | study/id)", data)
    assert not said("y1 ~ x + factor(study) + (1 | id:study)", data, test="x")
    assert 'cluster="id"' in said("y1 ~ x + (1 | id) + (1 | room)", data)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (" + " + ".join(f"v{i}" for i in range(1000)) + ")^2",
        "y ~ " + " + ".join(f"poly(x + {i}, 100, raw = TRUE)" for i in range(1500)),
        "y ~ I(x %in% c(" + ", ".join(["1:99999"] * 1000) + "))",
        "y ~ cbind(" + ", ".join(["x"] * 3000) + ")",
    ],
    ids=["power", "bases", "ranges", "columns"],
)
def test_huge_formulas_are_refused_in_little_memory(formula):
    rows = np.arange(20_000)
    data = {"y": rows / 7, "x": rows / 20_000, "id": rows % 20}
    tracemalloc.start()
    try:
        with pytest.raises(ClipError, match="limit"):
            clip(formula, data, "id")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_the_first_stage_has_a_progress_bar(capsys):
    flip2sss(FORMULA, make_data(), progress=True)
    assert "first stage" in capsys.readouterr().err


def _saved(table, *, start="", encoding="utf-8", **options):
    return (start + table.to_csv(index=False, **options)).encode(encoding)


def _with_gaps(table):
    return table.assign(age=table["age"].mask(table.index % 5 == 0))


# How a file is saved, and what a message must name if the result is not the clean one.
FILES = {
    "byte-order mark": (lambda t: _saved(t, encoding="utf-8-sig"), "invisibly"),
    "Windows lines": (lambda t: _saved(t, lineterminator="\r\n"), None),
    "all quoted": (lambda t: _saved(t, quoting=1), None),
    "semicolons": (lambda t: _saved(t, sep=";"), "sep=';'"),
    "tabs": (lambda t: _saved(t, sep="\t"), r"sep='\t'"),
    "title row": (lambda t: _saved(t, start="Growth,,,\n"), "header="),
    "decimal commas": (lambda t: _saved(t, decimal=","), "decimal="),
    "padded header": (lambda t: _saved(t.rename(columns="{} ".format)), "invisibly"),
    "empty rows": (lambda t: _saved(t) + b",,,\n,,,\n", None),
    "NA": (lambda t: _saved(_with_gaps(t), na_rep="NA"), "na_values="),
    "dots": (lambda t: _saved(_with_gaps(t), na_rep="."), "na_values="),
}


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(name, read):
    (save, cause), formula = FILES[name], "distance ~ age * Sex + (0 | Subject)"
    clean = load_dataset("orthodont").astype({"Sex": str})
    table = read(io.BytesIO(save(clean)))
    if message := said(formula, table):
        assert cause in message
    else:
        expected = _with_gaps(clean) if cause == "na_values=" else clean
        assert_same(run(formula, table), run(formula, expected))
