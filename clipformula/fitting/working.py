"""Choose the working covariance of a batch."""

from __future__ import annotations

from ..arrays import renumber
from ..covariance.diagonal import Diagonal
from ..covariance.independence import Independence
from ..covariance.mixed.random_effects import OutsideFitter, RandomEffects
from ..covariance.moments import WorkingCovariance
from ..covariance.reduction import Reduced
from .design_rows import DesignRows


def choose_working(
    rows: DesignRows, data: Reduced, fitter: OutsideFitter | None = None
) -> WorkingCovariance:
    """Prior weights and a known V are in the rows already, which makes them independent."""
    flipped = [rows.by_cell[name] for name in rows.flipped]
    if rows.options.kind == "diagonal":
        return Diagonal(data, renumber(flipped[0]))
    if not rows.blocks:
        return Independence(data, rows.options.reml)
    return RandomEffects(
        data,
        rows.blocks,
        cell_levels=[renumber(rows.by_cell[name]) for name in rows.factors],
        flipped=flipped if len(flipped) == 2 else [],
        reml=rows.options.reml,
        fitter=fitter,
    )
