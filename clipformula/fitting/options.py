"""The options that do not depend on the data, checked before any work is done."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..argument_types import Covariance, Progress, Seed
from ..covariance.independence import Independence
from ..covariance.working import WORKINGS, WorkingCovariance
from ..errors import ClipError, choose
from ..glm.families import ResponseFamily
from ..inference.scores.score import SCORES


@dataclass(frozen=True)
class FlipOptions:
    """How the scores are flipped and judged."""

    alternative: str
    score: str
    n_flips: int
    seed: Seed
    progress: Progress


@dataclass(frozen=True)
class WorkingOptions:
    """How the weights are found. A `known` V is put into the rows, which makes them independent."""

    working: type[WorkingCovariance] = Independence
    known: Covariance | None = None
    reml: bool = True
    engine: str = "native"
    family: ResponseFamily = field(default_factory=ResponseFamily)


def flip_options(
    alternative: str, score: str, n_flips: int, seed: Seed, progress: Progress
) -> FlipOptions:
    n_flips, seed = checked_count("n_flips", n_flips, 2, 5000), checked_seed(seed)
    if not isinstance(progress, bool):
        choose("progress", progress, ["auto"])
    alternative = choose("alternative", alternative, ["two-sided", "two.sided", "greater", "less"])
    score = choose("score", score, ["auto", *SCORES])
    return FlipOptions(alternative.replace(".", "-"), score, n_flips, seed, progress)


def working_options(
    working: str,
    reml: bool,
    engine: str,
    v: Covariance | None,
    family: ResponseFamily,
    *,
    has_weights: bool,
) -> WorkingOptions:
    if not isinstance(reml, bool | np.bool_):
        raise ClipError(f"reml={reml!r} must be True or False.")
    chosen, has_v = WORKINGS[choose("working", working, sorted(WORKINGS))], v is not None
    if not (family.is_linear or chosen.under_family):
        raise ClipError(f"working={working!r} is for linear models. Leave it out under family=.")
    if has_v and (working != "auto" or has_weights):
        raise ClipError("V= is the whole working covariance. Leave out working= and weights=.")
    engine = choose("engine", engine, ["native", "lme4"])
    if not family.is_linear and (has_v or engine == "lme4"):
        raise ClipError(
            f"{'V=' if has_v else 'engine=' + repr(engine)} is for linear models: under family="
            f"{family.call} the covariance depends on the fitted means. Leave it out."
        )
    return WorkingOptions(Independence if has_v else chosen, v, bool(reml), engine, family)


def checked_count(name: str, value: Any, least: int, usual: int, most: float = math.inf) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value % 1 == 0):
        raise ClipError(
            f"{name}={value!r} must be a whole number from {least} up, such as {usual}."
        )
    if value > most:
        raise ClipError(f"{name}= is too many: the limit is {most:,}. Lower {name}.")
    return int(value)


def checked_seed(seed: Seed) -> Seed:
    is_seed = isinstance(seed, int | np.integer) and int(seed) >= 0
    if not (is_seed or seed is None or isinstance(seed, np.random.Generator)):
        raise ClipError(f"seed={seed!r} must be an integer from 0 up, a numpy Generator or None.")
    return seed


def significance(level: object) -> float:
    """Turn a confidence level into alpha."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ClipError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    return 1 - float(level)
