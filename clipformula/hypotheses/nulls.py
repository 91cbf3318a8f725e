"""Read `null=`, in any of its forms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..argument_types import Null
from ..errors import ClipError, unknown_names
from ..tools.arrays import Array
from .names import find_name


def read_nulls(null: Null, tested: Sequence[str], outcomes: Sequence[str]) -> dict[str, Array]:
    """Give each tested coefficient its null value in every outcome."""
    if isinstance(null, pd.DataFrame):
        by_column = all(find_name(str(name), tested) for name in null.columns)
        null = dict((null if by_column else null.T).items())
    if isinstance(null, Mapping | pd.Series):
        found = {str(key): (find_name(str(key), tested), value) for key, value in null.items()}
        if unknown := [key for key, (name, _) in found.items() if name is None]:
            raise ClipError(f"In null=: {unknown_names('tested coefficient', unknown, tested)}")
        given = dict(found.values())
        return {name: _by_outcome(given.get(name, 0.0), outcomes) for name in tested}
    values = _finite_numbers(null)
    if values.ndim == 0 or (values.ndim == 1 and len(tested) == 1):
        return {name: _by_outcome(values, outcomes) for name in tested}
    if len(values) != len(tested) or values.shape == (len(outcomes),):
        raise ClipError(
            f"null= has shape {values.shape}, which does not say plainly which of the "
            f"{len(tested)} coefficients and {len(outcomes)} outcomes each value is for. Pass a "
            f"dict, as in {{'{tested[-1]}': value or one value per outcome}}."
        )
    return {name: _by_outcome(row, outcomes) for name, row in zip(tested, values, strict=True)}


def _by_outcome(given: Any, outcomes: Sequence[str]) -> Array:
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        given = given.to_numpy()
    if isinstance(given, Mapping | pd.Series):
        named = {str(key): value for key, value in given.items()}
        if unknown := sorted(named.keys() - set(outcomes)):
            raise ClipError(f"In null=: {unknown_names('outcome', unknown, outcomes)}")
        given = [named.get(name, 0.0) for name in outcomes]
    values = _finite_numbers(given).ravel()
    if len(values) not in (1, len(outcomes)):
        raise ClipError(
            f"null= has {len(values)} values for {len(outcomes)} outcomes. Give one, or one each."
        )
    return np.broadcast_to(values, len(outcomes))


def _finite_numbers(given: object) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ClipError("null= must hold finite numbers, as in null=0 or null={'x': 0.5}.")
    return values
