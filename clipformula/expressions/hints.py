"""Guess why a column or a function is unknown, and say what to do."""

import re
from collections.abc import Collection, Sequence

_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|column_\d+|\s*|[-+.\d]+")
_STRUCTURES = ("ar1", "cs", "us", "toep", "ou", "rr", "homdiag", "corAR1", "corCompSymm")
_INSTEAD = {
    **dict.fromkeys(("lmer", "glmer", "lme"), "Paste one model call alone, or only its formula."),
    "Error": "For aov's Error(id/a), write the bar (1 + a | id).",
    **dict.fromkeys(
        _STRUCTURES,
        "Write a plain bar, as in (1 | id) or (1 + t | id): the test is valid under any "
        "correlation within clusters.",
    ),
    **dict.fromkeys(("s", "te", "cr", "rcs"), "For a smooth effect write ns(x, df = 4)."),
    **dict.fromkeys(("power", "pow", "square"), "Write a power as I(x^2)."),
    **dict.fromkeys(("standardize", "zscore"), "Write scale(x)."),
    "center": "Write scale(x, scale = FALSE).",
    "Q": "Put the column's name in `backticks`.",
}
_R_NAMES = {
    "ln": "log",
    "ceil": "ceiling",
    "arcsin": "asin",
    "arctanh": "atanh",
    "where": "ifelse",
    "std": "sd",
    "minimum": "pmin",
    "maximum": "pmax",
}


def function_hint(name: str, known: Collection[str]) -> str:
    bare = re.sub(r"^(np|numpy|math|scipy\.\w+)\.", "", name)
    for candidate in (_R_NAMES.get(bare, bare), bare.lower()):
        if candidate != name and candidate in known:
            return f"Write R's name for it, {candidate}."
    return _INSTEAD.get(bare, "Compute that column in the data first.")


def file_hint(unknown: Sequence[str], columns: Sequence[str]) -> str:
    """Tell from the columns' names how a file was misread; empty if it seems not to be."""
    for separator in ";\t,| ":
        for column in columns[:3]:
            pieces = [piece.strip('" \ufeff') for piece in column.split(separator)]
            if len(pieces) > 1 + (len(columns) > 1) and set(pieces) & set(unknown):
                return (
                    f" The file was not split into columns: read it with sep={separator!r} (in "
                    "polars, separator=)."
                )
    if any("ï»¿" in name or "Ã" in name or "\0" in name for name in columns):
        return ' The header is garbled: read the file with encoding="utf-8-sig" or "utf-16".'
    unnamed = sum(_UNNAMED.fullmatch(name) is not None for name in columns)
    if len(columns) == 1 or 2 * unnamed >= len(columns) > 0:
        return (
            " The file's first row seems not to be its header: read it with header= or skiprows= "
            "(in polars, skip_rows=)."
        )
    return ""
