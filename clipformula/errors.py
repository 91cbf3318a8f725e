"""The package's error, its warning, and the notes that reach the summary."""

import difflib
import inspect
import unicodedata
import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np


class ClipError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class ClipWarning(UserWarning):
    """The result was computed, but something about it needs the user's attention."""


class Caution(str):
    """A note that bears on how far a result can be trusted, and so belongs in its report."""


@dataclass
class Notes:
    """Messages for the summary, in order and without repeats; some are warnings too."""

    messages: dict[str, bool] = field(default_factory=dict)
    suspects: dict[str, None] = field(default_factory=dict)

    def add(self, message: str) -> None:
        self.messages.setdefault(message, False)

    def caution(self, message: str) -> None:
        self.add(Caution(message))

    def warn(self, message: str) -> None:
        self.messages.pop(message, None)
        self.messages[Caution(message)] = True

    def suspect(self, message: str) -> None:
        """Warn of something that may also be the real cause of a later error."""
        self.warn(message)
        self.suspects[message] = None

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Add the suspects to any error, since no summary will show them."""
        try:
            yield
        except ClipError as error:
            if self.suspects:
                error.args = (f"{error}\nThe cause may be this. {' '.join([*self.suspects][:3])}",)
            raise

    def emit(self, known: Container[str]) -> None:
        """Issue the warnings that are not `known`, attributed to the user's line."""
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith(
            ("clipformula.", "contextlib")
        ):
            frame, level = frame.f_back, level + 1
        for message, is_warning in self.messages.items():
            if is_warning and message not in known:
                warnings.warn(message, ClipWarning, stacklevel=level)


@contextmanager
def noting(known: Container[str] = ()) -> Iterator[Notes]:
    """Collect the notes of one public call, and issue its new warnings when it has succeeded."""
    yield (notes := Notes())
    notes.emit(known)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def examples(items: Iterable[object]) -> str:
    """Name a few in a note, and count the rest."""
    texts = list(items)
    return listing(texts, 3 + (len(texts) == 4))


def as_seen(text: str) -> str:
    """Even out what the eye misses: marks of no width, kinds of space, and composed accents."""
    shown = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(shown).split())


def unknown_names(kind: str, names: Sequence[str], known: Sequence[str]) -> ClipError:
    """Make one error for all the unknown names, each with its nearest match."""
    folded = {name.casefold(): name for name in known}
    look_like = {as_seen(name): name for name in known}
    described = []
    for name in names[:20]:
        if twin := look_like.get(as_seen(name)):
            described.append(f"{name!a} (it differs invisibly from {twin!a}; rename that)")
            continue
        near = difflib.get_close_matches(name.casefold()[:200], folded, n=1)
        described.append(f"'{name}'" + (f" (did you mean '{folded[near[0]]}'?)" if near else ""))
    rest = f" and {len(names) - 20} more" if len(names) > 20 else ""
    plural = "s" if len(names) > 1 else ""
    return ClipError(
        f"Unknown {kind}{plural}: {', '.join(described)}{rest}. Choose from: {listing(known, 12)}."
    )


def choose(argument: str, value: object, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`, else raise an error that lists them."""
    if isinstance(value, str) and value in options:
        return value
    raise ClipError(f"{argument}={value!r} is not known. Use {', '.join(map(repr, options))}.")


def switch(argument: str, value: object) -> bool:
    """Read a yes or no, refusing what was probably meant for another argument."""
    if value is None or isinstance(value, Integral | np.bool_):
        return bool(value)
    raise ClipError(
        f"{argument}={value!r} must be True or False. If it is meant for another argument, name "
        "that."
    )


def missing_extra(library: str, extra: str) -> ClipError:
    """Make the error for an optional library that is not installed."""
    return ClipError(
        f"This needs {library}, which is not installed. In a clone of clipformula, run "
        f'pip install ".[{extra}]".'
    )
