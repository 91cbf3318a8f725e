import importlib.util
import os
import shutil
from functools import cache

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from against_r import oracle
from support import REFERENCE, make_data, skip_unless_required

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


@cache
def _lacking(marker):
    if marker == "r_packages":
        return oracle.lacking()
    if marker == "render":
        return next(
            (tool for tool in ("chromium", "pdflatex", "pdftotext") if not shutil.which(tool)), None
        )
    if marker == "pymer4" and not importlib.util.find_spec("pymer4"):
        return "pymer4"
    from clipformula import ClipError
    from clipformula.r_bridge.session import r_session

    try:
        with r_session():
            return None
    except ClipError as error:
        return f"a working R bridge ({error})"


def pytest_runtest_setup(item):
    for marker in ("r", "r_packages", "pymer4", "render"):
        if item.get_closest_marker(marker) and (lacking := _lacking(marker)):
            skip_unless_required(marker, f"needs {lacking}")


@pytest.fixture
def data():
    return make_data()


@pytest.fixture
def awkward():
    return pd.read_csv(REFERENCE / "data/awkward.csv")
