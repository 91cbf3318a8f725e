"""Figures. Matplotlib is imported here, and this module only on use."""

import numpy as np

from ..analysis.overview import outcome_index
from ..analysis.questions.confidence_limits import confidence_limits
from ..analysis.questions.from_flips import flip_distribution
from ..analysis.run import Findings
from ..design.matrix import INTERCEPT
from ..errors import missing_extra

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError:
    raise missing_extra("matplotlib", "plot") from None

FOUND, GREY, LIGHT_GREY, _OBSERVED = "#1b5e9e", "#8c8c8c", "#d9d9d9", "#c0392b"
MOST_LABELS = 64


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")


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
        self.title = literal(findings.functions.printed_names[self.term])

    def axes(self, width: float, height: float) -> Axes:
        return self.given_axes or new_axes(width, height)

    def estimates(self, simultaneous: bool) -> Axes:
        several = len(self.grid.names) > 1
        at = (self.term, slice(None)) if several else (self.terms, 0)
        only = self.term if several else None
        limits = confidence_limits(self.findings, self.alpha, simultaneous=simultaneous, only=only)
        lower, upper = (side[at] for side in limits)
        estimate, found = self.findings.estimate[at], self.tests.p_adjusted[at] <= self.alpha
        labels = (
            self.grid.names
            if several
            else [self.findings.functions.printed_names[k] for k in self.terms]
        )
        labelled, place = len(labels) <= MOST_LABELS, np.arange(len(labels))
        ax = self.axes(6, 1.6 + 0.2 * len(labels) if labelled else 6)
        shown = np.concatenate([lower, upper, estimate, self.nulls[at]])
        low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        low, high = low - 0.06 * (high - low or 1), high + 0.06 * (high - low or 1)
        for chosen, colour, sign in ((~found, GREY, ">"), (found, FOUND, "≤")):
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
            ax.plot(np.full(len(unbounded), edge), unbounded, marker, color=GREY, markersize=6)
        ax.vlines(self.nulls[at], place - 0.5, place + 0.5, "black", linewidth=0.8)
        if labelled:
            ax.set_yticks(place, [literal(label) for label in labels])
        kind = "simultaneous" if simultaneous else "pointwise"
        ax.set(
            xlim=(low - 0.02 * (high - low), high + 0.02 * (high - low)),
            ylim=(len(labels) - 0.5, -0.5),
            xlabel=f"Estimate with {100 * (1 - self.alpha):g}% {kind} interval",
            ylabel="" if labelled else "Outcome number",
        )
        ax.set_title(self.title if several else literal(self.grid.names[0]), loc="left")
        ax.legend(fontsize="small")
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
