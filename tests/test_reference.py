"""Agreement with R's recorded answers."""

import numpy as np
import pandas as pd
import pytest

from clipformula import clip, flip2sss

from support import (
    assert_same,
    cases,
    check_clip_case,
    columns,
    dense_covariance,
    dense_criterion,
    read,
)


def by_formula(name):
    return pytest.mark.parametrize("case", cases(name), ids=lambda case: case["formula"][-60:])


@by_formula("clip.json")
def test_clip(case):
    fit = clip(case["formula"], read(case["data"]), flips=read(case["flips"]), **case["options"])
    check_clip_case(fit, case)


@by_formula("lmer.json")
def test_lmer(case):
    data = read(case["data"])
    model = clip(case["formula"], data, n_flips=50).working_model()
    assert model.converged
    assert model.criterion == pytest.approx(case["reml_criterion"], abs=1e-4)
    assert model.singular == case["singular"]
    assert model.fixef.to_dict() == pytest.approx(case["fixef"], rel=1e-5)
    expected = pd.DataFrame(case["varcorr"])
    for name in ("grp", "var1", "var2"):
        assert list(model.varcorr[name].fillna("")) == list(expected[name].fillna(""))
    np.testing.assert_allclose(model.varcorr[["vcov", "sdcor"]], expected[["vcov", "sdcor"]], 1e-3)
    by_ml = clip(case["formula"], data, n_flips=50, reml=False).working_model()
    assert by_ml.criterion <= case["ml_deviance"] + 1e-4


def test_a_deviance_below_lme4s_is_real():
    case = cases("lmer.json")[-1]
    data = read(case["data"])
    model = clip(case["formula"], data, n_flips=50, reml=False, test="S").working_model()
    v = dense_covariance(data, model.varcorr)
    dense = dense_criterion(data["RTtrunc"].to_numpy(), columns(data, "S", "P", "C"), v, reml=False)
    assert model.criterion == pytest.approx(dense, abs=1e-5)


@by_formula("formulas.json")
def test_formulas(case):
    fit = clip(case["formula"], read(case["data"]), cluster="id", n_flips=50)
    table = fit.tidy()
    assert list(table["term"]) == [name for name in case["columns"] if name not in case["dropped"]]
    assert (fit.dropped_columns, fit.n_obs) == (case["dropped"], case["n_obs"])
    np.testing.assert_allclose(table["estimate"], list(case["estimate"].values()), 0, 1e-8)


@by_formula("flip2sss.json")
def test_flip2sss(case):
    fit = flip2sss(
        case["formula"],
        read(case["data"]),
        case["cluster"],
        case["family"],
        flips=read(case["flips"]),
    )
    table, expected = fit.tidy(), pd.DataFrame(case["expected"])
    assert list(table["term"]) == list(expected["term"])
    np.testing.assert_allclose(table["estimate"], expected["estimate"], 0, 1e-6)
    np.testing.assert_allclose(table["p_value"], expected["p_value"], 0, 1e-12)


@by_formula("glm.json")
def test_glm(case):
    data, flips = read(case["data"]), read(case["flips"])
    table = clip(case["formula"], data, case["cluster"], family=case["family"], flips=flips).tidy()
    expected = pd.DataFrame(case["expected"])
    assert list(table["term"]) == list(expected["term"])
    assert_same(table, expected, ["estimate", "std_error", "statistic"], 1e-6)
    np.testing.assert_allclose(table["p_value"], expected["p_value"], 0, 1e-12)


def test_real_waveforms_as_an_array_and_as_long_data():
    wide = read("../data/erpcore_n170_waveforms.csv.gz")
    keys, channels = ["subject", "stimulus", "form"], list(wide.columns[4:])
    wide = wide.sort_values([*keys, "time_ms"])
    y = wide[channels].to_numpy().reshape(160, 256, 28).transpose(0, 2, 1)
    options = {"contrasts": "sum", "n_flips": 200}
    right = "~ stimulus * form + (1 | subject)"
    as_array = clip(right, wide.iloc[::256], outcomes=y, **options)
    long = wide.melt([*keys, "time_ms"], var_name="channel").sample(frac=1, random_state=0)
    long["channel"] = pd.Categorical(long["channel"], channels)
    as_long = clip("value " + right, long, outcomes_by=["channel", "time_ms"], **options)
    assert as_long.to_array("form1").shape == (28, 256)
    assert_same(as_array, as_long)
