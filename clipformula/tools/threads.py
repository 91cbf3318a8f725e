"""Use the threads that the user allows, and keep them out of each other's way."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Blas:
    """numpy's BLAS, which stays at one thread for as long as any call holds it."""

    def __init__(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # of OpenMP libraries, which we never use
            found = ThreadpoolController().select(user_api="blas").lib_controllers
        # Where scipy has a copy of its own, that one keeps its threads for large factorisations.
        own = [each for each in found if not Path(each.filepath).parent.name.startswith("scipy")]
        # Other libraries' limits are per thread, and could not be put back from another one.
        self.libraries = [
            each
            for each in own
            if each.internal_api == "openblas" and each.info().get("threading_layer") != "openmp"
        ]
        self.others = [each for each in own if each not in self.libraries]
        self.lock, self.holders = threading.Lock(), 0
        self.users_limits: list[int] = []

    def limits(self) -> list[int]:
        with self.lock:
            others = [library.get_num_threads() or 1 for library in self.others]
            return others + (self.users_limits if self.holders else self._current())

    def hold(self) -> None:
        with self.lock:
            if not self.holders:
                self.users_limits = self._current()
                self._set([1] * len(self.libraries))
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                # A limit that the user has set meanwhile stays.
                both = zip(self._current(), self.users_limits, strict=True)
                self._set([before if now == 1 else now for now, before in both])

    def _current(self) -> list[int]:
        return [library.get_num_threads() or 1 for library in self.libraries]

    def _set(self, limits: list[int]) -> None:
        for library, limit in zip(self.libraries, limits, strict=True):
            if limit != library.get_num_threads():
                library.set_num_threads(limit)
                # From threadpoolctl 3.8, a thread that sets a limit locks all the others out.
                getattr(library, "clear_controlling_thread", lambda: None)()


_first_use = threading.Lock()
_find_blas = cache(_Blas)


def _blas() -> _Blas:
    with _first_use:
        return _find_blas()


@contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """Between products BLAS's idle threads spin, and so halve the speed of ours."""
    _blas().hold()
    try:
        yield
    finally:
        _blas().release()


def n_threads() -> int:
    """Follow the affinity mask, the limit on BLAS however it was set, and numba's variable."""
    variables = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_blas().limits(), *(int(n) for n in variables if n.isdigit())]
    return max(min(limits), 1)


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Run each item on a thread of its own. Keep them short, so that Ctrl-C is heard."""
    first, *others = items
    if not others:
        return [work(first)]
    with blas_on_one_thread(), ThreadPoolExecutor(len(others)) as pool:
        rest = pool.map(work, others)
        return [work(first), *rest]
