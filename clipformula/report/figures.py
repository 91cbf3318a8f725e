"""Choose and draw the figure that was asked for. Matplotlib is imported only then."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from ..analysis.questions.new_terms import means_to_draw
from ..analysis.run import Findings
from ..argument_types import Positions
from ..errors import Notes, choose

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Drawing:
    """The arguments of `ClipResult.plot`, with `alpha` for its level."""

    outcome: str | None
    ax: Axes | None
    alpha: float
    simultaneous: bool
    time: float | None
    positions: Positions | None
    show: str
    clusters: pd.DataFrame | None


def draw(findings: Findings, kind: str, term: str | None, asked: Drawing, notes: Notes) -> Axes:
    from .model_plots import effects, residual_checks
    from .waveform_plots import WaveformPlotter

    if kind == "effects" and (term or findings.functions.kind == "coefficients"):
        findings, term = means_to_draw(findings, term, notes), None
    plotter = WaveformPlotter(
        findings.in_display_units(), term, asked.alpha, asked.ax, asked.clusters
    )
    figures: dict[str, Callable[[], Axes]] = {
        "estimates": partial(plotter.estimates, asked.simultaneous),
        "curve": partial(plotter.curve, asked.outcome, asked.simultaneous),
        "flips": partial(plotter.flips, asked.outcome),
        "map": plotter.map,
        "volcano": plotter.volcano,
        "effects": partial(effects, plotter, asked.outcome, asked.simultaneous),
        "residuals": partial(residual_checks, plotter, asked.outcome, notes),
        "scalp": partial(plotter.scalp, asked.time, asked.positions, asked.show, notes),
    }
    return figures[
        choose("kind", plotter.default_kind() if kind == "auto" else kind, list(figures))
    ]()
