"""Check the options that do not depend on the data, before any work is done."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ClipError, choose

SCORES = ("auto", "standardized", "effective", "sandwich")


@dataclass(frozen=True)
class Options:
    """`working` is "auto", "independence", "diagonal" or "known"."""

    alternative: str
    score: str
    working: str
    reml: bool
    engine: str
    progress: bool | str


def check_options(
    *,
    alternative: Any,
    n_flips: Any,
    seed: Any,
    score: Any,
    progress: Any,
    working: Any = "independence",
    has_v: bool = False,
    has_weights: bool = False,
    reml: Any = True,
    engine: Any = "native",
    family: Any = "gaussian",
) -> Options:
    if not (isinstance(family, str) and family.lower() == "gaussian"):
        raise ClipError(
            "clip() tests linear models only. For binary or count outcomes use "
            f"flip2sss(formula, data, cluster, family={family!r})."
        )
    if not _is_whole(n_flips) or n_flips < 2:
        raise ClipError(f"n_flips={n_flips!r} must be a whole number from 2 up, such as 5000.")
    is_seed = isinstance(seed, numbers.Integral) and int(seed) >= 0
    if not (is_seed or seed is None or isinstance(seed, np.random.Generator)):
        raise ClipError(f"seed={seed!r} must be an integer from 0 up, a numpy Generator or None.")
    if not isinstance(reml, bool | np.bool_):
        raise ClipError(f"reml={reml!r} must be True or False.")
    if not isinstance(progress, bool):
        choose("progress", progress, ["auto"])
    choose("working", working, ["auto", "independence", "diagonal"])
    if has_v and (working != "auto" or has_weights):
        raise ClipError("V= is the whole working covariance. Leave out working= and weights=.")
    alternative = choose("alternative", alternative, ["two-sided", "two.sided", "greater", "less"])
    return Options(
        alternative=alternative.replace(".", "-"),
        score=choose("score", score, SCORES),
        working="known" if has_v else working,
        reml=bool(reml),
        engine=choose("engine", engine, ["native", "lme4"]),
        progress=progress,
    )


def _is_whole(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and float(value).is_integer()
    )


def significance(level: Any) -> float:
    """Turn a confidence level into alpha."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ClipError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    return 1 - float(level)
