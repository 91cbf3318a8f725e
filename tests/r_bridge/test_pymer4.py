"""Real pymer4 0.8 fits; they need an environment with pandas 2."""

import pytest

from clipformula import ClipError, clip, load_dataset

from support import assert_same, read

pytestmark = pytest.mark.pymer4


def test_a_fitted_model():
    from pymer4.models import Lmer

    data, formula = load_dataset("orthodont"), "distance ~ age * Sex + (age | Subject)"
    model = Lmer(formula, data=data)
    with pytest.raises(ClipError, match=r"\.fit\(\)"):
        clip(model)
    model.fit(summarize=False)
    assert_same(clip(model), clip(formula, data))
    model.fit(factors={"Sex": ["Male", "Female"]}, summarize=False)
    assert list(clip(model).tidy()["estimate"]) == pytest.approx(
        list(model.coefs["Estimate"]), abs=1e-3
    )


def test_a_binomial_model():
    from pymer4.models import Lmer

    data, formula = read("data/two_stage.csv"), "hit ~ x + (1 | id)"
    model = Lmer(formula, data=data, family="binomial")
    model.fit(summarize=False)
    assert_same(clip(model), clip(formula, data, family="binomial"))


def test_a_model_without_clusters_is_refused():
    from pymer4.models import Lm

    model = Lm("Reaction ~ Days", data=load_dataset("sleepstudy"))
    model.fit(summarize=False)
    with pytest.raises(ClipError, match="no fit from lmer"):
        clip(model)
