"""Figures. Matplotlib is imported here, and this module only on use."""

from __future__ import annotations

import numpy as np

from ..analysis.from_flips import confidence_limits, flip_distribution
from ..analysis.overview import outcome_index
from ..analysis.run import Findings
from ..argument_types import Positions
from ..arrays import Array
from ..design.matrix import INTERCEPT
from ..errors import ClipError, missing_extra
from .scalp import draw_head, head_positions

try:
    from matplotlib import colormaps, pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
except ImportError:
    raise missing_extra("matplotlib", "plot") from None

_FOUND, _GREY, _LIGHT_GREY, _OBSERVED = "#1b5e9e", "#8c8c8c", "#d9d9d9", "#c0392b"
_MOST_LABELS = 64


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")


class Plotter:
    """Draws one term of a result. A figure is made only once the request is known to be good."""

    def __init__(self, findings: Findings, term: str | None, alpha: float, ax: Axes | None) -> None:
        self.findings, self.grid, self.tests = findings, findings.overview.grid, findings.table
        self.alpha, self.given_axes = round(alpha, 12), ax
        tests = findings.table
        self.nulls = tests.nulls
        slopes = [index for index, name in enumerate(tests.names) if name != INTERCEPT] or [0]
        self.terms = slopes if term is None else [tests.index(term)]
        self.term = self.terms[0]
        self.title = _literal(tests.names[self.term])

    def _axes(self, width: float, height: float) -> Axes:
        if self.given_axes is not None:
            return self.given_axes
        return pyplot.subplots(figsize=(width, height), layout="constrained")[1]

    def estimates(self, simultaneous: bool) -> Axes:
        several = len(self.grid.names) > 1
        at = (self.term, slice(None)) if several else (self.terms, 0)
        only = self.term if several else None
        limits = confidence_limits(self.findings, self.alpha, simultaneous=simultaneous, only=only)
        lower, upper = (side[at] for side in limits)
        estimate, found = self.tests.estimate[at], self.tests.p_adjusted[at] <= self.alpha
        labels = self.grid.names if several else [self.tests.names[k] for k in self.terms]
        labelled, place = len(labels) <= _MOST_LABELS, np.arange(len(labels))
        ax = self._axes(6, 1.6 + 0.2 * len(labels) if labelled else 6)
        shown = np.concatenate([lower, upper, estimate, self.nulls[at]])
        low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        low, high = low - 0.06 * (high - low or 1), high + 0.06 * (high - low or 1)
        for chosen, colour, sign in ((~found, _GREY, ">"), (found, _FOUND, "≤")):
            left, right = np.clip([lower[chosen], upper[chosen]], low, high)
            ax.hlines(place[chosen], left, right, colour, linewidth=1.5 if labelled else 0.3)
            label = f"adjusted p {sign} {self.alpha:g}" if chosen.any() else None
            ax.plot(
                estimate[chosen],
                place[chosen],
                "o",
                color=colour,
                markersize=4 if labelled else 1,
                label=label,
            )
        for bound, edge, marker in ((lower, low, "<"), (upper, high, ">")):
            unbounded = place[np.isinf(bound)]
            ax.plot(np.full(len(unbounded), edge), unbounded, marker, color=_GREY, markersize=6)
        ax.vlines(self.nulls[at], place - 0.5, place + 0.5, "black", linewidth=0.8)
        if labelled:
            ax.set_yticks(place, [_literal(label) for label in labels])
        kind = "simultaneous" if simultaneous else "pointwise"
        ax.set(
            xlim=(low - 0.02 * (high - low), high + 0.02 * (high - low)),
            ylim=(len(labels) - 0.5, -0.5),
            xlabel=f"Estimate with {100 * (1 - self.alpha):g}% {kind} interval",
            ylabel="" if labelled else "Outcome number",
        )
        ax.set_title(self.title if several else _literal(self.grid.names[0]), loc="left")
        ax.legend(fontsize="small")
        return ax

    def flips(self, outcome: str | None) -> Axes:
        only = None if outcome is None else outcome_index(self.grid, outcome)
        values, p_value, outcomes = flip_distribution(self.tests, self.term, only)
        if len(outcomes) == 1:
            label = f"T of {_literal(self.grid.names[outcomes[0]])}"
        else:
            name = {"two-sided": "|T|", "greater": "T", "less": "-T"}[self.tests.alternative]
            label = f"Largest {name} over {len(outcomes)} outcomes"
        ax = self._axes(6, 3.5)
        ax.hist(values, 50, color=_GREY, label=f"{len(values)} flips")
        ax.axvline(values[0], color=_OBSERVED, label=f"observed, p = {p_value:.2g}")
        ax.set(xlabel=label, ylabel="Flips", title=self.title)
        ax.margins(y=0.25)
        ax.legend(loc="upper left", ncols=2, fontsize="small")
        return ax

    def _channel_by_time(self, values: Array) -> tuple[Array, Array, Array, list[str]]:
        """Give the values on a grid whose second axis is the numeric one, with both axes."""
        grid = self.grid
        shaped, names = grid.arrange(values), list(grid.axes)
        if len(names) != 2:
            raise ClipError(
                f"This figure needs outcomes on two axes, such as channel and time; these have "
                f'{len(names)}. Use kind="estimates".'
            )
        if grid.axes[names[0]].dtype.kind in "iuf" and grid.axes[names[1]].dtype.kind not in "iuf":
            shaped, names = shaped.T, names[::-1]
        return shaped, grid.axes[names[0]], grid.axes[names[1]], names

    def map(self) -> Axes:
        found = np.where(
            self.tests.p_adjusted[self.term] <= self.alpha, self.tests.observed[self.term], np.nan
        )
        values, channels, times, names = self._channel_by_time(found)
        ax = self._axes(8, 1.6 + 0.14 * min(max(len(channels), 15), _MOST_LABELS))
        numeric = times.dtype.kind in "iuf"
        order = np.argsort(times) if numeric else np.arange(len(times))
        limit = np.abs(np.nan_to_num(values)).max() or 1
        mesh = ax.pcolormesh(
            times[order] if numeric else order,
            np.arange(len(channels)),
            values[:, order],
            cmap=colormaps["RdBu_r"].with_extremes(bad=_LIGHT_GREY),
            vmin=-limit,
            vmax=limit,
            shading="nearest",
            rasterized=True,
        )
        every = np.arange(0, len(channels), -(-len(channels) // _MOST_LABELS))
        ax.set_yticks(every, [_literal(channel) for channel in channels[every]], fontsize="x-small")
        if not numeric:
            ax.set_xticks(order, [_literal(label) for label in times], rotation=90)
        ax.set(
            xlabel=_literal(names[1]),
            ylabel=_literal(names[0]),
            title=self.title,
            ylim=(len(channels) - 0.5, -0.5),
        )
        ax.figure.colorbar(mesh, ax=ax, label=f"T (grey: adjusted p > {self.alpha:g})")
        return ax

    def scalp(self, time: float | None, positions: Positions | None) -> Axes:
        grid, p_values, title = self.grid, self.tests.p_adjusted[self.term], self.title
        channels = np.array(self.grid.names)
        if len(grid.axes) > 1 or time is not None:
            by_time, channels, times, _ = self._channel_by_time(p_values)
            if time is None:
                p_values, title = np.fmin.reduce(by_time, axis=1), f"{title}, smallest over time"
            elif times.dtype.kind in "iuf" and times.min() <= time <= times.max():
                nearest = np.abs(times - time).argmin()
                p_values, title = by_time[:, nearest], f"{title} at {times[nearest]:g}"
            else:
                raise ClipError(
                    f"time={time} is out of range. Choose one from {times[0]} to {times[-1]}."
                )
        places = head_positions([str(channel) for channel in channels], positions, grid.positions)
        ax = self._axes(5.6, 4.6)
        draw_head(ax)
        norm = LogNorm(min(1 / len(self.findings.tester.flips), self.alpha / 10), self.alpha)
        colours = colormaps["autumn"].with_extremes(bad=_LIGHT_GREY)
        shown = np.where(p_values <= self.alpha, p_values, np.nan)
        size = min(420, 16000 / len(channels))
        dots = ax.scatter(
            places[:, 0],
            places[:, 1],
            size,
            shown,
            cmap=colours,
            norm=norm,
            edgecolors="black",
            linewidths=0.5,
            plotnonfinite=True,
            zorder=2,
        )
        for channel, (x, y) in zip(channels, places, strict=True):
            ax.text(x, y, _literal(channel), ha="center", va="center", fontsize=np.sqrt(size) / 3)
        ax.set_title(title)
        ax.figure.colorbar(
            dots, ax=ax, shrink=0.7, label=f"Adjusted p (grey: above {self.alpha:g})"
        )
        return ax
