"""Map what other packages say of the variance to the nearest bars, weights and family."""

import re
from collections.abc import Callable, Iterator

from ..errors import ClipError
from ..expressions.syntax import quote_name
from .call_text import as_call, split_at, unquoted

_STRUCTURES = ("ar1", "hetar1", "cs", "homcs", "toep", "homtoep", "ou", "exp", "gau", "mat", "rr")
# Families that only describe the variance otherwise: ours, and their default link.
_NEAREST = {
    "quasibinomial logit": "beta_family beta Beta betabinomial beta_binomial",
    "quasipoisson log": "tweedie nbinom1 nbinom12 genpois compois",
    "Gamma log": "lognormal",
    "gaussian identity": "t_family student",
}


def nearest_family(text: str) -> str | None:
    """Give the quasi-family of one that we lack, with its link."""
    name, arguments = as_call(text) or (text, [])
    ours, link = next((k for k, names in _NEAREST.items() if name in names.split()), " ").split(" ")
    for key, value in arguments:
        if key == "link.power":
            link = {"0": "log", "1": "identity", "0.5": "sqrt"}.get(value, value)
        elif key in ("", "link"):
            link = unquoted(value)
    return f'{ours}(link = "{link}")' if ours else None


def simpler_bars(formula: str, *, splits_factors: bool, changed: list[str]) -> str:
    """Rewrite glmmTMB's structures. With `splits_factors`, || leaves no two columns correlated."""
    outcome, *rights = split_at(formula, "~")
    terms = []
    for term in split_at("~".join(rights), "+"):
        function, arguments = as_call(term) or ("", [])
        inside = arguments[0][1] if arguments else ""
        if len(sides := split_at(inside, "||")) == 2 and splits_factors and not function:
            term = f"diag({' | '.join(sides)})"
        elif len(sides := split_at(inside, "|")) == 2 and function in (
            *_STRUCTURES,
            "us",
            "homdiag",
        ):
            changed += [term] * (function != "us")
            term = {"us": f"({inside})", "homdiag": f"diag({inside})"}.get(
                function, f"(1 | {sides[1]})"
            )
        terms += [term] * (term not in terms or "|" not in term)
    return f"{outcome} ~ {' + '.join(terms)}"


def correlated_within(correlation: str) -> str:
    """Give the grouping factor of nlme's corStruct, if it has one."""
    forms = [value for _, value in (as_call(correlation) or ("", []))[1] if value.startswith("~")]
    sides = split_at(forms[0], "|") if forms else []
    return ":".join(split_at(sides[1], "/")[::-1]) if len(sides) == 2 else ""


def fixed_weights(weights: str) -> str | None:
    """Give the prior weights of nlme's varFixed(~ v), or of ~ v."""
    function, arguments = as_call(weights) or ("varFixed", [("", weights)])
    is_fixed = function == "varFixed" and len(arguments) == 1 and arguments[0][1].startswith("~")
    return f"1 / abs({arguments[0][1][1:]})" if is_fixed else None


def lme_bars(random: str, is_factor: Callable[[str], bool], changed: list[str]) -> list[str]:
    """Turn lme's random= into bars. In a list, each factor is nested in those before it."""
    if random.startswith("~") and "|" in random:
        return [f"({random[1:].strip()})"]
    function, arguments = as_call(random) or ("", [])
    bars, groups = list[str](), list[str]()
    for name, value in arguments if function == "list" else []:
        if not name and len(sides := split_at(value, "|")) == 2:
            value, name = sides
        groups.insert(0, quote_name(name.strip("`")))
        bars += _block_bars(value, ":".join(groups), is_factor, changed) if name else [""]
    if not (bars and all(bars)):
        raise ClipError(
            "The call's argument 'random' cannot be honoured. Write it as ~ 1 + x | group, or as "
            "list(group = ~ x), with any of nlme's pd classes."
        )
    return bars


def _block_bars(
    block: str, group: str, is_factor: Callable[[str], bool], changed: list[str]
) -> Iterator[str]:
    kind, inner = as_call(block) or ("pdSymm", [("", block)])
    effects = inner[0][1] if inner else ""
    if kind == "pdBlocked" and len(inner) == 1:
        for _, part in (as_call(effects) or ("", []))[1]:
            yield from _block_bars(part, group, is_factor, changed)
        return
    if len(inner) != 1 or not effects.startswith("~") or "|" in effects:
        yield ""
        return
    effects = effects[1:].strip()
    alone = re.fullmatch(r"(?:0|- ?1) ?\+ ?([\w.]+)|([\w.]+) ?(?:- ?1|\+ ?0)", effects)
    if kind in ("pdIdent", "pdCompSymm") and alone and is_factor(factor := alone[1] or alone[2]):
        # Equal variances of a factor's indicators are one variance of its cells.
        changed += [block] * (kind == "pdCompSymm")  # whose correlation can be negative
        yield from (f"({int(kind == 'pdCompSymm')} | {group})", f"(1 | {factor}:{group})")
    elif kind in ("pdIdent", "pdCompSymm", "pdDiag", "pdSymm", "pdLogChol", "pdNatural"):
        changed += [block] * (kind in ("pdIdent", "pdCompSymm") and effects != "1")
        yield f"{'diag' * (kind in ('pdDiag', 'pdIdent'))}({effects} | {group})"
    else:
        yield ""
