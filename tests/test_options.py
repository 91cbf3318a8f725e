"""Options that are refused."""

import numpy as np
import pandas as pd
import pytest

from clipformula import ClipError, clip


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternative": "both"}, "'greater'"),
        ({"score": "basic"}, "'effective'"),
        ({"working": "ar1"}, "'diagonal'"),
        ({"engine": "nlme"}, "'lme4'"),
        ({"n_flips": 0}, "n_flips"),
        ({"n_flips": 10.5}, "n_flips"),
        ({"seed": -1}, "seed"),
        ({"test": "xx"}, "did you mean 'x'"),
        ({"null": {"q": 1}}, "null"),
        ({"null": [1, 2, 3]}, "dict"),
        ({"null": np.nan}, "finite"),
        ({"flips": np.ones((9, 3))}, "12 clusters"),
        ({"flips": np.zeros((9, 12))}, "1 and -1"),
        ({"flips": -np.ones((9, 12))}, "identity"),
        ({"flips": pd.DataFrame(np.ones((9, 12)))}, "no column for id 12"),
        ({"family": "beta"}, "'Gamma'"),
        ({"family": np.exp}, "as text"),
        ({"family": "poisson(link = 'logit')"}, "no link 'logit'"),
        ({"family": "binomial(size = 3)"}, "takes link"),
        ({"family": "negative.binomial(theta = -1)"}, "positive number"),
        ({"family": "poisson", "V": 1.0}, "V= is for linear models"),
        ({"family": "poisson", "engine": "lme4"}, "is for linear models"),
        ({"V": 1.0, "working": "diagonal"}, "whole working covariance"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ClipError, match=message):
        clip("y1 ~ x", data, "id", **options)
