"""For waveforms, the summary's list of significant windows."""

import numpy as np

from ..analysis.checks.design import ALPHA
from ..analysis.run import Findings
from . import numbers
from .blocks import Lines, Table
from .extents import Extents, stretches, waveforms


def window_table(findings: Findings, axis: str, max_rows: int) -> list[Table | Lines]:
    """List each term's significant runs along `axis`, the largest first, or else its best point."""
    tests, grid = findings.table, findings.overview.grid
    extents = Extents(grid)
    lines = waveforms(grid, axis)
    each = max(max_rows // len(tests.names), 1)
    rows, peaks, left_out = [], [], 0
    for index, name in enumerate(findings.functions.printed_names):
        p_values, strength = tests.p_adjusted[index], np.nan_to_num(np.abs(tests.observed[index]))
        windows = [
            line[run]
            for line in lines
            for run in stretches((line >= 0) & (p_values[line] <= ALPHA))
        ]
        windows.sort(key=lambda window: -strength[window].sum())
        left_out += max(len(windows) - each, 0)
        best = np.lexsort((-strength, p_values))[:1]
        for place, window in enumerate(windows[:each] or [best]):
            peaks.append((index, window[strength[window].argmax()]))
            rows.append(["" if place else name, extents.text(window), str(len(window))])
    at = tuple(np.array(peaks).T)
    units = findings.overview.units
    estimates, flips = numbers.column(findings.estimate[at]), findings.tester.flips
    if units:
        estimates = [f"{value} {units[k]}" for value, k in zip(estimates, at[1], strict=True)]
    for row, estimate, t, p in zip(
        rows, estimates, tests.observed[at], tests.p_adjusted[at], strict=True
    ):
        row += [estimate, numbers.fixed(t, 3), numbers.p_value(p, flips), numbers.stars(p)]
    header = ["", "Window", "Points", "Estimate", "T value", "Adj. p", ""]
    more = f" {left_out} smaller ones are not shown." if left_out else ""
    return [
        Table(f"{findings.functions.caption}:", header, rows, "llrrrrl"),
        Lines([numbers.SIGNIFICANCE_CODES + " (by Adj. p)"], attached=True),
        Lines(
            [
                "Windows are runs with Adj. p <= 0.05, each with the values at its peak; a term "
                f"without any shows its strongest point.{more}"
            ]
        ),
    ]
