"""Refuse the R models whose mean is not ours, and print the nearest call of clip."""

import json
import re
from collections.abc import Mapping

from ..errors import ClipError
from ..glm.families import read_family
from .call_text import as_call, split_at, unquoted
from .pasted_variance import nearest_family, simpler_bars

_BY_REASON = {
    "it is Bayesian, and priors change the estimates": (
        "brm stan_glmer stan_lmer stan_glmer.nb stan_glm blmer bglmer MCMCglmm"
    ),
    "its ordinal link has a threshold for each step": "clmm clmm2 clm polr ordgee",
    "its smooths are penalised": "gam bam gamm gamm4",
}
REFUSED = {name: reason for reason, names in _BY_REASON.items() for name in names.split()}
_SMOOTHS = ("s", "te", "ti", "t2")
_ORDINAL = ("cumulative", "sratio", "cratio", "acat", "ocat")
_OTHER_NAMES = {
    "bernoulli": "binomial",
    "negbinomial": "nb",
    "neg_binomial_2": "nb",
    "ordbeta": "quasibinomial",
}


def check_mean(function: str, formula: str, given: Mapping[str, str]) -> None:
    """Refuse what changes the mean in a call that could otherwise run."""
    family, zeros = unquoted(given.get("family", "")), given.get("ziformula", "~0")
    predictors = [term for term in split_at(zeros.lstrip("~ "), "+") if term not in ("0", "1")]
    has_log = "log" in re.findall(r"\w+", family) or bool(
        re.fullmatch(r"(poisson|nbinom\d+|genpois|compois|tweedie)(\(\))?", family)
    )
    reasons = {
        "zero inflation with predictors": any(not re.match(r"\( ?1 ?\|", t) for t in predictors),
        "zero inflation under another link than the log": not has_log
        and re.sub(r"\s", "", zeros) != "~0",
        f"the family {family}": family.startswith(("truncated_", "ordbeta", "ziGamma")),
        "a penalised smooth": any(
            _smooth(term) for term in split_at(formula.partition("~")[2], "+")
        ),
        "a prior": "priors" in given,
    }
    for reason, applies in reasons.items():
        if applies:
            raise refused(function, f"{reason} changes the mean", formula, family)


def refused(function: str, reason: str, formula: str, family: str) -> ClipError:
    call = as_call(formula)
    formula = unquoted(call[1][0][1]) if call and call[1] else formula  # inside brms's bf()
    outcome, _, right = (side.strip() for side in formula.partition("~"))
    if trials := re.fullmatch(r"(.+?) ?\| ?trials\((.+)\)", outcome):
        outcome = f"cbind({trials[1]}, {trials[2]} - {trials[1]})"
    if family.startswith(_ORDINAL) or "ordinal" in reason:
        outcome, family = f"as.numeric({outcome})", ""
    terms = [_smooth(term) or re.sub(r"\| ?\w+ ?\|", "|", term) for term in split_at(right, "+")]
    nearest = simpler_bars(f"{outcome} ~ {' + '.join(terms)}", splits_factors=False, changed=[])
    arguments = [
        json.dumps(nearest, ensure_ascii=False),
        "data",
        *['cluster="..."'] * ("|" not in nearest),
    ]
    family = re.sub(r"^(truncated_|zero_inflated_|hurdle_)", "", family)
    family = re.sub(r"^\w+", lambda name: _OTHER_NAMES.get(name[0], name[0]), family)
    family = "quasipoisson" if family.startswith("ziGamma") else family or "gaussian"
    try:
        ours = read_family(nearest_family(family) or family)
        arguments += [f"family={ours.call}"] * (not ours.is_linear)
    except ClipError:
        arguments.append('family="..."')
    return ClipError(
        f"This call of {function}() cannot be run: {reason}. The nearest test, of effects on the "
        f"outcome's overall mean, is\n    clip({', '.join(arguments)})"
    )


def _smooth(term: str) -> str | None:
    """Give the nearest term to one of mgcv's."""
    function, arguments = as_call(term) or ("", [])
    variables = [value for name, value in arguments if not name]
    if function not in _SMOOTHS or not variables:
        return None
    if unquoted(dict(arguments).get("bs", "")) == "re":
        return f"({' + '.join(['0', *variables[1:]]) if variables[1:] else 1} | {variables[0]})"
    by = [value for name, value in arguments if name == "by"]
    return " * ".join([*(f"ns({name}, df = 4)" for name in variables), *by])
