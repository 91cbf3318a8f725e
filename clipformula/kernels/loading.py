"""Decide when compiled code is worth loading, and run it on the threads that the user allows."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import ModuleType
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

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


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def n_threads() -> int:
    """Follow the limit on BLAS, however it was set, and numba's own variable."""
    limits = [library["num_threads"] for library in _blas().info()]
    limits += [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    return max(min([os.cpu_count() or 1, *(int(n) for n in limits if str(n).isdigit())]), 1)


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Run each item on a thread of its own. Keep them short, so that Ctrl-C is heard."""
    first, *others = items
    if not others:
        return [work(first)]
    with ThreadPoolExecutor(len(others)) as pool:
        rest = pool.map(work, others)
        return [work(first), *rest]
