"""Match the names that users type to those of coefficients, terms and factors."""

from collections.abc import Iterable

from ..design.matrix import INTERCEPT
from ..errors import unknown_names


def find_variable(given: object, names: Iterable[str]) -> str:
    text, known = str(given).strip(), list(names)
    if (name := find_name(text, known)) is None:
        raise unknown_names("factor or variable", [text], known or ["(there are none)"])
    return name


def find_name(given: str, names: Iterable[str]) -> str | None:
    """Match a name exactly or, failing that, without regard to backticks and spaces."""

    def fold(text: str) -> str:
        return "".join(text.replace("`", "").split())

    known = list(names)
    if given in known:
        return given
    matches = [name for name in known if fold(name) == fold(given)]
    if len(matches) == 1:
        return matches[0]
    return INTERCEPT if given == "Intercept" and INTERCEPT in known else None
