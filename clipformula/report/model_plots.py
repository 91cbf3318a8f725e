"""Figures of marginal means and of residuals."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..analysis.model.predictions import predict, residuals
from ..analysis.overview import outcome_index
from ..analysis.questions.confidence_limits import confidence_limits
from ..data.outcomes import Grid
from ..errors import Notes, missing_extra
from ..expressions.labels import is_number
from .plots import FOUND, Plotter, add_legend, literal
from .shared_blocks import with_unit

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError:
    raise missing_extra("matplotlib", "plot") from None


def effects(plotter: Plotter, outcome: str | None, simultaneous: bool) -> Axes:
    """Draw the means of the first variable, with a line for each combination of the others."""
    findings, functions = plotter.findings, plotter.findings.functions
    index = outcome_index(plotter.grid, outcome)
    limits = confidence_limits(
        findings, plotter.alpha, simultaneous=simultaneous, outcomes=np.array([index])
    )
    shown = np.concatenate([*limits[:, :, index], findings.estimate[:, index]])
    finite = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    low, high = np.array([finite.min(), finite.max()]) + (np.ptp(finite) or 1) * np.array(
        [-0.1, 0.1]
    )
    has_limits = bool(np.isfinite(limits[:, :, index]).any())
    limits = np.clip(
        limits if has_limits else np.nan * limits, low, high
    )  # so that an infinite limit runs to the edge
    table = pd.DataFrame(functions.grid.labels or {"": functions.names})
    first, *others = table.columns
    ticks, ax = list(dict.fromkeys(table[first])), plotter.axes(5.5, 3.8)
    is_numeric = len(ticks) > 2 and all(map(is_number, ticks))
    places = np.array(ticks, dtype=float) if is_numeric else np.arange(len(ticks))
    lines = table.groupby(others, sort=False).indices if others else {"": np.arange(len(table))}
    gap = 0.25 * np.diff(np.sort(places)).min(initial=np.ptp(places) or 1) / len(lines)
    for place, (labels, rows) in enumerate(lines.items()):
        x = places[[ticks.index(tick) for tick in table[first][rows]]] + gap * (
            place - (len(lines) - 1) / 2
        )
        label = literal(" ".join(np.atleast_1d(labels)))
        (line,) = ax.plot(x, findings.estimate[rows, index], "o-", label=label)
        ax.vlines(x, limits[0, rows, index], limits[1, rows, index], line.get_color())
    ax.set_xticks(places, [literal(tick) for tick in ticks])
    ax.set(
        xlabel=literal(first),
        ylabel=literal(with_unit(plotter.grid.names[index], findings.overview)),
        ylim=(low, high),
    )
    ax.set_title(
        literal(
            functions.caption + f", with {100 * (1 - plotter.alpha):g}% intervals" * has_limits
        ),
        loc="left",
        fontsize="medium",
    )
    ax.margins(x=0.15)
    if others:
        add_legend(ax, title=literal(", ".join(others)))
    return ax


def residual_checks(plotter: Plotter, outcome: str | None, notes: Notes) -> Axes:
    """Draw Pearson residuals against fitted values and, in a new figure, normal quantiles."""
    findings = plotter.findings
    names = findings.overview.rows.responses
    column = outcome_index(Grid.of_names(names), outcome)
    fitted, values = (
        pd.DataFrame(series).to_numpy()[:, column]
        for series in (
            predict(findings, None, notes, random=True, scale="response"),
            residuals(findings, None, "pearson", notes, random=True),
        )
    )
    fitted, values = fitted[np.isfinite(values)], values[np.isfinite(values)]
    ax = plotter.given_axes
    if ax is None:
        ax, beside = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")[1]
        normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
        beside.plot(normal, np.sort(values), ".", color=FOUND, alpha=0.5)
        beside.plot(
            normal, normal * values.std() if len(values) else normal, color="black", linewidth=0.8
        )
        beside.set(xlabel="Normal quantile", ylabel="Residual, in order")
    ax.plot(fitted, values, ".", color=FOUND, alpha=0.5)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="Fitted value", ylabel="Pearson residual")
    ax.set_title(literal(names[column]), loc="left")
    return ax
