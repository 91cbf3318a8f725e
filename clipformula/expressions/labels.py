"""Turn values into labels, and put labels in order."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ..errors import as_seen
from .syntax import format_number

# The order in which English collation puts what is neither digit nor letter.
_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304"
_STROKED = str.maketrans({"ø": "o\u0338", "ł": "l\u0338", "đ": "d\u0338", "æ": "ae", "œ": "oe"})
_NEEDLESS_ZEROS = re.compile(r"(?<![0-9.,:])0+(?=[0-9])|(?<=[0-9])\.0+$")
_NUMBER = re.compile(r"\s*[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?\s*")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def as_label(value: object) -> str:
    """Write a value as text, so that 1, 1.0 and "1" agree."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        # Through str, so that a float32 0.1 keeps the digits that its owner sees.
        number = float(value) if isinstance(value, float) else float(str(value))
        return f"{number + 0.0:.0f}" if number.is_integer() else format_number(number)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def collation_key(text: str) -> tuple[Any, ...]:
    """Sort as R does in English: by letter first, then by accent, then small before capital."""
    letters: list[tuple[int, int]] = []
    accents: list[int] = []
    for character in unicodedata.normalize("NFKD", text.casefold().translate(_STROKED)):
        if unicodedata.combining(character) and accents:
            accents[-1] = 2 + _ACCENTS.find(character)
            continue
        accents.append(0)
        if character in _PUNCTUATION:
            letters.append((0, _PUNCTUATION.index(character)))
        else:
            letters.append((2 if character.isalnum() else 1, ord(character)))
    return letters, accents, [character.isupper() for character in text], text


def natural_key(text: str) -> tuple[Any, ...]:
    """Sort numbers by value and runs of digits by their number: 2 before 10, S2 before S10."""
    if is_number(text):
        return 0, Decimal(text.strip()), text
    pieces = re.split(r"([0-9]+)", text)
    return 1, [Decimal(p) if i % 2 else p.casefold() for i, p in enumerate(pieces)], text


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """Find the labels that differ only in case, in white space, or in zeros as 01 and 1.0 do."""
    alike = defaultdict(list)
    for label in labels:
        alike[_NEEDLESS_ZEROS.sub("", as_seen(label).casefold())].append(label)
    return [group for group in alike.values() if len(group) > 1]


def make_unique(names: Sequence[str]) -> list[str]:
    """Number repeated names as R does: a, a.1, a.2."""
    taken = set(names)
    if len(taken) == len(names):
        return list(names)
    repeats: dict[str, int] = {}
    unique = []
    for name in names:
        if name in repeats:
            while f"{name}.{repeats[name]}" in taken:
                repeats[name] += 1
            name = f"{name}.{repeats[name]}"
            taken.add(name)
        repeats[name] = 1
        unique.append(name)
    return unique
