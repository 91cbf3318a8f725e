"""emmeans' families of contrasts. Each takes a number of terms, and yields labels and weights.

A label is a template, in which {0} stands for the first of the terms that the weights name.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from operator import mul

from .term_grid import MINUS

Contrasts = Iterator[tuple[str, dict[int, float]]]
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


def _differences(pairs: Iterable[tuple[int, int]]) -> Contrasts:
    for first, second in pairs:
        yield "{0}" + MINUS + "{1}", {first: 1.0, second: -1.0}


def _effects(count: int) -> Contrasts:
    for term in range(count if count > 1 else 0):
        yield "{0} effect", {level: (level == term) - 1 / count for level in (term, *range(count))}


def _polynomials(count: int) -> Contrasts:
    """Orthogonal polynomials on equally spaced levels, in their smallest whole numbers."""
    earlier = [[Fraction(1)] * count]
    for degree, label in enumerate(_DEGREES[: count - 1], 1):
        values = [Fraction(level**degree) for level in range(count)]
        for other in earlier:
            share = Fraction(sum(map(mul, values, other)), sum(map(mul, other, other)))
            values = [a - share * b for a, b in zip(values, other, strict=True)]
        earlier.append(values)
        whole = [int(value * math.lcm(*(each.denominator for each in values))) for value in values]
        yield label, {level: value / math.gcd(*whole) for level, value in enumerate(whole)}


FAMILIES: dict[str, Callable[[int], Contrasts]] = {
    "pairwise": lambda count: _differences(itertools.combinations(range(count), 2)),
    "revpairwise": lambda count: _differences((i, j) for i in range(count) for j in range(i)),
    "consec": lambda count: _differences((i + 1, i) for i in range(count - 1)),
    "trt.vs.ctrl": lambda count: _differences((i, 0) for i in range(1, count)),
    "trt.vs.ctrlk": lambda count: _differences((i, count - 1) for i in range(count - 1)),
    "poly": _polynomials,
    "eff": _effects,
}
FAMILIES |= {"tukey": FAMILIES["pairwise"]} | dict.fromkeys(
    ("dunnett", "trt.vs.ctrl1"), FAMILIES["trt.vs.ctrl"]
)
