"""Choose the working covariance of a batch."""

from __future__ import annotations

from ..arrays import Groups, renumber
from ..covariance.diagonal import Diagonal
from ..covariance.independence import Independence
from ..covariance.mixed.random_effects import OutsideFitter, RandomEffects, Structure
from ..covariance.moments import WorkingCovariance
from ..covariance.reduction import Reduced
from .design_rows import DesignRows


def choose_working(
    rows: DesignRows, data: Reduced, fitter: OutsideFitter | None = None
) -> WorkingCovariance:
    """Prior weights and a known V are in the rows already, which makes them independent."""
    if rows.options.kind == "diagonal":
        return Diagonal(data, renumber(rows.by_cell[next(iter(rows.flipped))]))
    if not rows.blocks:
        return Independence(data, rows.options.reml)
    return RandomEffects(data, random_structure(rows), rows.options.reml, fitter)


def random_structure(rows: DesignRows) -> Structure:
    flipped = [Groups(rows.by_cell[name], count) for name, count in rows.flipped.items()]
    levels = [renumber(rows.by_cell[name]) for name in rows.factors]
    return Structure(
        rows.blocks, levels, flipped if len(flipped) == 2 else [], not rows.spans_constant
    )
