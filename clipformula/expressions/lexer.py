"""Split R text into tokens, and point at one in an error."""

import re
import unicodedata
from dataclasses import dataclass

from ..errors import ClipError
from ..tools.limits import MAX_CHARACTERS

_INVISIBLE = "\u200b\u2060\ufeff"
_TOKEN = re.compile(
    rf"""(?P<skip>[\s{_INVISIBLE}]+|\#[^\n\r]*)
    |(?P<number>(?:0[xX][0-9a-fA-F]{{1,13}}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?)
    |(?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    |(?P<typeset>[\u201c\u201e][^\u201c\u201d]*+[\u201c\u201d]|\u2018[^\u2019]*+\u2019)
    |(?P<quoted>`(?:[^`\\]|\\.)++`)
    |(?P<symbol>%[^%\s]{{0,20}}%|\*\*|\|\||&&|<-|<=|>=|==|!=|::|[-+*/^:~|&!<>=(),$\[\]])""",
    re.VERBOSE | re.DOTALL,
)
# What word processors make of R's operators.
_TYPESET = {
    "\u2212": "-",
    "\u2013": "-",
    "\u2014": "-",
    "\u2217": "*",
    "\u00d7": "*",
    "\u2223": "|",
}
_TYPESET |= {
    "\u223c": "~",
    "\u02dc": "~",
    "\uff5e": "~",
    "\u2264": "<=",
    "\u2265": ">=",
    "\u2260": "!=",
}
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r"} | {mark: mark for mark in "\\\"'` "}
_HINTS = {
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
    end: int = 0


def syntax_error(source: str, position: int, message: str) -> ClipError:
    """Make an error that shows the line, with a caret under `position`."""
    start = max(source.rfind("\n", 0, position) + 1, position - 60)
    line = source[start : position + 40].split("\n")[0].replace("\t", " ")
    return ClipError(f"{message}\n    {line}\n    {' ' * (position - start)}^")


def is_name_character(character: str) -> bool:
    return character.isalnum() or character in "._" or unicodedata.category(character)[0] == "M"


def tokenize(source: str, whole: bool = False) -> list[Token]:
    """Split `source` into tokens, dropping comments, white space and, unless `whole`, any d$."""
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
            elif kind == "typeset":
                kind, text = "string", text[1:-1]
        elif source[position] in _TYPESET:
            kind, text, end = "symbol", _TYPESET[source[position]], position + 1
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
            tokens.append(
                Token(kind, "^" if (kind, text) == ("symbol", "**") else text, position, end)
            )
        position = end
    tokens = tokens if whole else _without_prefix(source, tokens)
    return [*tokens, Token("end", "", len(source.rstrip()))]


def _without_prefix(source: str, tokens: list[Token]) -> list[Token]:
    """Read d$x as x, if all such prefixes name one data frame."""
    dollars = [i for i, token in enumerate(tokens) if (token.kind, token.text) == ("symbol", "$")]
    for index in dollars:
        before = tokens[index - 1]
        is_name = index > 0 and before.kind in ("name", "quoted") and index - 2 not in dollars
        if not is_name or before.text != tokens[dollars[0] - 1].text:
            message = (
                "All columns must come from one data frame. Name the column alone, without it."
            )
            raise syntax_error(source, tokens[index].position, message)
    dropped = {*dollars, *(index - 1 for index in dollars)}
    return [token for index, token in enumerate(tokens) if index not in dropped]


def _unescape(source: str, position: int, body: str) -> str:
    def replace(match: re.Match[str]) -> str:
        code = match.group(1)
        if len(code) == 5:
            return chr(int(code[1:], 16))
        if code not in _ESCAPED:
            raise syntax_error(source, position, f"Unknown escape \\{code}. Double the backslash.")
        return _ESCAPED[code]

    return _ESCAPE.sub(replace, body)
