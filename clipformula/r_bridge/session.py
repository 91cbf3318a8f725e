"""Start R on first use, or say exactly what is missing.

Only rpy2's low-level interface is used. Its conversion rules live in a context variable that
worker threads do not inherit, and users may have changed them.
"""

import importlib
import importlib.metadata
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import resources
from typing import Any

from ..errors import ClipError

_LOCK = threading.RLock()
_NATIVE = 'Or use engine="native", the default, which needs no R.'


@contextmanager
def r_session() -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield rpy2.rinterface and the functions of bridge.R. R serves one thread at a time."""
    with _LOCK:
        started = _start()
        with _interruptible():
            yield started


@contextmanager
def _interruptible() -> Iterator[None]:
    """Pass Ctrl-C to R, and raise it once R has returned: inside rpy2's callbacks it is lost."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    library = importlib.import_module("rpy2.rinterface_lib.openrlib").rlib
    caught = []

    def tell_r(pending: int) -> None:
        with suppress(AttributeError):  # then the current fit runs to its end
            library.R_interrupts_pending = pending

    def catch(*details: Any) -> None:
        caught.append(details)
        tell_r(1)

    signal.signal(signal.SIGINT, catch)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if caught:
            tell_r(0)
            previous(*caught[0])


def fields(r_list: Any) -> dict[str, Any]:
    """Turn a named R list into a dict."""
    return dict(zip(r_list.do_slot("names"), r_list, strict=True))


@cache
def _start() -> tuple[Any, dict[str, Any]]:
    try:
        importlib.import_module("rpy2")
    except ImportError:
        raise ClipError(
            "The R bridge needs rpy2, which is not installed. Install R, then run pip install "
            f'".[r]" in a clone of clipformula. {_NATIVE}'
        ) from None
    home = os.environ.get("R_HOME")
    # On Windows, rpy2 also finds R through the registry.
    if not (os.path.isdir(home) if home else shutil.which("R") or os.name == "nt"):
        raise ClipError(
            "R was not found. Install R and put it on the PATH, or set R_HOME to its folder. "
            + _NATIVE
        )
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        rinterface = importlib.import_module("rpy2.rinterface")
        rinterface.initr()
        source = (resources.files(__package__) / "bridge.R").read_text(encoding="utf-8")
        functions = fields(rinterface.baseenv["eval"](rinterface.parse(source), rinterface.baseenv))
    except Exception as error:  # a mismatch shows as an ffi, import, attribute or R error
        raise ClipError(
            f"The installed rpy2 ({_rpy2_version()}) does not suit this R: {error}. With R before "
            '4.5 run pip install "rpy2==3.5.17"; with a later one, pip install --upgrade '
            f"--no-cache-dir rpy2. Then restart Python. {_NATIVE}"
        ) from error
    finally:
        # rpy2 exports R's library path, with which child Pythons can load the wrong libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        os.environ.update({} if library_path is None else {"LD_LIBRARY_PATH": library_path})
    if not functions["has_lme4"]()[0]:
        raise ClipError(f'R lacks the package lme4. In R, run install.packages("lme4"). {_NATIVE}')
    return rinterface, functions


def _rpy2_version() -> str:
    try:
        return importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        return "version unknown"
