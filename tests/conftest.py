import importlib.util
import os
import shutil
from functools import cache

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from support import REFERENCE, make_data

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
    for marker in ("r", "pymer4", "render"):
        if item.get_closest_marker(marker) and (lacking := _lacking(marker)):
            required = marker in os.environ.get("CLIPFORMULA_REQUIRE", "").split(",")
            (pytest.fail if required else pytest.skip)(f"needs {lacking}")


@pytest.fixture
def data():
    return make_data()


@pytest.fixture
def awkward():
    return pd.read_csv(REFERENCE / "data/awkward.csv")
