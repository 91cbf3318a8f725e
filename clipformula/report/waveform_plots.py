"""Figures for outcomes over channels and time."""

from typing import Literal

import numpy as np
import pandas as pd

from ..analysis.overview import outcome_mask
from ..analysis.questions.confidence_limits import confidence_limits
from ..analysis.run import Findings
from ..argument_types import Positions
from ..data.outcomes import Grid
from ..errors import ClipError, Notes, choose, listing, missing_extra, unknown_names
from ..expressions.labels import as_label
from ..hypotheses.coefficients import columns_by_term
from ..tools.arrays import Array
from .extents import axis_labels, stretches, waveforms
from .plots import FOUND, LIGHT_GREY, MOST_LABELS, Plotter, literal
from .scalp import dot_width, draw_head, head_positions

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap, LogNorm, Normalize
except ImportError:
    raise missing_extra("matplotlib", "plot") from None


class WaveformPlotter(Plotter):
    """Any `clusters`, from cluster_test(), are marked in place of adjusted p-values."""

    def __init__(
        self,
        findings: Findings,
        term: str | None,
        alpha: float,
        ax: Axes | None,
        clusters: pd.DataFrame | None,
    ) -> None:
        if clusters is not None:
            if not isinstance(clusters, pd.DataFrame) or not {"term", "p_value", "outcomes"} <= set(
                clusters
            ):
                raise ClipError(
                    "clusters= takes the table from cluster_test(), or some of its rows."
                )
            terms = clusters.attrs.get("terms") or list(dict.fromkeys(clusters["term"]))
            if len(terms) > 1:
                terms = [_term_among(findings, term, terms, set(clusters["term"]))]
                clusters = clusters[clusters["term"] == terms[0]]
            clustered = next(iter(terms), None)
            term = clustered if term is None and clustered in findings.table.names else term
        super().__init__(findings, term, alpha, ax)
        self.clusters = clusters
        if (
            clusters is not None
            and clustered in self.tests.names
            and clustered != self.tests.names[self.term]
        ):
            raise ClipError(
                f"clusters= are those of {clustered}, not of {term}. Leave out the term."
            )

    def default_kind(self) -> Literal["curve", "estimates", "effects"]:
        if self.findings.functions.kind in ("means", "slopes") and len(self.grid.names) == 1:
            return "effects"
        is_waveform = self.grid.time_axis or (len(self.grid.axes) == 1 and self._running_axis())
        return "curve" if is_waveform and len(self.grid.names) > MOST_LABELS else "estimates"

    def _running_axis(self) -> str | None:
        grid = self.grid
        numeric = [
            n
            for n, labels in grid.axes.items()
            if grid.is_ordered(n) and labels.dtype.kind in "iuf"
        ]
        return grid.time_axis or (numeric[-1] if numeric else None)

    def _scale(self, axis: str) -> tuple[float, str]:
        """Give the factor that an axis's labels are shown times, and its title."""
        in_ms = self.grid.origin == "mne" and axis == "time"
        return (1000, "Time (ms)") if in_ms else (1, literal(axis))

    def _found(self) -> Array:
        """Give each outcome the number of its significant cluster, or 0; without `clusters`,
        1 where its adjusted p-value is significant.
        """
        if self.clusters is None:
            return (self.tests.p_adjusted[self.term] <= self.alpha).astype(int)
        found = np.zeros(len(self.grid.names), dtype=int)
        for number, names in enumerate(
            self.clusters["outcomes"][self.clusters["p_value"] <= self.alpha], 1
        ):
            found[outcome_mask(self.grid, names)] = number
        return found

    def _criterion(self) -> str:
        return f"{'adjusted' if self.clusters is None else 'cluster'} p ≤ {self.alpha:g}"

    def curve(self, which: str | None, simultaneous: bool) -> Axes:
        if (axis := self._running_axis()) is None:
            raise ClipError(
                'This figure needs outcomes along a numeric axis. Use kind="estimates".'
            )
        line, name = self._waveform(axis, which)
        scale, title = self._scale(axis)
        x, line = scale * np.sort(self.grid.axes[axis])[line >= 0], line[line >= 0]
        found = self._found()[line] > 0
        limits = confidence_limits(
            self.findings, self.alpha, simultaneous=simultaneous, only=self.term, outcomes=line
        )
        estimate, null = self.findings.estimate[self.term, line], self.nulls[self.term, line]
        shown = np.concatenate([*limits[:, self.term, line], estimate, null])
        low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        low, high = low - 0.12 * (high - low or 1), high + 0.2 * (high - low or 1)
        ax, kind = self.axes(7.5, 3.8), "simultaneous" if simultaneous else "pointwise"
        has_band = np.isfinite(limits[:, self.term, line]).any()
        band = np.clip(limits[:, self.term, line], low, high if has_band else low)
        ax.fill_between(
            x,
            *band,
            color=FOUND,
            alpha=0.2,
            linewidth=0,
            label=f"{100 * (1 - self.alpha):g}% {kind} band" if has_band else None,
        )
        ax.plot(x, estimate, color=FOUND)
        ax.plot(x, null, color="black", linewidth=0.8)
        if runs := stretches(found):
            edges = _edges(x)
            ends = np.array([(edges[run.start], edges[run.stop]) for run in runs]).T
            height = np.full(len(runs), low + 0.04 * (high - low))
            ax.hlines(height, ends[0], ends[1], "black", linewidth=5, label=self._criterion())
        ax.set(xlabel=title, ylabel=self.estimate_label, ylim=(low, high))
        ax.set_title(self.title + (f" at {literal(name)}" if name else ""), loc="left")
        ax.margins(x=0)
        if has_band or runs:
            ax.legend(loc="upper right", ncols=2, fontsize="small")
        return ax

    def _waveform(self, axis: str, which: str | None) -> tuple[Array, str]:
        """Pick the waveform labelled `which` on the other axes; by default the strongest."""
        lines = waveforms(self.grid, axis)
        others = {name: labels for name, labels in self.grid.axes.items() if name != axis}
        names = Grid.of_axes(others, "array").names if others else [""]
        if which is not None and as_label(which) not in names:
            raise unknown_names("waveform", [as_label(which)], names)
        strength = np.where(
            lines >= 0, np.nan_to_num(np.abs(self.tests.observed[self.term]))[lines], -1
        )
        index = (
            int(strength.max(axis=1).argmax()) if which is None else names.index(as_label(which))
        )
        if (lines[index] < 0).all():
            raise ClipError(f"{which} has no outcomes. Name another waveform.")
        return lines[index], names[index] + ", the strongest" * (which is None and len(names) > 1)

    def _channel_by_time(self, values: Array) -> tuple[Array, Array, Array, list[str]]:
        """Give the values on a grid whose second axis is the numeric one, with both axes."""
        grid = self.grid
        shaped, names = grid.arrange(values), list(grid.axes)
        if len(names) > 2:  # as one channel's frequencies by times are
            names = [name for name in names if len(grid.axes[name]) > 1]
            shaped = shaped.squeeze()
        if len(names) != 2:
            raise ClipError(
                f"This figure needs outcomes on two axes, such as channel and time; these have "
                f'{len(names)}. Use kind="estimates" or "curve".'
            )
        if grid.axes[names[0]].dtype.kind in "iuf" and grid.axes[names[1]].dtype.kind not in "iuf":
            shaped, names = shaped.T, names[::-1]
        return shaped, grid.axes[names[0]], grid.axes[names[1]], names

    def map(self) -> Axes:
        numbered = self._found()
        values, channels, times, names = self._channel_by_time(self.tests.observed[self.term])
        ax = self.axes(8, 1.6 + 0.14 * min(max(len(channels), 15), MOST_LABELS))
        numeric, (scale, title) = times.dtype.kind in "iuf", self._scale(names[1])
        order = np.argsort(times) if numeric else np.arange(len(times))
        x, y = _edges(scale * times[order] if numeric else order), _edges(np.arange(len(channels)))
        limit = np.abs(np.nan_to_num(values)).max() or 1
        colours = colormaps["RdBu_r"].with_extremes(bad=LIGHT_GREY)
        mesh = ax.pcolormesh(
            x, y, values[:, order], cmap=colours, vmin=-limit, vmax=limit, rasterized=True
        )
        regions = np.nan_to_num(self._channel_by_time(numbered)[0] * np.sign(values))[:, order]
        veil = np.where(regions == 0, 0, np.nan)
        ax.pcolormesh(x, y, veil, cmap=ListedColormap(["white"]), alpha=0.6, rasterized=True)
        ax.add_collection(LineCollection(_outlines(regions, x, y), colors="black", linewidths=0.7))
        step = max(
            -(-len(channels) // MOST_LABELS), int(np.ceil(5 / _font_size(ax, len(channels))))
        )
        every = np.arange(0, len(channels), step)
        labels = axis_labels(self.grid, names[0])[0]
        ax.set_yticks(
            every, [literal(labels[index]) for index in every], fontsize=_font_size(ax, len(every))
        )
        if not numeric:
            ax.set_xticks(order, [literal(label) for label in times], rotation=90)
        ax.set(xlabel=title, ylabel=literal(names[0]), title=self.title, ylim=(y[-1], y[0]))
        marked = "outlined:" if numbered.any() else "nowhere is"
        ax.figure.colorbar(mesh, ax=ax, label=f"T ({marked} {self._criterion()})")
        return ax

    def scalp(
        self, time: float | None, positions: Positions | None, show: str, notes: Notes
    ) -> Axes:
        signed = choose("show", show, ["p_adjusted", "estimate"]) == "estimate"
        if self.clusters is not None and not signed:
            raise ClipError('A cluster gives its channels no p-values. Add show="estimate".')
        values = (self.findings.estimate if signed else self.tests.p_adjusted)[self.term]
        channels, at, title = self._one_per_channel(time, signed)
        values = np.where(at >= 0, values[at], np.nan)
        found = (at >= 0) & (self._found()[at] > 0)
        places = head_positions(channels, positions, self.grid.positions)
        grown = max(len(channels) / 28, 1) ** 0.4
        ax, placed = self.axes(5.6 * min(grown, 2), 4.6 * min(grown, 2)), ~np.isnan(places[:, 0])
        if not placed.all():
            left_out = f"Without a position, so not shown: {listing(np.array(channels)[~placed])}."
            notes.warn(f"{left_out} Pass positions= to place them.")
            ax.text(0, -1.2, literal(left_out), ha="center", va="top", fontsize="x-small")
        places, values, found = places[placed], values[placed], found[placed]
        draw_head(ax)
        limit = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
        norm = LogNorm(min(1 / len(self.findings.tester.flips), self.alpha / 10), self.alpha)
        size = dot_width(ax, places) ** 2
        dots = ax.scatter(
            places[:, 0],
            places[:, 1],
            size,
            values if signed else np.where(found, values, np.nan),
            cmap=colormaps["coolwarm" if signed else "autumn"].with_extremes(bad=LIGHT_GREY),
            norm=Normalize(-limit, limit) if signed else norm,
            edgecolors="black",
            linewidths=np.where(found & signed, 2, 0.4).tolist(),
            plotnonfinite=True,
            zorder=2,
        )
        is_dark = dots.to_rgba(np.asarray(dots.get_array()))[:, :3] @ [0.3, 0.59, 0.11] < 0.5
        for channel, (x, y), dark in zip(np.array(channels)[placed], places, is_dark, strict=True):
            font = np.sqrt(size) / max(2.6, 0.7 * len(channel))
            style = {"color": "white" if dark else "black", "ha": "center", "va": "center"}
            ax.text(x, y, literal(channel), style, fontsize=font)
        ax.set_title(title)
        label = f"{self.estimate_label}; ringed: {self._criterion()}"
        ax.figure.colorbar(
            dots,
            ax=ax,
            shrink=0.7,
            label=label if signed else f"Adjusted p (grey: above {self.alpha:g})",
        )
        return ax

    def _one_per_channel(self, time: float | None, signed: bool) -> tuple[list[str], Array, str]:
        """Give the channels, the outcome that each shows (or -1), and the figure's title."""
        count = len(self.grid.names)
        if len(self.grid.axes) <= 1 and time is None:
            return self.grid.names, np.arange(count), self.title
        numbers, channels, times, names = self._channel_by_time(np.arange(count))
        at, channels_named = np.nan_to_num(numbers, nan=-1).astype(int), list(map(str, channels))
        if time is None and not signed:
            p_values = np.where(
                at >= 0, np.nan_to_num(self.tests.p_adjusted[self.term], nan=2)[at], 2
            )
            smallest = np.take_along_axis(at, p_values.argmin(axis=1)[:, None], axis=1)[:, 0]
            return channels_named, smallest, f"{self.title}, smallest over time"
        if time is None:
            strength = np.where(at >= 0, np.nan_to_num(self.tests.observed[self.term])[at] ** 2, 0)
            nearest = int(strength.sum(axis=0).argmax())
        elif times.dtype.kind in "iuf" and times.min() <= time <= times.max():
            nearest = int(np.abs(times - time).argmin())
        else:
            raise ClipError(
                f"time={time} is out of range. Choose one from {times[0]} to {times[-1]}."
            )
        labels, unit = axis_labels(self.grid, names[1])
        when = literal(labels[nearest]) + unit + ", its strongest" * (time is None)
        return channels_named, at[:, nearest], f"{self.title} at {when}"


def _term_among(findings: Findings, term: str | None, terms: list[str], with_rows: set[str]) -> str:
    """Find which of a cluster table's `terms` is drawn; by default the first that has rows."""
    name = None if term is None else findings.table.names[findings.functions.index(term)]
    if name is None:
        return next((each for each in terms if each in with_rows), terms[0])
    owners = columns_by_term(findings.tester.models)
    if found := [each for each in terms if name in [each, *owners.get(each, [])]]:
        return found[0]
    raise ClipError(f"clusters= are those of {listing(terms)}, not of {term}. Name one of them.")


def _font_size(ax: Axes, count: int) -> float:
    """Give the largest size, in points, at which `count` labels fit one above the other."""
    return float(min(8, 0.85 * ax.get_window_extent().height * 72 / ax.figure.dpi / count))


def _edges(centres: Array) -> Array:
    """Give the borders of cells around sorted centres; a single cell is 1 wide."""
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.concatenate(
        [centres[:1] - gaps[0] / 2, (centres[1:] + centres[:-1]) / 2, centres[-1:] + gaps[-1] / 2]
    )


def _outlines(regions: Array, x: Array, y: Array) -> list[Array]:
    """Give the line segments between cells of different regions; `x` and `y` are the borders."""
    padded = np.pad(regions, 1)
    upright = np.argwhere(np.diff(padded[1:-1], axis=1))
    level = np.argwhere(np.diff(padded[:, 1:-1], axis=0))
    return [np.array([(x[j], y[i]), (x[j], y[i + 1])]) for i, j in upright] + [
        np.array([(x[j], y[i]), (x[j + 1], y[i])]) for i, j in level
    ]
