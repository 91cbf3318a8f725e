"""A progress bar that stays quiet for short work and outside interactive use."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0

Advance = Callable[[float], object]


def silent(share: float) -> None:
    """Take a progress report and show nothing."""


def portion(advance: Advance, weight: float) -> Advance:
    """Report a sub-task, whose shares add up to 1, as `weight` of the whole."""
    return lambda share: advance(share * weight)


@contextmanager
def progress_bar(setting: bool | str, label: str) -> Iterator[Advance]:
    """Yield a function that takes each finished share of the work; the shares add up to 1."""
    in_notebook = "ipykernel" in sys.modules
    interactive = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (setting is True or (setting == "auto" and interactive)):
        yield silent
        return
    from tqdm import tqdm

    with tqdm(
        total=1.0,
        desc=label,
        delay=0 if setting is True else QUIET_SECONDS,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:
        yield lambda share: bar.update(min(share, 1 - bar.n))
