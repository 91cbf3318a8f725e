"""Two classic data sets for examples."""

from __future__ import annotations

from importlib import resources

import pandas as pd

from ..errors import choose


def load_dataset(name: str) -> pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : {"sleepstudy", "orthodont"}
        ``"sleepstudy"``: reaction times of 18 subjects over 10 days of sleep restriction (Belenky
        et al. 2003), from the R package lme4. ``"orthodont"``: a dental distance in 27 children
        at 4 ages (Potthoff and Roy 1964), from the R package nlme. Both packages are GPL (>= 2).

    Returns
    -------
    pandas.DataFrame
        A new frame, as `pandas.read_csv` reads it. So the reference level of ``Sex`` is Female,
        where nlme's own factor has Male.

    Examples
    --------
    >>> load_dataset("sleepstudy").shape
    (180, 3)
    """
    file = resources.files(__name__) / f"{choose('name', name, ['sleepstudy', 'orthodont'])}.csv"
    with file.open("rb") as stream:
        return pd.read_csv(stream)
