"""Figures. Matplotlib is imported here, and this module only on use."""

from typing import Any

import numpy as np

from ..analysis.overview import outcome_index
from ..analysis.questions.confidence_limits import confidence_limits
from ..analysis.questions.from_flips import flip_distribution
from ..analysis.run import Findings
from ..design.matrix import INTERCEPT
from ..errors import missing_extra
from ..tools.arrays import Array
from .extents import display_names
from .shared_blocks import with_unit

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError:
    raise missing_extra("matplotlib", "plot") from None

FOUND, GREY, LIGHT_GREY, _OBSERVED = "#1b5e9e", "#8c8c8c", "#d9d9d9", "#c0392b"
MOST_LABELS = 64
_STRONGEST = 30


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Pass the labels themselves, since Matplotlib hides those that start with an underscore."""
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    handles: list[Any] = [*ax.containers] or [*lines]
    legend = ax.legend(handles, ["?"] * len(handles), title=title, fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))


def new_axes(width: float, height: float) -> Axes:
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


class Plotter:
    """Draws one term of a result. A figure is made only once the request is known to be good."""

    def __init__(self, findings: Findings, term: str | None, alpha: float, ax: Axes | None) -> None:
        self.findings, self.grid, self.tests = findings, findings.overview.grid, findings.table
        self.alpha, self.given_axes = round(alpha, 12), ax
        tests = findings.table
        self.nulls = findings.nulls
        slopes = [index for index, name in enumerate(tests.names) if name != INTERCEPT] or [0]
        self.terms = slopes if term is None else [findings.functions.index(term)]
        self.term = self.terms[0]
        self.estimate_label = with_unit("Estimate", findings.overview)
        self.title = literal(findings.functions.printed_names[self.term])

    def axes(self, width: float, height: float) -> Axes:
        return self.given_axes or new_axes(width, height)

    def estimates(self, simultaneous: bool) -> Axes:
        count, chosen = len(self.grid.names), np.arange(len(self.grid.names))
        several, title = count > 1, self.title
        if count > MOST_LABELS:
            chosen, title = (
                self._strongest()[:_STRONGEST],
                f"{title}: the {_STRONGEST} strongest of {count:,}",
            )
        at = (self.term, chosen) if several else (self.terms, 0)
        only = self.term if several else None
        limits = confidence_limits(
            self.findings, self.alpha, simultaneous=simultaneous, only=only, outcomes=chosen
        )
        lower, upper = (side[at] for side in limits)
        estimate, found = self.findings.estimate[at], self.tests.p_adjusted[at] <= self.alpha
        names = self.findings.functions.printed_names
        labels = display_names(self.grid, chosen) if several else [names[k] for k in self.terms]
        place, ax = np.arange(len(labels)), self.axes(6, 1.6 + 0.2 * len(labels))
        shown = np.concatenate([lower, upper, estimate, self.nulls[at]])
        low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        low, high = low - 0.06 * (high - low or 1), high + 0.06 * (high - low or 1)
        for some, colour, sign in ((~found, GREY, ">"), (found, FOUND, "≤")):
            left, right = np.clip([lower[some], upper[some]], low, high)
            ax.hlines(place[some], left, right, colour, linewidth=1.5)
            label = f"adjusted p {sign} {self.alpha:g}" if some.any() else None
            ax.plot(estimate[some], place[some], "o", color=colour, markersize=4, label=label)
        for bound, edge, marker in ((lower, low, "<"), (upper, high, ">")):
            unbounded = place[np.isinf(bound)]
            ax.plot(np.full(len(unbounded), edge), unbounded, marker, color=GREY, markersize=6)
        ax.vlines(self.nulls[at], place - 0.5, place + 0.5, "black", linewidth=0.8)
        ax.set_yticks(place, [literal(label) for label in labels])
        kind = "simultaneous" if simultaneous else "pointwise"
        promised = f" with {100 * (1 - self.alpha):g}% {kind} interval"
        ax.set(
            xlim=(low - 0.02 * (high - low), high + 0.02 * (high - low)),
            ylim=(len(labels) - 0.5, -0.5),
            xlabel=self.estimate_label + promised * bool(np.isfinite([lower, upper]).any()),
        )
        ax.set_title(title if several else literal(self.grid.names[0]), loc="left")
        ax.legend(fontsize="small")
        return ax

    def _strongest(self) -> Array:
        return np.lexsort(
            (-np.abs(self.tests.observed[self.term]), self.tests.p_adjusted[self.term])
        )

    def volcano(self) -> Axes:
        """The height is |T|, since the strongest outcomes all share the smallest p-value."""
        x, y = self.findings.estimate[self.term], np.abs(self.tests.observed[self.term])
        found, ax = self.tests.p_adjusted[self.term] <= self.alpha, self.axes(6.5, 4.5)
        for chosen, colour, sign in ((~found, GREY, ">"), (found, FOUND, "≤")):
            label = f"adjusted p {sign} {self.alpha:g} ({(chosen & ~np.isnan(y)).sum()})"
            ax.plot(x[chosen], y[chosen], "o", color=colour, markersize=3, label=label)
        ax.margins(x=0.12, y=0.08)
        (left, right), (bottom, top), taken = ax.get_xlim(), ax.get_ylim(), list[float]()
        named = [k for k in self._strongest()[:12] if np.isfinite(x[k] + y[k])]
        for k, name in zip(
            named, display_names(self.grid, np.array(named, dtype=int)), strict=True
        ):
            if all(abs(y[k] - other) > 0.035 * (top - bottom) for other in taken):
                side = 1 if 2 * x[k] < left + right else -1
                where = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
                ax.annotate(literal(name), (x[k], y[k]), (4 * side, 1), fontsize="x-small", **where)  # type: ignore[arg-type]
                taken.append(y[k])
        ax.set(xlabel=self.estimate_label, ylabel="|T|")
        ax.set_title(self.title, loc="left")
        add_legend(ax)
        return ax

    def flips(self, outcome: str | None) -> Axes:
        only = None if outcome is None else outcome_index(self.grid, outcome)
        values, p_value, outcomes = flip_distribution(self.tests, self.term, only)
        if len(outcomes) == 1:
            label = f"T of {literal(self.grid.names[outcomes[0]])}"
        else:
            name = {"two-sided": "|T|", "greater": "T", "less": "-T"}[self.tests.alternative]
            label = f"Largest {name} over {len(outcomes)} outcomes"
        ax = self.axes(6, 3.5)
        # Values that differ by rounding alone leave no room for bins.
        ax.hist(values.round(9), 50, color=GREY, label=f"{len(values)} flips")
        ax.axvline(values[0], color=_OBSERVED, label=f"observed, p = {p_value:.2g}")
        ax.set(xlabel=label, ylabel="Flips", title=self.title)
        ax.margins(y=0.25)
        ax.legend(loc="upper left", ncols=2, fontsize="small")
        return ax
