"""The table of a cluster-mass test."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from ..analysis.overview import Overview
from ..analysis.questions.neighbourhoods import ClusterFindings
from ..inference.flips import Flips
from . import numbers
from .document import Lines, Summary, Table
from .extents import Extents
from .frame import ReportTable
from .shared_blocks import describe_flips, note_lines

_COLUMNS = ["term", "sign", "size", "mass", "p_value", "tdp", "outcomes", "extent"]


def cluster_table(
    overview: Overview, found: ClusterFindings, flips: Flips, notes: Iterable[str]
) -> ReportTable:
    extents, rows = Extents(overview.grid), []
    for patch in found.patches:
        outcomes = found.outcomes[patch.tests]
        values = [
            found.term,
            int(np.sign(patch.mass)) * found.is_signed,
            len(outcomes),
            patch.mass,
            patch.p_value,
            patch.true_discoveries / len(outcomes),
            [overview.outcomes[outcome] for outcome in outcomes],
            extents.text(outcomes),
        ]
        rows.append(dict(zip(_COLUMNS, values, strict=True)) | _renamed(extents.columns(outcomes)))
    plain = pd.DataFrame(rows, columns=[*_COLUMNS, *_renamed(extents.columns(found.outcomes))])
    if not rows:
        plain = plain.astype(
            {"sign": int, "size": int, "mass": float, "p_value": float, "tdp": float}
        )
    scale = "t" if found.is_signed else "F"
    lines = [
        f"A cluster joins neighbouring outcomes whose {scale} is beyond {found.threshold:.3g}; its "
        f"mass is their sum of {scale}. Neighbours: {found.neighbours}.",
        "Its p-value says that some outcome in it has an effect. It does not show where or when "
        f"the effect is, starts or ends. With {1 - found.alpha:.0%} confidence, at least the share "
        "TDP of it has one.",
        *describe_flips(overview, {found.term: found.score}, flips, unit="levels"),
    ]
    title = f"Cluster-mass test of {found.term}"
    return ReportTable.of(
        plain, partial(_lay_out, title, plain, flips, [Lines(lines), *note_lines(notes)]), notes
    )


def _renamed(columns: dict[str, object]) -> dict[str, object]:
    return {
        f"{name}_label" if name in _COLUMNS else name: values for name, values in columns.items()
    }


def _lay_out(
    title: str, table: pd.DataFrame, flips: Flips, below: list[Lines], max_rows: int | None
) -> Summary:
    if table.empty:
        return Summary(title, [Lines(["No outcome is beyond the threshold."]), *below])
    count = (
        len(table) if max_rows is None else min(int((table["p_value"] <= 0.1).sum()) + 3, max_rows)
    )
    rows = [
        [
            row.extent,
            str(row.size),
            numbers.fixed(row.mass, 1),
            numbers.fixed(np.floor(100 * row.tdp + 1e-9) / 100, 2),
            numbers.p_value(row.p_value, flips),
            numbers.stars(row.p_value),
        ]
        for row in table[_COLUMNS][:count].itertuples()
    ]
    rest = [f"Showing the {count} strongest of {len(table)}. The DataFrame holds them all."]
    return Summary(
        title,
        [
            Table("", ["Extent", "Size", "Mass", "TDP", "p", ""], rows, "lrrrrl"),
            Lines([numbers.SIGNIFICANCE_CODES, *rest * (count < len(table))], attached=True),
            *below,
        ],
    )
