"""The scale on which a result reports its estimates, where that is not the tested one."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..design.transformation import Step, Transformation
from ..errors import ClipError, Notes, listing
from ..glm.families import ResponseFamily
from ..tools.arrays import Array

# Each curve's inverse, and the slope of that from its argument and its value.
_INVERSES: dict[str, tuple[Callable[[Array], Array], Callable[[Array, Array], Array]]] = {
    "log": (np.exp, lambda _, value: value),
    "log1p": (np.expm1, lambda _, value: 1 + value),
    "exp": (np.log, lambda at, _: 1 / at),
    "asin": (np.sin, lambda at, _: np.cos(at)),
    "atanh": (np.tanh, lambda _, value: 1 - value**2),
}
_LOWEST = {"sqrt": 0.0, "exp": 0.0, "1/mu^2": 0.0, "asin": -np.pi / 2}
_HAVE_RATIOS = {"log": "Ratios", "logit": "Odds ratios"}


@dataclass(frozen=True)
class Scale:
    """`outcomes` lists those of each transformation, whose first step is any `link`.

    On the `response` scale, terms that are means are taken back through it, and differences
    between those become ratios if it starts with a logarithm.
    """

    outcomes: Mapping[Transformation, Array]
    link: str
    holds: Literal["means", "differences", "other"] = "other"
    response: bool = False
    factors: Array | float = 1.0  # by outcome, to the units that are displayed

    @classmethod
    def of(
        cls, family: ResponseFamily, transformations: Mapping[int, Transformation], count: int
    ) -> Self:
        plain = np.ones(count, dtype=bool)
        plain[list(transformations)] = False
        alike = {Transformation(): np.flatnonzero(plain).tolist()} if plain.any() else {}
        for outcome, made in transformations.items():
            alike.setdefault(made, []).append(outcome)
        link = () if family.link == "identity" else (Step(family.link),)
        outcomes = {
            replace(k, steps=link + k.steps): np.array(members) for k, members in alike.items()
        }
        return cls(outcomes, family.link)

    def on_response(self) -> Self:
        if stuck := [made.name for made in self.outcomes if not made.can_be_undone]:
            raise ClipError(
                f'type="response" cannot undo {listing(stuck, 3)}. It undoes log, log2, log10, '
                "log1p, sqrt, exp, asin, atanh, logit, scale and constants around them. Leave it "
                "out, for means of the outcome as it was fitted."
            )
        return replace(self, response=True)

    @property
    def ratios(self) -> str | None:
        """What the terms are called, if they are ratios."""
        kinds = {
            _HAVE_RATIOS.get(made.steps[0].curve) if made.steps else None for made in self.outcomes
        }
        if not (self.response and self.holds == "differences") or None in kinds:
            return None
        return kinds.pop() if len(kinds) == 1 else "Ratios"

    @property
    def is_undone(self) -> bool:
        has_steps = any(made.steps for made in self.outcomes)
        return bool(self.ratios or (self.response and self.holds == "means" and has_steps))

    def describe(self, terms: str) -> str:
        """Complete the caption of a table of `terms`."""
        if self.is_undone:
            return self.ratios or f"{terms}, on the response scale"
        if self.link != "identity":
            return f"{terms}, on the {self.link} scale"
        names = [made.name for made in self.outcomes if made.name]
        return f"{terms}, on the scale of {listing(dict.fromkeys(names), 3)}" if names else terms

    def _steps(self) -> Iterator[tuple[Array, Step]]:
        """Yield some outcomes with each step that is to be undone in them, in order."""
        are_ratios = bool(self.ratios)
        for made, outcomes in self.outcomes.items() if self.is_undone else ():
            for step in [Step("log", made.steps[0].factor)] if are_ratios else made.steps:
                yield outcomes, step

    def estimates(self, values: Array, errors: Array) -> tuple[Array, Array]:
        """Carry (terms, outcomes) over, the standard errors by the delta method."""
        values, errors = values.copy(), errors.copy()
        for outcomes, step in self._steps():
            values[:, outcomes], slope = _undo(step, values[:, outcomes])
            with np.errstate(invalid="ignore", over="ignore"):
                errors[:, outcomes] *= np.abs(slope)
        return values * self.factors, errors * self.factors

    def limits(self, limits: Array, estimates: Array) -> Array:
        """Carry (2, terms, outcomes) over; some curves turn an interval round."""
        both = np.concatenate([limits, estimates[None]])
        for outcomes, step in self._steps():
            ends = both[..., outcomes]
            if step.curve == "inverse":  # the branch that the estimate is on
                ends = np.where(ends * ends[-1] < 0, np.copysign(0, ends[-1]), ends)
            ends = _undo(step, ends)[0]
            falls = (step.curve in ("inverse", "1/mu^2")) != (step.factor < 0)
            both[..., outcomes] = ends[[1, 0, 2]] if falls else ends
        return both[:2] * self.factors

    def log_factors(self, notes: Notes) -> Array:
        """Give what divides each outcome's estimates to make them natural logarithms of ratios."""
        if self.is_undone:
            raise ClipError(
                "These values are on the response scale already. Leave out exponentiate=."
            )
        if self.link not in ("identity", "log", "logit", "cloglog"):
            raise ClipError(
                f"Under the {self.link} link exp(coefficient) is no ratio. Leave out "
                "exponentiate=, or use the log or logit link."
            )
        factors, doubtful = np.ones(sum(map(len, self.outcomes.values()))), []
        for made, outcomes in self.outcomes.items() if self.link == "identity" else ():
            if made.steps and made.steps[0].curve in _HAVE_RATIOS and not made.steps[0].constant:
                factors[outcomes] = made.steps[0].factor
            elif made.steps and made.steps[0].curve != "log1p":
                doubtful.append(made.name)
        if doubtful:
            notes.warn(
                f"For {listing(dict.fromkeys(doubtful), 3)}, exp(estimate) is no ratio. For means "
                'on the outcome\'s own scale use emmeans(..., type="response").'
            )
        return factors


def _undo(step: Step, values: Array) -> tuple[Array, Array]:
    """Give the values before the step, and their slopes; what it cannot reach goes to its edge."""
    link = ResponseFamily(link=step.curve)
    inverse, slope = _INVERSES.get(step.curve, (link.mean, link.slope))
    with np.errstate(all="ignore"):
        at = (values - step.constant) / step.factor
        at = np.clip(
            at, _LOWEST.get(step.curve, -np.inf), np.pi / 2 if step.curve == "asin" else np.inf
        )
        before = inverse(at)
        return before, slope(at, before) / step.factor
