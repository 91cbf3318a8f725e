"""The table of simulated power, and its curve."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from . import numbers
from .blocks import Lines, Table
from .document import Summary
from .frame import ReportTable
from .shared_blocks import note_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATES = ["power", "lower", "upper"]


class PowerTable(ReportTable):
    """The table of `ClipResult.power`, which also draws its curve."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw power against the number of clusters or, if there is only one, the effect.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> sleep.power("Days", 3, [20, 40], n_sims=50).plot().figure.savefig("power.png")
        """
        from .plots import GREY, add_legend, literal, new_axes

        cells = pd.DataFrame(self).drop(columns=_RATES).map(_text)
        along = "n_clusters" if cells["n_clusters"].nunique() > 1 else "effect"
        others = [name for name in cells if name != along and cells[name].nunique() > 1]
        x = self[along] if self[along].dtype.kind in "iuf" else cells[along].map(literal)
        ax = ax or new_axes(6, 4)
        for labels, rows in cells.groupby(others, sort=False) if others else [((), cells)]:
            at = rows.index if x.dtype.kind not in "iuf" else x[rows.index].sort_values().index
            label = literal(", ".join(f"{k} = {v}" for k, v in zip(others, labels, strict=True)))
            power, lower, upper = self.loc[at, _RATES].to_numpy().T
            ax.errorbar(x[at], power, np.abs([lower, upper] - power), fmt="o-", label=label)
        ax.axhline(0.8, color=GREY, linestyle=":")
        xlabel = "Number of clusters" if along == "n_clusters" else "Effect"
        ax.set(xlabel=xlabel, ylabel="Power, with 95% Monte Carlo limits", ylim=(0, 1.02))
        ax.set_title(literal(self.attrs["settings"].get("term", "")), loc="left")
        if others:
            add_legend(ax)
        return ax


def power_table(plain: pd.DataFrame, flipped: str, notes: Iterable[str]) -> PowerTable:
    lay_out = partial(_lay_out, plain, flipped, list(notes))
    return PowerTable.of(plain, lay_out, notes, partial(lay_out, None))


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(each)}" for name, each in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value)


def _lay_out(table: pd.DataFrame, flipped: str, notes: list[str], _: int | None) -> Summary:
    cells = table.map(_text).assign(**table[_RATES].map(partial(numbers.fixed, decimals=3)))
    settings = dict(table.attrs["settings"])
    title = (
        f"Simulated power for {settings.pop('term')}" if "term" in settings else "Simulated power"
    )
    lines = [
        f"Studies are drawn from mixed_model(), repeating the pilot's levels of {flipped}, and get "
        "this fit's own test. Limits are 95% Monte Carlo ones, and take the pilot's variances as "
        "known. Power at the observed effect would only restate the p-value.",
        *[", ".join(f"{name} = {value:g}" for name, value in settings.items())] * bool(settings),
    ]
    shown = Table("", list(cells), cells.to_numpy().tolist(), "r" * cells.shape[1])
    return Summary(title, [shown, Lines(lines), *note_lines(notes)])
