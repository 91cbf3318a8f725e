"""Name our counterpart of what a user of R reaches for."""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from .errors import ClipError, listing

_Class = TypeVar("_Class", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _folded(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _table(by_advice: dict[str, str]) -> dict[str, str]:
    return {_folded(name): advice for advice, names in by_advice.items() for name in names.split()}


_OF_THE_MODEL = (
    "fixef ranef coef VarCorr sigma logLik AIC BIC icc r2 vif overdispersion singular converged"
)
_VERBS = _table(
    {f"mixed_model().{name.lower()}": name for name in _OF_THE_MODEL.split()}
    | {
        "mixed_model().singular": "isSingular singular check_singularity",
        "mixed_model().criterion": "deviance REMLcrit",
        "mixed_model().vif": "vif check_collinearity",
        "mixed_model().overdispersion": "overdispersion check_overdispersion",
        "mixed_model().r2": "r2 r.squaredGLMM r2_nakagawa",
        "tidy()": "coefficients coefs params pvalues p_values model_parameters",
        "anova(type=2)": "Anova drop1",
        "anova(balanced=True)": "joint_tests",
        'anova(". ~ . - (1 | g)"), which leaves out a bar': "ranova rand lrtest",
        "contrast()": "glht linearHypothesis",
        "emmeans()": "lsmeans ls_means ggpredict ggemmeans",
        'plot("effects")': "emmip allEffects plot_model",
        "adjust()": "p.adjust",
        "residuals()": "resid",
        "n_obs": "nobs",
        "clusters": "ngrps",
        "update()": "refit refitML",
        "power()": "powerSim powerCurve extend",
        "confint(), or simulate() for a parametric bootstrap": "bootMer profile",
        "summary().to_docx(path), or its to_html(), to_markdown() or to_latex()": (
            "tab_model to_docx to_html to_markdown to_latex"
        ),
        "the fit as it is: its tests hold whatever the random part": "step allFit rePCA",
    }
)
_ARGUMENTS = _table(
    {
        "Write random=False.": "re.form re_formula allow.new.levels",
        "The p-values come from flips and need no degrees of freedom. Leave it out.": (
            "ddf lmer.df df test.statistic pbkrtest.limit lmerTest.limit"
        ),
        "No optimiser or approximation needs choosing. Leave it out.": (
            "control optimizer nAGQ start verbose method refit"
        ),
        "Write the random part as bars, such as + (1 | id), or paste the whole R call.": (
            "random correlation corstr"
        ),
        "Rows with missing values are dropped, and the summary counts them.": "na.action",
        "Write cluster=.": "id groups",
        "Write the by-variable in the specs of emmeans(), after a bar.": "by",
        "Use confint(), or summary(intervals=True).": "infer conf.int",
        "Write n= in simulate(), n_sims= in power(), or n_flips= in clip().": "nsim nperm",
        "Write term=.": "parm",
    }
)


class UnknownMember(ClipError, AttributeError):
    """It is an AttributeError too, so that hasattr() works."""


class UnknownArgument(ClipError, TypeError):
    """It is a TypeError too, as Python's own would be."""


def unknown_member(name: str) -> AttributeError:
    if name.startswith("_") or _folded(name) not in _VERBS:
        return AttributeError(f"'ClipResult' object has no attribute '{name}'")
    return UnknownMember(f"A result has no {name}. Use {_VERBS[_folded(name)]}.")


def unknown_argument(function: str, name: str, known: Sequence[str]) -> UnknownArgument:
    near = difflib.get_close_matches(name.lower(), known, 1, 0.8)
    advice = f"Write {near[0]}=." if near else _ARGUMENTS.get(_folded(name))
    return UnknownArgument(
        f"{function}() has no argument {name}=. {advice or f'It takes {listing(known, 30)}.'}"
    )


def naming_counterparts(function: _Function) -> _Function:
    """Refuse an unknown keyword with the name of ours."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        if unknown := [name for name in keywords if name not in known]:
            raise unknown_argument(function.__name__, unknown[0], known)
        return function(*args, **keywords)

    return cast(_Function, checked)


def methods_naming_counterparts(kind: _Class) -> _Class:
    """Do the same in every public method that takes no keywords of its own choosing."""
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not (name.startswith("_") or inspect.getfullargspec(method).varkw):
            setattr(kind, name, naming_counterparts(method))
    return kind
