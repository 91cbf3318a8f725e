"""Decide when compiled code is worth loading."""

import importlib
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

LANES = 32  # the loops are unrolled this far, and fewer tests or fits take no less time
SMALL_SECONDS = 0.05
LOADING_SECONDS = 1.0
_forgone: dict[str, float] = {}


class KernelFailure(Exception):
    """A kernel could not be compiled, loaded or run. Its caller goes on with numpy."""


class Kernels:
    """A module of kernels. numba compiles or reads its cache at a first call, which can fail."""

    def __init__(self, module: ModuleType) -> None:
        self.module, self.has_failed = module, False

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.module, name)
        return partial(self._call, member) if callable(member) else member

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            self.has_failed = True
            raise KernelFailure from error


def kernel(name: str, numpy_seconds: float, n_parts: int = 1) -> Kernels | None:
    """Give a module of kernels, or None if numpy should do this one of a job's `n_parts`.

    Small jobs never load one. Others do once numpy's time on them, in this process, adds up to
    what loading costs.
    """
    if numpy_seconds * n_parts < SMALL_SECONDS:
        return None
    _forgone[name] = _forgone.get(name, 0.0) + numpy_seconds
    worth_it = max(_forgone[name], numpy_seconds * n_parts) >= LOADING_SECONDS
    kernels = _load(name) if worth_it else None
    return None if kernels is None or kernels.has_failed else kernels


@cache
def _load(name: str) -> Kernels | None:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:  # the loops would crawl
            return None
        return Kernels(importlib.import_module(f"{__package__}.{name}"))
    except Exception:  # as when numba refuses a newer numpy, or LLVM's library does not load
        return None
