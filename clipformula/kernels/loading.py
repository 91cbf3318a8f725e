"""Decide when compiled code is worth loading."""

import importlib
from functools import cache
from types import ModuleType

LANES = 32  # the loops are unrolled this far, and fewer tests or fits take no less time
SMALL_SECONDS = 0.05
LOADING_SECONDS = 1.0
_forgone: dict[str, float] = {}


def kernel(name: str, numpy_seconds: float, n_parts: int = 1) -> ModuleType | None:
    """Give a module of kernels, or None if numpy should do this one of a job's `n_parts`.

    Small jobs never load one. Others do once numpy's time on them, in this process, adds up to
    what loading costs.
    """
    if numpy_seconds * n_parts < SMALL_SECONDS:
        return None
    _forgone[name] = _forgone.get(name, 0.0) + numpy_seconds
    worth_it = max(_forgone[name], numpy_seconds * n_parts) >= LOADING_SECONDS
    return _load(name) if worth_it else None


@cache
def _load(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"{__package__}.{name}")
    except ImportError:  # numba refuses a numpy newer than it knows
        return None
