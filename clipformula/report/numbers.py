"""Format numbers for tables, as R's summaries do."""

import math
from collections.abc import Iterable

import numpy as np

from ..inference.flips import Flips

SIGNIFICANCE_CODES = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
MISSING = "NA"


def column(values: Iterable[float], digits: int = 4) -> list[str]:
    """Use the same decimals throughout, enough for the smallest value; else exponents."""
    numbers = np.array(list(values), dtype=float)
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    decimals = 0
    if len(sizes):
        decimals = max(digits - 1 - math.floor(math.log10(sizes.min())), 0)
        enough_for_largest = max(digits + 2 - math.floor(math.log10(sizes.max())), 0)
        decimals = min(decimals, enough_for_largest)
    wide = len(sizes) and (decimals > 9 or sizes.max() >= 1e10)

    def write(value: float) -> str:
        if math.isnan(value):
            return MISSING
        hidden = value != 0 and abs(value) < 10.0 ** (1 - decimals) and abs(value) < 1
        return f"{value:.{digits - 1}e}" if wide or hidden else f"{value:.{decimals}f}"

    return [write(value) for value in numbers]


def fixed(value: float, decimals: int) -> str:
    return MISSING if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"


def p_value(value: float, flips: Flips) -> str:
    """Use enough decimals that 1 / n_flips is not 0; of drawn flips, it is only a bound."""
    n_flips = len(flips)
    decimals = max(3, math.ceil(math.log10(n_flips)))
    if value * n_flips < 1.5 and not flips.is_complete:
        return "<=" + fixed(math.ceil(value * 10**decimals - 1e-6) / 10**decimals, decimals)
    return fixed(value, decimals)


def model_p_value(value: float) -> str:
    """Write a p-value that comes from a distribution, not from flips."""
    return "<2e-16" if value < 2e-16 else f"{value:.2e}" if value < 1e-4 else fixed(value, 4)


def stars(value: float) -> str:
    codes = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((code for bound, code in codes if value <= bound), "")
