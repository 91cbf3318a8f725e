"""Simulate clustered data from the model of Andreella and Finos (2026)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .argument_types import Numbers
from .errors import ClipError, choose
from .tools.arrays import Array


def simulate_data(
    n_clusters: int = 20,
    cluster_size: int | tuple[int, int] | Sequence[int] | Array = (10, 30),
    n_outcomes: int = 1,
    *,
    beta: Numbers = 0.0,
    gamma: Numbers = 2.0,
    intercept: Numbers = 0.0,
    predictor_correlation: float = 0.7,
    random_sd: Numbers = 1.0,
    random_correlation: float = 0.5,
    shared_random_effects: bool = True,
    residual_sd: Numbers = 1.0,
    outcome_correlation: float = 0.0,
    outcome_structure: Literal["equicorrelated", "ar1"] = "equicorrelated",
    outcome_covariance: ArrayLike | None = None,
    n_items: int | None = None,
    item_sd: Numbers = 5.0,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate ``y = intercept + beta x + gamma z`` plus random effects and normal noise.

    The defaults are Andreella and Finos's (2026) univariate design under the null.

    Parameters
    ----------
    n_clusters : int
    cluster_size : int, tuple (low, high), or list of one size per cluster
        A tuple draws each size uniformly, both ends included.
    n_outcomes : int
    beta, gamma, intercept : float, or one value per outcome
    predictor_correlation : float
        Of x and z, which are standard normal and drawn afresh in every row.
    random_sd : float or three floats
        Of each cluster's intercept, slope of x and slope of z.
    random_correlation : float
        Between any two of those three.
    shared_random_effects : bool
        Whether all outcomes have the same cluster effects, as in remmm, or independent ones.
    residual_sd : float, or one value per outcome
    outcome_correlation : float
        Of the residuals of two outcomes; under ``"ar1"``, of two neighbours.
    outcome_structure : {"equicorrelated", "ar1"}
    outcome_covariance : array (n_outcomes, n_outcomes), optional
        The residuals' covariance, in place of the three arguments above.
    n_items : int, optional
        Each cluster then cycles through this many items.
    item_sd : float or two floats
        Of each item's intercept, or of its intercept and its slope of x; anew for each outcome.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        ``id``, ``item`` if there are items, ``x``, ``z``, and ``y`` or ``y1, y2, ...``.

    Examples
    --------
    >>> list(simulate_data(20, 10, 2, seed=0))
    ['id', 'x', 'z', 'y1', 'y2']
    """
    rng = np.random.default_rng(seed)
    n_clusters, n_outcomes = _count(n_clusters, "n_clusters"), _count(n_outcomes, "n_outcomes")
    if isinstance(cluster_size, tuple) and len(cluster_size) == 2:
        low, high = sorted(_count(size, "cluster_size") for size in cluster_size)
        cluster_size = rng.integers(low, high + 1, n_clusters)
    sizes = [
        _count(size, "cluster_size") for size in _each(cluster_size, n_clusters, "cluster_size")
    ]
    cluster = np.repeat(np.arange(n_clusters), sizes)
    n_rows = len(cluster)
    x, z = _equicorrelated(rng, (n_rows, 2), predictor_correlation, "predictor_correlation").T

    effects = _equicorrelated(
        rng,
        (n_clusters, 1 if shared_random_effects else n_outcomes, 3),
        random_correlation,
        "random_correlation",
    )
    effects *= _each(random_sd, 3, "random_sd", least=0)
    if outcome_covariance is not None:
        y = _with_covariance(rng, n_rows, n_outcomes, outcome_covariance)
    else:
        structure = choose("outcome_structure", outcome_structure, ["equicorrelated", "ar1"])
        draw = _equicorrelated if structure == "equicorrelated" else _autoregressive
        y = draw(rng, (n_rows, n_outcomes), outcome_correlation, "outcome_correlation")
        y *= _each(residual_sd, n_outcomes, "residual_sd", least=0)
    fixed = {"intercept": intercept, "beta": beta, "gamma": gamma}
    for index, (column, name) in enumerate(zip((np.ones(n_rows), x, z), fixed, strict=True)):
        y += column[:, None] * (_each(fixed[name], n_outcomes, name) + effects[cluster, :, index])

    table = {"id": cluster + 1}
    if n_items is not None:
        n_items = _count(n_items, "n_items")
        item = (np.arange(n_rows) - np.searchsorted(cluster, cluster)) % n_items
        spread = _each(item_sd if np.ndim(item_sd) else (item_sd, 0), 2, "item_sd", least=0)
        by_item = rng.normal(size=(n_items, n_outcomes, 2)) * spread
        y += by_item[item, :, 0] + x[:, None] * by_item[item, :, 1]
        table["item"] = item + 1
    names = ["y"] if n_outcomes == 1 else [f"y{index + 1}" for index in range(n_outcomes)]
    return pd.concat(
        [pd.DataFrame(table | {"x": x, "z": z}), pd.DataFrame(y, columns=names)], axis=1
    )


def _each(given: Any, count: int, argument: str, least: float = -np.inf) -> Array:
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        raise ClipError(f"{argument} must be one number or {count} numbers.") from None
    if not (np.isfinite(values) & (values >= least)).all():
        raise ClipError(
            f"{argument} must be finite" + (f", and {least:g} or more." if least > -np.inf else ".")
        )
    return values


def _count(given: Any, argument: str) -> int:
    value = _each(given, 1, argument, least=1)[0]
    if value != int(value):
        raise ClipError(f"{argument} must be a whole number.")
    return int(value)


def _correlation(given: Any, lowest: float, argument: str) -> float:
    value = _each(given, 1, argument)[0]
    if not lowest <= value <= 1:
        raise ClipError(f"{argument} must lie between {lowest:.3g} and 1.")
    return float(value)


def _equicorrelated(
    rng: np.random.Generator, shape: tuple[int, ...], given: Any, argument: str
) -> Array:
    size = shape[-1]
    rho = _correlation(given, -1 / max(size - 1, 1), argument)
    noise = rng.normal(size=shape)
    mean = noise.mean(axis=-1, keepdims=True)
    return np.sqrt(1 - rho) * (noise - mean) + np.sqrt(max(1 + (size - 1) * rho, 0)) * mean


def _autoregressive(
    rng: np.random.Generator, shape: tuple[int, ...], given: Any, argument: str
) -> Array:
    rho = _correlation(given, -1, argument)
    noise = rng.normal(size=shape)
    for index in range(1, shape[1]):
        noise[:, index] = rho * noise[:, index - 1] + np.sqrt(1 - rho**2) * noise[:, index]
    return noise


def _with_covariance(
    rng: np.random.Generator, n_rows: int, n_outcomes: int, covariance: Any
) -> Array:
    try:
        return rng.multivariate_normal(
            np.zeros(n_outcomes), covariance, n_rows, check_valid="raise"
        )
    except (TypeError, ValueError):
        raise ClipError(
            f"outcome_covariance must be a symmetric positive semi-definite matrix of {n_outcomes} "
            "rows and columns, as n_outcomes says."
        ) from None
