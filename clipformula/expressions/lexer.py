"""Split R text into tokens, and point at one in an error."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from ..errors import ClipError
from ..limits import MAX_CHARACTERS

_INVISIBLE = "\u200b\u2060\ufeff"
_TOKEN = re.compile(
    rf"""(?P<skip>[\s{_INVISIBLE}]+|\#[^\n\r]*)
    |(?P<number>(?:0[xX][0-9a-fA-F]{{1,13}}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?)
    |(?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    |(?P<quoted>`(?:[^`\\]|\\.)++`)
    |(?P<symbol>%[^%\s]{{0,20}}%|\*\*|\|\||&&|<-|<=|>=|==|!=|::|[-+*/^:~|&!<>=(),])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r"} | {mark: mark for mark in "\\\"'` "}
_HINTS = {
    "$": "Name the column alone, without the data frame.",
    "[": "Indexing is not supported: make the column, or take the subset, in the data first.",
    '"': "This quote is never closed.",
    "'": "This quote is never closed.",
    "`": "This backtick is never closed, or encloses nothing.",
}


@dataclass(frozen=True)
class Token:
    """`kind` is name, quoted (a backticked name), number, string, symbol or end."""

    kind: str
    text: str
    position: int


def syntax_error(source: str, position: int, message: str) -> ClipError:
    """Make an error that shows the line, with a caret under `position`."""
    start = max(source.rfind("\n", 0, position) + 1, position - 60)
    line = source[start : position + 40].split("\n")[0].replace("\t", " ")
    return ClipError(f"{message}\n    {line}\n    {' ' * (position - start)}^")


def is_name_character(character: str) -> bool:
    return character.isalnum() or character in "._" or unicodedata.category(character)[0] == "M"


def tokenize(source: str) -> list[Token]:
    """Split `source` into tokens, dropping comments and white space."""
    if len(source) > MAX_CHARACTERS:
        raise ClipError(
            f"The formula has {len(source):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Name many outcomes with a range, cbind(y1..y9999), or pass them as outcomes=."
        )
    tokens = []
    position = 0
    while position < len(source):
        if match := _TOKEN.match(source, position):
            kind, text, end = str(match.lastgroup), match.group(), match.end()
            if kind in ("string", "quoted"):
                text = _unescape(source, position, text[1:-1])
        elif is_name_character(source[position]):
            end = position + 1
            while end < len(source) and is_name_character(source[end]):
                end += 1
            kind, text = "name", source[position:end]
        else:
            character = source[position]
            hint = _HINTS.get(character, "Retype it, or put the column's name in `backticks`.")
            raise syntax_error(source, position, f"Unexpected character {character!r}. {hint}")
        if kind != "skip":
            tokens.append(Token(kind, "^" if (kind, text) == ("symbol", "**") else text, position))
        position = end
    return [*tokens, Token("end", "", len(source.rstrip()))]


def _unescape(source: str, position: int, body: str) -> str:
    def replace(match: re.Match[str]) -> str:
        code = match.group(1)
        if len(code) == 5:
            return chr(int(code[1:], 16))
        if code not in _ESCAPED:
            raise syntax_error(source, position, f"Unknown escape \\{code}. Double the backslash.")
        return _ESCAPED[code]

    return _ESCAPE.sub(replace, body)
