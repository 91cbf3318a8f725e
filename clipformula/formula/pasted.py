"""Read a model call pasted from an R script. Its text is only parsed, never run."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..errors import ClipError, Notes, listing
from .call_text import Arguments, as_call, flag, matched, refusal, split_at, unquoted, without_pipes
from .pasted_data import Filter, read_filters
from .pasted_refusals import REFUSED, check_mean, refused
from .pasted_variance import (
    correlated_within,
    fixed_weights,
    lme_bars,
    nearest_family,
    simpler_bars,
)

_LME4 = "subset weights na.action offset contrasts"
_GLM = "formula family data weights subset na.action start etastart mustart offset control"
# Each function's arguments, in the order that R matches unnamed ones.
_SIGNATURES = {
    "lmer": f"formula data REML control start verbose {_LME4}",
    "glmer": f"formula data family control start verbose nAGQ {_LME4}",
    "glmer.nb": f"formula data control start verbose nAGQ {_LME4}",
    "mixed": (
        "formula data type method per_parameter args_test test_intercept check_contrasts expand_re "
        f"all_fit set_data_arg progress cl REML family control start verbose nAGQ {_LME4}"
    ),
    "lme": (
        "fixed data random correlation weights subset method na.action control contrasts keep.data"
    ),
    "gls": "model data correlation weights subset method na.action control verbose",
    "glmmPQL": "fixed random family data correlation weights control niter verbose subset "
    "na.action",
    "glmmTMB": (
        "formula data family ziformula dispformula weights offset contrasts na.action se verbose "
        "doFit control REML start map sparseX priors subset"
    ),
    "geeglm": f"{_GLM} method contrasts id waves zcor corstr scale.fix scale.value std.err",
    "glm": f"{_GLM} model method x y singular.ok contrasts",
    "lm": "formula data subset weights na.action method model x y qr singular.ok contrasts offset",
}
_SETTINGS = {
    *["control", "start", "verbose", "nAGQ", "per_parameter", "args_test", "test_intercept"],
    *["all_fit", "set_data_arg", "progress", "cl", "keep.data", "nb.control", "initCtrl", "tol"],
    *["niter", "se", "sparseX", "etastart", "mustart", "waves", "zcor", "scale.fix", "scale.value"],
    "std.err",
}
_COMPLETE_FIRST = ("lme", "mixed", "gls", "glmmPQL")
_WRAPPERS = ("", "summary", "print", "try", "suppressWarnings", "suppressMessages", "system.time")


@dataclass(frozen=True)
class Habits:
    """How the R function that was called reads its data.

    It keeps the rows that meet each of the `filters` in turn before it evaluates anything and,
    with `complete_first`, only those with no missing value. `sum_codes_columns` is afex's way
    with columns of labels, and with `pairs_are_trials` cbind(a, b) is always one outcome.
    """

    filters: tuple[Filter, ...] = ()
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


def read_call(text: object, notes: Notes, is_factor: Callable[[str], bool]) -> PastedCall | None:
    """Give None for anything but the call of a model. `is_factor` asks that of a column."""
    if not (isinstance(text, str) and (call := _model_call(text))):
        return None
    function, arguments = call
    if function not in _SIGNATURES:
        formulas = [value for name, value in arguments if "~" in value and name != "random"]
        reason = REFUSED.get(function, f"the calls that can be pasted are {', '.join(_SIGNATURES)}")
        family = unquoted(dict(arguments).get("family", "nb" * function.endswith("nb")))
        raise refused(function, reason, _formula(function, formulas[0] if formulas else ""), family)
    known = _SIGNATURES[function].split()
    given = {
        k: value for k, value in matched(function, known, arguments).items() if value != "NULL"
    }
    if ignored := [name for name in list(given) if name in _SETTINGS and given.pop(name)]:
        notes.add(
            f"These settings of {function}() do not apply, and were ignored: {listing(ignored)}."
        )
    formula = _formula(function, given.pop(known[0], ""))
    check_mean(function, formula, given)
    sum_codes = function == "mixed" and flag("check_contrasts", given.pop("check_contrasts", "T"))
    formula = _with_nearest_variance(function, formula, given, is_factor, notes)
    found = _own_arguments(function, given, notes)
    filters = read_filters(given.pop("data", "data"))
    if "subset" in given and function in _COMPLETE_FIRST and function != "mixed":
        filters.append(given.pop("subset"))
    found |= {"subset": given.pop("subset")} if "subset" in given else {}
    action = unquoted(given.pop("na.action", "na.omit")).removeprefix("stats::")
    if action not in ("na.omit", "na.exclude", "na.fail"):
        raise refusal("na.action", "rows with missing values can only be dropped or refused")
    if given:
        raise refusal(next(iter(given)), "it has no counterpart here")
    habits = Habits(tuple(filters), function in _COMPLETE_FIRST, sum_codes, pairs_are_trials=True)
    return PastedCall(formula, found, action == "na.fail", habits)


def _model_call(text: str) -> tuple[str, Arguments] | None:
    """Find the call inside any assignment, pipe or summary()."""
    code = re.sub(r"\A(?:\s|#[^\n]*\n)*+", "", text)
    if "(" not in code.partition("~")[0] or re.match(r"(cbind|log\w*|scale|sqrt|I)\(", code):
        return None
    code = re.sub(r";\s*(#[^\n]*\s*)*\Z", "", code)
    while len(split_at(code, "~")) == 1:
        code = without_pipes(split_at(split_at(code, "->")[0], "<-", "=")[-1])
        if (call := as_call(code)) is None:
            if re.match(rf"(\w+::)?({'|'.join(_SIGNATURES)}) ?\(", code):
                raise ClipError("Paste the model call alone, without the code that follows it.")
            break
        function, arguments = call
        if function not in _WRAPPERS or not arguments:
            return call if function in _SIGNATURES or function in REFUSED or "~" in code else None
        code = arguments[0][1]
    return None


def _formula(function: str, text: str) -> str:
    inner, arguments = as_call(text) or ("", [])
    if inner in ("as.formula", "formula", "bf") and arguments:
        text = arguments[0][1]
    if len(split_at(text := unquoted(text), "~")) < 2:
        raise ClipError(
            f"The call of {function}() must hold the formula itself. Paste that in. In place of a "
            "loop over outcomes, put them all on its left: cbind(y1, y2) ~ x + (1 | id)."
        )
    return text


def _with_nearest_variance(
    function: str,
    formula: str,
    given: dict[str, str],
    is_factor: Callable[[str], bool],
    notes: Notes,
) -> str:
    """Take from `given` what only describes the variance, and give the formula with its bars."""
    changed, bars = list[str](), list[str]()
    if function == "glmmTMB" or flag("expand_re", given.pop("expand_re", "F")):
        formula = simpler_bars(formula, splits_factors=True, changed=changed)
    if function in ("lme", "glmmPQL"):
        bars = lme_bars(given.pop("random", ""), is_factor, changed)
    if "correlation" in given:
        changed.append(given.pop("correlation"))
        bars = bars or [
            f"(1 | {group})" for group in filter(None, [correlated_within(changed[-1])])
        ]
    if function in ("lme", "gls") and "weights" in given:
        written = given.pop("weights")
        given |= {"weights": prior} if (prior := fixed_weights(written)) else {}
        changed += [written] * (not prior)
    if function == "geeglm":
        if "id" not in given:
            raise ClipError("geeglm() needs id =, which names the clusters. Add it to the call.")
        structure = unquoted(given.pop("corstr", "independence"))
        is_correlated = not "independence".startswith(structure)
        bars = [f"({int(is_correlated)} | {given.pop('id')})"]
        changed += [f'corstr = "{structure}"'] * is_correlated
    if (dispersion := given.pop("dispformula", "~1")).replace(" ", "") != "~1":
        changed.append(f"dispformula = {dispersion}")
    if (zeros := given.pop("ziformula", "~0")).replace(" ", "") != "~0":
        changed.append(f"ziformula = {zeros}")
        notes.warn("The intercept is that of the overall mean, the inflated zeros included.")
    if function == "glmmTMB" and "weights" in given and "binomial" not in given.get("family", ""):
        changed.append(f"weights = {given['weights']}, which there repeat rows")
    if nearest := nearest_family(unquoted(given.get("family", ""))):
        changed.append(f"family = {given['family']}")
        given["family"] = nearest
    if changed:
        notes.warn(
            f"These only describe the variance, and the nearest working covariance stands in: "
            f"{listing(changed, 4)}. The tests hold, but estimates will differ a little from R's."
        )
    return " + ".join([formula + "\n" * bool(bars), *bars])


def _own_arguments(function: str, given: dict[str, str], notes: Notes) -> dict[str, Any]:
    """Take from `given` what clip has an argument for."""
    found: dict[str, Any] = {"reml": False} if function == "glmmTMB" else {}
    if function in ("lme", "gls") and "method" in given:
        found["reml"] = unquoted(given.pop("method")) == "REML"
    elif function == "mixed":
        kind, method = (unquoted(given.pop(name, "")) for name in ("type", "method"))
        by_likelihood = method in ("LRT", "PB")
        table = "type=2" if kind in ("2", "II") else "" if by_likelihood else "balanced=True"
        notes.add(f"The table of mixed() is anova({table}) here.")
        found |= {"reml": False} if by_likelihood else {}
    elif function == "glmer.nb":
        found["family"] = "negative.binomial"
    if "REML" in given:
        found["reml"] = flag("REML", given.pop("REML"))
    if "contrasts" in given:
        outer, arguments = as_call(given.pop("contrasts")) or ("", [])
        if outer != "list" or not all(name for name, _ in arguments):
            raise refusal("contrasts", "it must be written out, as list(f = contr.sum)")
        found["contrasts"] = {name: unquoted(value) for name, value in arguments}
    found |= {name: given.pop(name) for name in ("weights", "offset", "family") if name in given}
    if "family" in found:
        found["family"] = unquoted(found["family"])
    return found
