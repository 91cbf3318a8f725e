"""The summary's table of variance components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..analysis.model.quantities import correlations, term_covariances
from ..analysis.overview import Overview
from ..covariance.working import Components
from ..fitting.batch import Batch
from ..fitting.records import FullFits
from ..tools.arrays import Array
from . import numbers
from .blocks import Lines, Table


def random_effects(overview: Overview, full: Sequence[FullFits]) -> list[Table | Lines]:
    in_units = overview.units and overview.family.is_linear
    squares = (
        np.broadcast_to(overview.grid.unit_factors if in_units else 1, len(overview.outcomes)) ** 2
    )
    fits = [
        (
            block.batch,
            replace(block.components, variance=block.components.variance * squares[block.outcomes]),
        )
        for block in full
        if block.batch.random and block.components and np.isfinite(block.components.variance).any()
    ]
    if not fits:
        return []
    count = sum(np.isfinite(components.variance).sum() for _, components in fits)
    caption = f"Random effects (median over {count} outcomes):" if count > 1 else "Random effects:"
    caption = f"{caption[:-1]}, in {overview.unit}:" if in_units else caption
    if not overview.family.is_linear:
        caption = caption.replace("effects", "effects of the working response")
    table, (batch, components) = variance_block(caption, fits), fits[0]
    if len(overview.outcomes) > 1 or not overview.family.is_linear or not components.converged[0]:
        return [table]
    name = "REML criterion" if overview.options.reml else "Deviance"
    value = numbers.fixed(components.criterion[0] + batch.criterion_shift, 1)
    return [Lines([f"{name} at convergence: {value}"]), table]


def variance_block(
    caption: str, fits: Sequence[tuple[Batch, Components]], *, has_residual: bool = True
) -> Table:
    collected: dict[tuple[str, tuple[str, ...]], list[Array]] = {}
    for batch, components in fits:
        for group, names, covariances in term_covariances(batch, components):
            collected.setdefault((group, tuple(names)), []).append(covariances)
    collected["Residual", ("",)] = [components.variance[:, None, None] for _, components in fits]
    labels, variances, related = [], [], []
    for (group, names), parts in collected.items():
        covariances = np.concatenate(parts)
        covariances = covariances[np.isfinite(covariances).all(axis=(1, 2))]
        median = np.ma.median(np.ma.masked_invalid(correlations(covariances)), axis=0).filled(
            np.nan
        )
        for index, name in enumerate(names):
            labels.append([" " + group if index == 0 else "", name])
            variances.append(np.median(covariances[:, index, index]))
            related.append([numbers.fixed(value, 2) for value in median[index, :index]])
    # A variance on the boundary is 0 but for the optimiser's last step.
    shown = np.where(
        np.array(variances) < 1e-10 * min(variances[-1], max(variances[:-1])), 0, variances
    )
    width = max(map(len, related))
    cells = zip(labels, numbers.column(shown), numbers.column(np.sqrt(shown)), related, strict=True)
    rows = [
        [*label, variance, sd, *correlated, *[""] * (width - len(correlated))]
        for label, variance, sd, correlated in cells
    ]
    header = [" Groups", "Name", "Variance", "Std.Dev.", *["Corr", *[""] * width][:width]]
    return Table(caption, header, rows if has_residual else rows[:-1], "llrr" + "r" * width)
