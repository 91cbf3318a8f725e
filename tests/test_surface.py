"""The same idea has the same argument on every method."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, clip, flip2sss

from support import assert_same


@pytest.fixture
def fit(data):
    return clip("cbind(y1..y3) ~ x + f + (1 | id)", data, n_flips=400)


def test_one_term_or_some_outcomes_are_rows_of_the_whole(fit):
    for together in (False, True):
        whole = fit.confint(0.9, together).query("term == 'x' and outcome != 'y2'")
        part = fit.confint(0.9, together, term="x", outcomes=["y1", "y3"])
        pd.testing.assert_frame_equal(part, whole.reset_index(drop=True))
    whole = fit.combine("mean").query("term == 'fb'").reset_index(drop=True)
    pd.testing.assert_frame_equal(fit.combine("mean", term="fb"), whole)


def test_a_summary_takes_the_arguments_of_confint(data):
    fit = clip("cbind(y1 > 0, y2 > 0, y3 > 0) ~ x", data, "id", family="binomial", test="x")
    text = str(fit.summary(level=0.8, simultaneous=True, exponentiate=True))
    rows = [line.split() for line in text.splitlines() if " > 0  " in line]
    shown = np.array([row[row.index(">") + 2 :][:4] for row in rows], dtype=float)
    ratios = fit.tidy(exponentiate=True)
    limits = fit.confint(0.8, True, exponentiate=True)[["lower", "upper"]]
    assert np.allclose(shown, np.c_[ratios[["estimate", "std_error"]], limits], 2e-3)
    assert np.allclose(fit.to_array("x", "estimate", exponentiate=True), ratios["estimate"])


def test_anova_adjusts_and_pairs_take_a_null(fit):
    table = fit.anova(adjust="bonferroni")
    assert np.allclose(table["p_adjusted"], np.minimum(3 * table["p_value"], 1))
    assert_same(fit.emmeans("f").pairs(null=0.3), fit.contrast(pairwise="f", null=0.3))


def test_fitted_values_and_residuals_take_random(fit, data):
    pd.testing.assert_frame_equal(fit.fitted(random=False), fit.predict(random=False))
    total = fit.fitted(random=False) + fit.residuals(random=False)
    assert np.allclose(total, data[["y1", "y2", "y3"]])


def test_two_stages_take_a_subset_and_an_offset(data):
    asked = flip2sss("y1 ~ x", data, "id", subset="z > -1", offset="2 * w")
    assert_same(asked, flip2sss("I(y1 - 2 * w) ~ x", data[data["z"] > -1], "id"))


@pytest.mark.parametrize("method", ["to_markdown", "to_latex"])
def test_pandas_arguments_work_or_are_refused_by_name(fit, method, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("pandas.io.formats.style")]:
        monkeypatch.delitem(sys.modules, name)
    for package in ("tabulate", "jinja2"):
        monkeypatch.setitem(sys.modules, package, None)
    export, target = getattr(fit.anova(), method), io.StringIO()
    export(target, index=False)
    assert target.getvalue() == export()
    with pytest.raises(ClipError, match=r"With index=.*pip install"):
        export(index=True)
