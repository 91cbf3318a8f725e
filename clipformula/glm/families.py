"""R's families and links: how an outcome's mean and variance follow from the linear predictor."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr, ndtri

from ..errors import ClipError, choose, listing
from ..tools.arrays import Array

_Curve = Callable[[Array], Array]
_EDGE = 1e-15


@dataclass(frozen=True)
class _Link:
    """`slope(eta, mean)` is d mean / d eta. `positive` links are defined for eta > 0 alone."""

    eta: _Curve
    mean: _Curve
    slope: Callable[[Array, Array], Array]
    positive: bool = False


def _probability(curve: _Curve) -> _Curve:
    return lambda eta: np.clip(curve(eta), _EDGE, 1 - _EDGE)


_LINKS = {
    "logit": _Link(
        logit, _probability(lambda eta: 1 / (1 + np.exp(-eta))), lambda _, mu: mu * (1 - mu)
    ),
    "probit": _Link(
        ndtri,
        _probability(ndtr),
        lambda eta, _: np.maximum(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), _EDGE),
    ),
    "cauchit": _Link(
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        _probability(lambda eta: np.arctan2(1, -eta) / np.pi),
        lambda eta, _: 1 / (np.pi * (1 + eta**2)),
    ),
    "cloglog": _Link(
        lambda mu: np.log(-np.log1p(-mu)),
        _probability(lambda eta: -np.expm1(-np.exp(eta))),
        lambda eta, _: np.maximum(np.exp(eta - np.exp(eta)), _EDGE),
    ),
    "log": _Link(np.log, lambda eta: np.maximum(np.exp(eta), 1e-150), lambda _, mu: mu),
    "identity": _Link(np.asarray, np.asarray, lambda eta, _: np.ones_like(eta)),
    "sqrt": _Link(np.sqrt, np.square, lambda eta, _: 2 * eta, positive=True),
    "inverse": _Link(lambda mu: 1 / mu, lambda eta: 1 / eta, lambda _, mu: -mu * mu),
    "1/mu^2": _Link(
        lambda mu: mu**-2.0, lambda eta: eta**-0.5, lambda _, mu: -(mu**3) / 2, positive=True
    ),
}
_PROPORTIONS = ("logit", "probit", "cauchit", "cloglog", "log", "identity")
_COUNTS = ("log", "identity", "sqrt")
# Each family's links, the default first.
FAMILY_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": _PROPORTIONS,
    "quasibinomial": _PROPORTIONS,
    "poisson": _COUNTS,
    "quasipoisson": _COUNTS,
    "negative.binomial": _COUNTS,
    "Gamma": ("inverse", "identity", "log"),
    "inverse.gaussian": ("1/mu^2", "inverse", "identity", "log"),
}


@dataclass(frozen=True)
class ResponseFamily:
    """`theta` is a negative binomial's, or None if it is to be estimated.

    Methods take it as `excess` = 1 / theta, an array (fits, 1), which other families ignore.
    """

    name: str = "gaussian"
    link: str = "identity"
    theta: float | None = None

    def __str__(self) -> str:
        given = "" if self.theta is None else f"({self.theta:g})"
        return f"{self.name}{given} ( {self.link} )"

    @property
    def call(self) -> str:
        """The shortest text for family=."""
        usual = self.link == FAMILY_LINKS[self.name][0]
        return f'"{self.name}"' if usual else f"'{self.name}(link = \"{self.link}\")'"

    @property
    def text(self) -> str:
        """What `read_family` takes back."""
        return f'{self.name}({f"{self.theta!r}, " * (self.theta is not None)}link = "{self.link}")'

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def of_proportions(self) -> bool:
        return FAMILY_LINKS[self.name] is _PROPORTIONS

    @property
    def of_counts(self) -> bool:
        return FAMILY_LINKS[self.name] is _COUNTS

    @property
    def estimates_theta(self) -> bool:
        return self.name == "negative.binomial" and self.theta is None

    @property
    def excess(self) -> float:
        return 1 / self.theta if self.theta else 0.0

    def eta(self, mean: Array) -> Array:
        return _LINKS[self.link].eta(mean)

    def mean(self, eta: Array) -> Array:
        return _LINKS[self.link].mean(eta)

    def slope(self, eta: Array, mean: Array) -> Array:
        return _LINKS[self.link].slope(eta, mean)

    def variance(self, mean: Array, excess: Array | float = 0.0) -> Array:
        if self.of_proportions:
            return mean * (1 - mean)
        if self.name == "negative.binomial":
            return mean * (1 + excess * mean)
        return mean if self.of_counts else mean ** {"gaussian": 0, "Gamma": 2}.get(self.name, 3)

    def is_valid(self, eta: Array, mean: Array) -> Array:
        """Tell, for each fit of (fits, rows), whether all its means are possible."""
        low, high = mean.min(axis=-1), mean.max(axis=-1)
        valid = low > (-1e100 if self.name == "gaussian" else 0)
        valid &= high < (1 if self.of_proportions else 1e100)
        return np.asarray(valid & (eta.min(axis=-1) > 0) if _LINKS[self.link].positive else valid)

    def misfit(self, y: Array, mean: Array, excess: Array | float = 0.0) -> Array:
        """Give each row's negative log-likelihood, less what does not depend on the mean."""
        if self.of_proportions:
            return -(y * np.log(mean) + (1 - y) * np.log(1 - mean))
        if self.name == "negative.binomial":
            return (y + 1 / excess) * np.log1p(excess * mean) - y * np.log(mean)
        if self.of_counts:
            return mean - y * np.log(mean)
        if self.name == "Gamma":
            return y / mean + np.log(mean)
        return np.square(y - mean) / (2 if self.name == "gaussian" else 2 * y * mean**2)

    def residuals(
        self, kind: str, y: Array, mean: Array, weights: Array | float, excess: Array | float
    ) -> Array:
        """Give R's "response", "pearson" or "deviance" residuals."""
        if kind == "pearson":
            return np.asarray((y - mean) * np.sqrt(weights / self.variance(mean, excess)))
        if kind == "deviance":
            inside = np.clip(y, 1e-300, 1 - 1e-16 if self.of_proportions else None)
            perfect = y if self.name == "gaussian" else inside
            gain = self.misfit(y, mean, excess) - self.misfit(y, perfect, excess)
            return np.asarray(np.sign(y - mean) * np.sqrt(2 * weights * np.maximum(gain, 0)))
        return np.asarray(y - mean)

    def residual_kind(self, asked: str | None) -> str:
        usual = "response" if self.is_linear else "deviance"
        return choose("type", asked or usual, ["response", "pearson", "deviance"])

    def starting_mean(self, y: Array, weights: Array) -> Array:
        """Move the outcomes (fits, rows) far enough inside their range for any link."""
        average = (y @ weights / weights.sum())[:, None]
        if self.name != "gaussian":
            return (y + average) / 2
        size = np.abs(y).mean(axis=1, keepdims=True)
        sign = np.where((average < 0) & (self.link == "inverse"), -1, 1)
        return np.asarray(sign * np.maximum(sign * (y + average) / 2, size / 10))


_CALL = re.compile(r"\s*(?:\w+::)?([\w. -]+?)\s*(?:\((.*)\))?\s*", re.DOTALL)
_SPELLINGS = {re.sub("[^a-z]", "", name.lower()): name for name in FAMILY_LINKS} | dict.fromkeys(
    ["nbinom", "negbin", "nb"], "negative.binomial"
)


def read_family(given: object) -> ResponseFamily:
    """Read `family=` as R writes it: a name, or a call such as binomial(link = "probit")."""
    call = _CALL.fullmatch(given) if isinstance(given, str) else None
    name = call and call[1] != "nbinom1" and _SPELLINGS.get(re.sub("[^a-z]", "", call[1].lower()))
    if not (call and name):
        raise ClipError(
            f"family={given!r} is not known. Use {listing(map(repr, FAMILY_LINKS))} as text, with "
            "any link as in R: 'binomial(link = \"probit\")'. For beta, Tweedie or nbinom1 "
            "outcomes, "
            "use the quasi-family."
        )
    keys = ["theta", "link"] if name == "negative.binomial" else ["link"]
    values: dict[str, str] = {}
    for argument in filter(str.strip, (call[2] or "").split(",")):
        key, _, value = (part.strip().strip("\"'") for part in argument.rpartition("="))
        free = [option for option in keys if option not in values and key in ("", option)]
        if not free:
            raise ClipError(
                f"In family=, {name} takes {listing(keys)}. Remove '{argument.strip()}'."
            )
        values["link" if not key and value in _LINKS else free[0]] = value.replace(" ", "")
    link = values.get("link", FAMILY_LINKS[name][0])
    if link not in FAMILY_LINKS[name]:
        raise ClipError(
            f"The {name} family has no link '{link}'. Use {listing(FAMILY_LINKS[name])}."
        )
    return ResponseFamily(name, link, _theta(values["theta"]) if "theta" in values else None)


def _theta(text: str) -> float:
    try:
        theta = float(text)
    except ValueError:
        theta = np.nan
    if not 0 < theta < np.inf:
        raise ClipError(f"theta = {text} must be a positive number. Leave it out to estimate it.")
    return theta
