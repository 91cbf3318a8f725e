"""Read a model call pasted from an R script. Its text is only parsed, never run."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import constant
from ..expressions.functions import FUNCTIONS
from ..expressions.lexer import Token, syntax_error, tokenize
from ..expressions.parser import parse_expression
from ..expressions.syntax import quote_name
from ..expressions.values import as_numeric

_LME4 = ["subset", "weights", "na.action", "offset", "contrasts"]
# Each function's arguments, in the order that R matches unnamed ones.
_SIGNATURES = {
    "lmer": ["formula", "data", "REML", "control", "start", "verbose", *_LME4],
    "glmer": ["formula", "data", "family", "control", "start", "verbose", "nAGQ", *_LME4],
    "glmer.nb": ["formula", "data", "control", "start", "verbose", "nAGQ", *_LME4],
    "mixed": [
        *["formula", "data", "type", "method", "per_parameter", "args_test", "test_intercept"],
        *["check_contrasts", "expand_re", "all_fit", "set_data_arg", "progress", "cl"],
        *["REML", "family", "control", "start", "verbose", "nAGQ", *_LME4],
    ],
    "lme": [
        *["fixed", "data", "random", "correlation", "weights", "subset", "method"],
        *["na.action", "control", "contrasts", "keep.data"],
    ],
}
_SETTINGS = {
    *["control", "start", "verbose", "nAGQ", "per_parameter", "args_test", "test_intercept"],
    *["all_fit", "set_data_arg", "progress", "cl", "keep.data", "nb.control", "initCtrl", "tol"],
}
_START = re.compile(
    r"(?:\s|#[^\n]*\n)*(?:[\w.$]+\s*(?:<<?-|=)\s*)?(?:\w+:::?)?"  # comments, m <- and lme4::
    rf"({'|'.join(map(re.escape, _SIGNATURES))})\s*\("
)
_CLOSING = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Habits:
    """How the R function that was called reads its data.

    It keeps the rows that meet each of the `filters` in turn before it evaluates anything and,
    with `complete_first`, only those with no missing value. `sum_codes_columns` is afex's way
    with columns of labels, and with `pairs_are_trials` cbind(a, b) is always one outcome.
    """

    filters: tuple[str, ...] = ()
    complete_first: bool = False
    sum_codes_columns: bool = False
    pairs_are_trials: bool = False


@dataclass(frozen=True)
class PastedCall:
    """`arguments` holds clip's own, by name. With `refuses_missing`, R would drop no row."""

    formula: str
    arguments: dict[str, Any]
    refuses_missing: bool
    habits: Habits

    def check_free(self, given: Iterable[str]) -> None:
        """Refuse the arguments that clip was `given` and the call sets too."""
        taken = [*self.arguments, *["contrasts"] * self.habits.sum_codes_columns]
        if both := [name for name in given if name in taken]:
            raise ClipError(f"{both[0]}= is set by the pasted call too. Give it in one place.")

    def check_missing(self, n_used: int, n_chosen: int) -> None:
        if self.refuses_missing and n_used < n_chosen:
            raise ClipError(
                f"The call has na.action = na.fail, and {n_chosen - n_used} rows have missing "
                "values. Remove that argument to drop them."
            )


def read_call(text: object, notes: Notes) -> PastedCall | None:
    """Give None for anything but a call of one of the model functions."""
    if not (isinstance(text, str) and (start := _START.match(text))):
        return None
    function, given = start[1], _matched(start[1], _arguments(text[start.end() - 1 :]))
    if ignored := [name for name in given if name in _SETTINGS]:
        notes.add(
            f"These settings of {function}() do not apply, and were ignored: {listing(ignored)}."
        )
    given = {
        name: value for name, value in given.items() if name not in _SETTINGS and value != "NULL"
    }
    formula = given.pop("fixed" if function == "lme" else "formula", "")
    if "~" not in formula or formula.startswith(("as.formula", "paste", "formula(")):
        raise ClipError(f"The call of {function}() must hold the formula itself. Paste that in.")
    formula, found = _unquoted(formula), dict[str, Any]()
    sum_codes = function == "mixed" and _flag("check_contrasts", given.pop("check_contrasts", "T"))
    if function == "lme":
        formula += "\n" + _lme_bars(given.pop("random", ""))
        if "weights" in given:
            raise _refusal(
                "weights", "lme's variance functions have no counterpart; see working= and V="
            )
        if "method" in given:
            found["reml"] = _unquoted(given.pop("method")) == "REML"
    elif function == "mixed":
        found |= _afex_arguments(given, formula, notes)
    elif function == "glmer.nb":
        found["family"] = "negative.binomial"
    if "REML" in given:
        found["reml"] = _flag("REML", given.pop("REML"))
    if "contrasts" in given:
        found["contrasts"] = _contrasts(given.pop("contrasts"))
    found |= {name: given.pop(name) for name in ("weights", "offset", "family") if name in given}
    if "family" in found:
        found["family"] = _unquoted(found["family"])
    filters = _filters(given.pop("data", "data"))
    if "subset" in given and function == "lme":
        filters.append(given.pop("subset"))
    found |= {"subset": given.pop("subset")} if "subset" in given else {}
    action = _unquoted(given.pop("na.action", "na.omit")).removeprefix("stats::")
    if action not in ("na.omit", "na.exclude", "na.fail"):
        raise _refusal("na.action", "rows with missing values can only be dropped or refused")
    if given:
        raise _refusal(next(iter(given)), "it has no counterpart here")
    habits = Habits(tuple(filters), function in ("lme", "mixed"), sum_codes, pairs_are_trials=True)
    return PastedCall(formula, found, action == "na.fail", habits)


def _unquoted(text: str) -> str:
    tokens = tokenize(text, whole=True)
    return tokens[0].text if [token.kind for token in tokens] == ["string", "end"] else text


def _refusal(name: str, reason: str) -> ClipError:
    return ClipError(f"The call's argument '{name}' cannot be honoured: {reason}. Remove it.")


def _arguments(text: str) -> list[tuple[str, str]]:
    """Split '(a, b = c)' or '[a, ]' into names and texts, without comments."""
    tokens, waiting, pieces = tokenize(text, whole=True), list[str](), [list[Token]()]
    for token, following in itertools.pairwise(tokens):
        symbol = token.text if token.kind == "symbol" else ""
        if symbol in _CLOSING:
            waiting.append(_CLOSING[symbol])
        elif waiting[-1:] == [symbol]:
            waiting.pop()
        if not waiting:
            if following.kind != "end":
                raise syntax_error(
                    text, following.position, "Paste the model call alone, without this."
                )
            return [_named(text, piece) for piece in pieces if piece or text[0] == "["]
        if len(waiting) == 1 and symbol == ",":
            pieces.append([])
        elif token is not tokens[0]:
            pieces[-1].append(token)
    raise syntax_error(text, 0, "This bracket is never closed. Paste the whole call.")


def _named(text: str, tokens: list[Token]) -> tuple[str, str]:
    is_named = len(tokens) > 2 and (tokens[1].kind, tokens[1].text) == ("symbol", "=")
    value = tokens[2:] if is_named else tokens
    parts = [
        " " * (place > 0 and value[place - 1].end < token.position)
        + text[token.position : token.end]
        for place, token in enumerate(value)
    ]
    return tokens[0].text if is_named else "", "".join(parts)


def _matched(function: str, arguments: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Match as R does: by name or its unique beginning first, then by position."""
    known, matched = _SIGNATURES[function], {}
    for name, value in arguments:
        if name:
            fits = [candidate for candidate in known if candidate.startswith(name)]
            name = name if name in known or len(fits) != 1 else fits[0]
            if name in matched:
                raise ClipError(f"The call gives '{name}' twice. Keep one.")
            matched[name] = value
    unnamed = [value for name, value in arguments if not name]
    free = [n for n in known if n not in matched]
    if len(unnamed) > len(free):
        raise ClipError(f"The call of {function}() has too many arguments. Name them.")
    return matched | dict(zip(free, unnamed, strict=False))


def _inner(text: str) -> tuple[str, list[tuple[str, str]]]:
    """Split 'pkg::f(a, b)' into f and its arguments; other text has no function."""
    call = re.fullmatch(r"(?:\w+::)?([\w.]+) ?(\(.*\))", text, re.DOTALL)
    return (call[1], _arguments(call[2])) if call else ("", [])


def _flag(name: str, text: str) -> bool:
    if text not in ("TRUE", "T", "1", "FALSE", "F", "0"):
        raise ClipError(f"In the call, {name} = {text} must be TRUE or FALSE. Write it out.")
    return text in ("TRUE", "T", "1")


def _filters(data: str) -> list[str]:
    """Give the conditions that the data argument puts on the rows, in the order that they apply."""
    if re.fullmatch(r"[\w.:$]+|`[^`]+`", data):
        return []
    function, arguments = _inner(data)
    values = [value for name, value in arguments if name in ("", "x", "subset", ".data")]
    indexed = re.fullmatch(r"[\w.]+ ?(\[.*\])", data, re.DOTALL)
    if function == "droplevels" and len(arguments) == 1:
        return _filters(values[0])
    if function in ("subset", "filter") and len(values) == len(arguments) > 1:
        together = " & ".join(
            f"({condition})" if len(values) > 2 else condition for condition in values[1:]
        )
        return [*_filters(values[0]), together]
    if indexed and len(parts := _arguments(indexed[1])) == 2 and parts[0][1] and not parts[1][1]:
        return [re.sub(r"^which ?\(", "(", parts[0][1])]
    raise ClipError(
        f"The call's argument 'data' cannot be honoured: {data[:80]} is code. Prepare that data "
        "frame in Python, and write just a name for it in the call."
    )


def _lme_bars(random: str) -> str:
    """Turn lme's random= into bars. In a list, each factor is nested in those before it."""
    function, arguments = _inner(random)
    if random.startswith("~") and "|" in random:
        return f"+ ({random[1:].strip()})"
    bars: list[str] = []
    for place, (_, value) in enumerate(arguments if function == "list" else []):
        kind, inner = _inner(value)
        effects = (
            inner[0][1] if kind in ("pdDiag", "pdSymm", "pdLogChol") and len(inner) == 1 else value
        )
        groups = [name for name, _ in arguments[: place + 1]]
        if not (effects.startswith("~") and all(groups)) or "|" in effects:
            bars = []
            break
        group = ":".join(map(quote_name, groups[::-1]))
        bars.append(f"+ {'diag' * (kind == 'pdDiag')}({effects[1:].strip()} | {group})")
    if not bars:
        raise ClipError(
            "The call's argument 'random' cannot be honoured. Write it as ~ 1 + x | group, or as "
            "list(group = ~ x) with pdDiag or pdSymm."
        )
    return " ".join(bars)


def _afex_arguments(given: dict[str, str], formula: str, notes: Notes) -> dict[str, Any]:
    if _flag("expand_re", given.pop("expand_re", "F")) and "||" in formula:
        raise _refusal("expand_re", "as in lme4, a factor's slopes stay correlated under ||")
    kind = _unquoted(given.pop("type", "3"))
    method = _unquoted(given.pop("method", ""))
    by_likelihood = method in ("LRT", "PB")
    table = "type=2" if kind in ("2", "II") else "" if by_likelihood else "balanced=True"
    notes.add(f"The table of mixed() is anova({table}) here.")
    return {"reml": False} if by_likelihood else {}


def _contrasts(text: str) -> dict[str, Any]:
    function, arguments = _inner(text)
    if function != "list" or not all(name for name, _ in arguments):
        raise _refusal("contrasts", "it must be written out, as list(f = contr.sum)")
    found: dict[str, Any] = {}
    for name, value in arguments:
        if standard := re.fullmatch(r"[\"']?(?:\w+::)?(contr\.\w+)[\"']?(?: ?\(\d+\))?", value):
            found[name] = standard[1]
            continue
        try:
            matrix = as_numeric(constant(parse_expression(value, FUNCTIONS)))
        except ClipError:
            raise _refusal(
                "contrasts", f"{value[:60]} is not a standard coding or numbers"
            ) from None
        named = matrix.columns and all(matrix.columns)
        found[name] = pd.DataFrame(matrix.matrix, columns=list(matrix.columns) if named else None)
    return found
