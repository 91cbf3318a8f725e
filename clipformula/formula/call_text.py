"""Take R code apart as text: its calls, arguments and pipes. Nothing is run."""

import re
from collections.abc import Iterator, Sequence

from ..errors import ClipError
from ..expressions.lexer import Token, syntax_error, tokenize
from ..tools.limits import MAX_NESTING

Arguments = list[tuple[str, str]]

_CLOSING = {"(": ")", "[": "]"}


def outer_tokens(text: str) -> Iterator[tuple[Token, int]]:
    """Yield each token with the number of brackets around it."""
    waiting: list[Token] = []
    for token in tokenize(text, whole=True)[:-1]:
        symbol = token.text if token.kind == "symbol" else ""
        if waiting and _CLOSING[waiting[-1].text] == symbol:
            waiting.pop()
        yield token, len(waiting)
        waiting += [token] * (symbol in _CLOSING)
        if len(waiting) > MAX_NESTING:
            message = f"This is nested past the limit of {MAX_NESTING} levels. Simplify it."
            raise syntax_error(text, token.position, message)
    if waiting:
        raise syntax_error(
            text, waiting[0].position, "This bracket is never closed. Paste the whole call."
        )


def split_at(text: str, *operators: str) -> list[str]:
    """Split outside all brackets, and drop comments. An operator may be two tokens, as |> is."""
    pieces, end, skipped = [""], 0, 0
    for token, depth in outer_tokens(text):
        starts = [each for each in operators if text.startswith(each, token.position)]
        if token.position < skipped:
            continue
        if starts and not depth and token.kind == "symbol" and len(starts[0]) >= len(token.text):
            pieces, skipped = [*pieces, ""], token.position + len(starts[0])
        else:
            pieces[-1] += " " * (end < token.position) + text[token.position : token.end]
        end = token.end
    return [piece.strip() for piece in pieces]


def split_arguments(inside: str) -> Arguments:
    """Split 'a, b = c' into names and texts."""
    found = []
    for piece in split_at(inside, ","):
        first, *rest = tokenize(piece, whole=True)
        is_named = len(rest) > 2 and (rest[0].kind, rest[0].text) == ("symbol", "=")
        found.append((first.text, piece[rest[1].position :]) if is_named else ("", piece))
    return found


def as_call(text: str, brackets: str = "()") -> tuple[str, Arguments] | None:
    """Split 'pkg::f(a, b)', or with other `brackets` 'd[a, b]', if that is all of `text`."""
    outer = [token for token, depth in outer_tokens(text) if not depth]
    if "".join(token.text for token in outer[-2:]) != brackets:
        return None
    head = re.fullmatch(
        r"(?:[\w.]+:::?)?([\w.]*)", text[outer[0].position : outer[-2].position].strip()
    )
    arguments = split_arguments(text[outer[-2].end : outer[-1].position])
    return head and (head[1], [each for each in arguments if each[1] or brackets == "[]"])


def without_pipes(text: str) -> str:
    """Write 'a %>% f(b)' as 'f(a, b)'."""
    text, *steps = split_at(text, "%>%", "|>")
    for step in steps:
        function, arguments = as_call(step) or (step, [])
        if not any(value in (".", "_") for _, value in arguments):
            arguments = [("", "."), *arguments]
        written = (
            f"{name} = " * bool(name) + (text if value in (".", "_") else value)
            for name, value in arguments
        )
        text = f"{function}({', '.join(written)})"
    return text


def matched(function: str, known: Sequence[str], arguments: Arguments) -> dict[str, str]:
    """Match as R does: by name or its unique beginning first, then by position."""
    found = {}
    for name, value in arguments:
        if name:
            fits = [candidate for candidate in known if candidate.startswith(name)]
            name = name if name in known or len(fits) != 1 else fits[0]
            if name in found:
                raise ClipError(f"The call gives '{name}' twice. Keep one.")
            found[name] = value
    unnamed = [value for name, value in arguments if not name]
    free = [name for name in known if name not in found]
    if len(unnamed) > len(free):
        raise ClipError(f"The call of {function}() has too many arguments. Name them.")
    return found | dict(zip(free, unnamed, strict=False))


def unquoted(text: str) -> str:
    tokens = tokenize(text, whole=True)
    return tokens[0].text if [token.kind for token in tokens] == ["string", "end"] else text


def flag(name: str, text: str) -> bool:
    if text not in ("TRUE", "T", "1", "FALSE", "F", "0"):
        raise ClipError(f"In the call, {name} = {text} must be TRUE or FALSE. Write it out.")
    return text in ("TRUE", "T", "1")


def refusal(name: str, reason: str) -> ClipError:
    return ClipError(f"The call's argument '{name}' cannot be honoured: {reason}. Remove it.")
