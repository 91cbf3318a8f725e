"""Global tests: combine a family's statistics under each flip."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..errors import ClipError
from ..tools.arrays import Array
from .adjust import flip_counts, method_name
from .family import TestFamily
from .statistic import flip_p_value, orient

Combiner = Callable[[TestFamily], Array]


def _maximum(family: TestFamily, transform: Callable[[Array], Array]) -> Array:
    running = np.full(len(family.flips), -np.inf)
    for _, values in family.by_tests():
        np.maximum(running, transform(values).max(axis=0), out=running)
    return running


def _sum(family: TestFamily, transform: Callable[[Array], Array]) -> Array:
    total = np.zeros(len(family.flips))
    for _, values in family.by_tests():
        total += transform(values).sum(axis=0)
    return total


def _p_values(values: Array) -> Array:
    return flip_counts(values) / values.shape[1]


def _normal_scores(values: Array) -> Array:
    # Half a flip is taken off, or any p-value of 1 would make the sum infinite.
    return -ndtri((flip_counts(values) - 0.5) / values.shape[1])


def _each_flip(family: TestFamily, function: Callable[[Array], Array]) -> Array:
    return np.concatenate(
        [function(orient(block, family.alternative)) for block in family.by_flips()]
    )


def _mahalanobis(family: TestFamily) -> Array:
    n_clusters = len(family.flips.signs)
    if family.alternative != "two-sided":
        raise ClipError(
            'The Mahalanobis distance has no direction. Use "mean", or a two-sided fit.'
        )
    if len(family) >= n_clusters:
        raise ClipError(
            f"The Mahalanobis distance needs fewer tests ({len(family)}) than clusters "
            f'({n_clusters}), or all flips look alike. Use "mean" or "maxT", or fewer outcomes.'
        )
    second_moments = sum(block.T @ block for block in family.by_flips()) / len(family.flips)
    precision = np.linalg.pinv(second_moments, 1e-10, hermitian=True)
    return np.concatenate(
        [((block @ precision) * block).sum(axis=1) for block in family.by_flips()]
    )


COMBINERS: dict[str, Combiner] = {
    "maxT": lambda family: _maximum(family, np.asarray),
    "minp": lambda family: _maximum(family, lambda values: -_p_values(values)),
    "mean": lambda family: _sum(family, np.asarray) / len(family),
    "median": lambda family: _each_flip(family, lambda block: np.median(block, axis=1)),
    "fisher": lambda family: _sum(family, lambda values: -2 * np.log(_p_values(values))),
    "liptak": lambda family: _sum(family, _normal_scores),
    "mahalanobis": _mahalanobis,
}


def _users(function: Callable[[Array], ArrayLike], family: TestFamily) -> Array:
    """Apply a function of one flip's statistics, or of a matrix with a row per flip."""
    try:
        takes_vector = np.ndim(function(family.observed())) == 0
    except (IndexError, np.exceptions.AxisError):
        takes_vector = False

    def apply(block: Array) -> Array:
        values = np.asarray([function(row) for row in block] if takes_vector else function(block))
        if (
            values.shape != (len(block),)
            or values.dtype.kind not in "biuf"
            or not np.isfinite(values).all()
        ):
            raise ClipError(
                "The combining function must turn one flip's statistics into one finite number, "
                "as numpy.max does."
            )
        return values.astype(float)

    return _each_flip(family, apply)


def combine(family: TestFamily, method: str | Callable[[Array], ArrayLike]) -> tuple[float, float]:
    """Give the observed combined statistic and its p-value."""
    if callable(method):
        values = _users(method, family)
        # A user's function has its own scale, so ties are judged against its typical value.
        scale = np.median(np.abs(values)) or 1.0
        return float(values[0]), flip_p_value(values / scale)
    name = method_name(method, COMBINERS)
    values = COMBINERS[name](family)
    observed = -values[0] if name == "minp" else values[0]
    return float(observed), flip_p_value(values)
