"""Escape text so that plain pdflatex prints it as it is."""

import re
import unicodedata

_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "[": "{[}",
    "*": "{*}",
    "µ": r"\ensuremath{\mu}",
} | {mark: "\\" + mark for mark in "&%$#_{}"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_LATIN_SHAPED = {
    "Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I", "Kappa": "K",
    "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T", "Chi": "X", "omicron": "o",
}  # fmt: skip
_ACCENTS = set("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327")
_PRINTABLE = set("ßæÆøØœŒłŁ°±×–—")  # noqa: RUF001


def escape_latex(text: str) -> str:
    """Characters that pdflatex's default fonts lack are written by code point, as [U+4E2D]."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub("-(?=-)", "-{}", escaped)


def _character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    base, *accents = list(unicodedata.normalize("NFD", character))
    accented = base.isascii() and ord(character) < 0x180 and set(accents) <= _ACCENTS
    if accented or character in _PRINTABLE:
        return character
    if 0x391 <= ord(character) <= 0x3C9 and (
        greek := _GREEK.fullmatch(unicodedata.name(character, ""))
    ):
        name = greek[2].lower().replace("lamda", "lambda")
        name = name.capitalize() if greek[1] == "CAPITAL" else name
        return _LATIN_SHAPED.get(name, rf"\ensuremath{{\{name}}}")
    return f"{{[}}U+{ord(character):04X}]"
