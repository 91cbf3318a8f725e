"""Notice columns and formulas that run, but probably do not mean what their author meant."""

import re
from collections.abc import Iterable

import numpy as np

from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import Scope
from ..expressions.labels import is_number, lookalikes
from ..expressions.syntax import Call, Chain, deparse, names_in, quote_name, walk
from ..expressions.values import Factor
from ..formula.formula import Formula

_MOSTLY = 0.8
_FEW_LEVELS = 10
_MISSING = re.compile(r"(?i)\s*(#?n[/.]?a\.?|nan|NaT|null|<na>|\.|#[a-z/0]+[!?])\s*")
_LOCAL_NUMBER = re.compile(r"\s*[+-]?[0-9]+(?:[.,][0-9]+)+\s*")
_DECORATED_NUMBER = re.compile(
    r"[\s$€£(<>'\u2212+-]*[0-9][0-9\s.,'\u2019]*(?:[eE][+-]?\d+)?[\s%$€£)-]*"
)
_DATE = re.compile(
    r"(?i)\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9}\.? \d{1,2},? \d{4})([ T]\d{1,2}:\d\d.*)?\s*"
)
_FAILURES = re.compile(r"(?i)fail|miss|incorrect|wrong|dead|absent")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


def warn_of_labels(label: str, factor: Factor, notes: Notes) -> None:
    """Warn of levels that are probably one level, or no level at all."""
    if alike := lookalikes(factor.levels):
        shown = listing((" / ".join(map(repr, group)) for group in alike), 4)
        notes.suspect(
            f"{label} has labels that differ only in case or white space, or in needless zeros: "
            f"{shown}. They are kept apart, as in R; clean the column if they mean the same."
        )
    if any(not level.strip() for level in factor.levels):
        notes.warn(f"{label} has a blank label, kept as a level. Make it NaN if it means missing.")
    gaps = [level for level in factor.levels if _MISSING.fullmatch(level)]
    # Beside "Mild" or "Severe", "None" is a word. Otherwise it is what str(None) left.
    if "None" in factor.levels and sum(map(str.istitle, filter(_is_words, factor.levels))) < 2:
        gaps.append("None")
    if gaps:
        notes.suspect(
            f"{label} has the text {listing(map(repr, gaps))}, kept as a level. If that means "
            f"missing, read the file with na_values={gaps} (in polars, null_values=)."
        )


def _is_words(text: str) -> bool:
    return text.replace(" ", "").isalpha()


def check_text_predictor(label: str, factor: Factor, notes: Notes) -> None:
    """Text becomes a factor, which is seldom meant if it spells numbers or dates."""
    levels = factor.levels
    plain, local, decorated, dated = (
        np.array([bool(test(level)) for level in levels])
        for test in (
            is_number,
            _LOCAL_NUMBER.fullmatch,
            _DECORATED_NUMBER.fullmatch,
            _DATE.fullmatch,
        )
    )
    as_factor = f"so it is a factor with {len(levels)} levels, as in R"
    otherwise = f"or write factor({label}) if they are categories."
    if plain.all():
        if len(levels) > _FEW_LEVELS or any("." in level for level in levels):
            notes.suspect(
                f"{label} holds numbers as text, {as_factor}. Write as.numeric({label}) for a "
                f"slope, or factor({label}) if that is meant."
            )
        return
    if 2 * dated.sum() > len(levels):
        notes.suspect(
            f"{label} holds dates as text, such as {levels[dated.argmax()]!r}, {as_factor}. "
            f"Convert it with pandas.to_datetime, {otherwise}"
        )
        return
    numeric = plain | local
    odd = levels[int(np.argmin(plain if numeric.all() else numeric))]
    has_commas = any(
        "," in level for level, is_local in zip(levels, local, strict=True) if is_local
    )
    remedy = (
        'Read the file with decimal="," or thousands=,'
        if has_commas
        else "Read the file with na_values=, convert the column with pandas.to_numeric,"
    )
    if numeric.sum() > 1 and numeric[factor.codes].mean() >= _MOSTLY:
        raise ClipError(
            f"The column {label} is text, but nearly all numbers, with values such as {odd!r}. "
            f"{remedy} {otherwise}"
        )
    numeric |= decorated
    rest = [level for level, is_numeric in zip(levels, numeric, strict=True) if not is_numeric]
    only_gaps = all(_MISSING.fullmatch(level) or not level.strip(" -?*") for level in rest)
    if (numeric.sum() > 1 and rest and only_gaps) or numeric.sum() > max(_FEW_LEVELS, len(rest)):
        notes.suspect(
            f"{label} holds numbers, but values such as {odd!r} make it text, {as_factor}. "
            f"{remedy} {otherwise}"
        )


def warn_of_unquoted(text: str, columns: Iterable[str], notes: Notes) -> None:
    """Find the names, such as Fp1-F7, that need backticks and are written without."""
    bare = _QUOTED.sub("\0", text)
    for name in columns:
        needs_quotes = name in bare and quote_name(name) != name and any(map(str.isalpha, name))
        if needs_quotes and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            notes.suspect(
                f"The data has a column {name!r}, but without backticks that text is read as an "
                f"expression, as in R. For the column write {quote_name(name)}."
            )


def subtracts_successes(pair: Call) -> bool:
    """Recognise cbind(s, n - s)."""
    subtracted = {
        name
        for part in walk(pair)
        if isinstance(part, Chain)
        for operator, operand in part.steps
        for name in (names_in(operand) if operator == "-" else ())
    }
    return bool(subtracted.intersection(*(names_in(node) for _, node in pair.arguments)))


def warn_of_binomial_pair(formula: Formula, scope: Scope) -> None:
    """Notice glmer's cbind(successes, failures) in a call whose family is not binomial."""
    response = formula.response
    if not (isinstance(response, Call) and response.function == "cbind"):
        return
    if len(response.arguments) != 2:
        return
    both = scope.outcomes(response)
    counts = both.values[~both.missing]
    if not (counts.size and np.isfinite(counts).all() and (counts == np.abs(counts.round())).all()):
        return
    named_so = _FAILURES.search(deparse(response.arguments[1][1]))
    if subtracts_successes(response) or np.ptp(counts.sum(axis=1)) == 0 or named_so:
        scope.notes.warn(
            f"{deparse(response)} is taken as two outcomes, each Gaussian unless family= says "
            'otherwise. For successes and failures, as in glmer, pass family="binomial".'
        )
