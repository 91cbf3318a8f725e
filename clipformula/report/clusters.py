"""The table of a cluster-mass test."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..analysis.questions.neighbourhoods import ClusterFindings
from ..analysis.run import Findings
from ..errors import listing
from ..inference.flips import Flips
from . import numbers
from .blocks import Lines, Table
from .document import Summary
from .extents import Extents
from .frame import ReportTable
from .sentences import report_clusters
from .shared_blocks import describe_flips, note_lines

_COLUMNS = ["term", "sign", "size", "mass", "p_value", "tdp", "outcomes", "extent"]


def cluster_table(
    findings: Findings, found: Sequence[ClusterFindings], notes: Iterable[str]
) -> ReportTable:
    overview, flips, first = findings.overview, findings.tester.flips, found[0]
    extents, rows = Extents(overview.grid), []
    for each in found:
        for patch in each.patches:
            outcomes = each.outcomes[patch.tests]
            values = [
                each.term,
                int(np.sign(patch.mass)) * each.is_signed,
                len(outcomes),
                patch.mass,
                patch.p_value,
                patch.true_discoveries / len(outcomes),
                [overview.outcomes[outcome] for outcome in outcomes],
                extents.text(outcomes),
            ]
            rows.append(
                dict(zip(_COLUMNS, values, strict=True)) | _renamed(extents.columns(outcomes))
            )
    plain = pd.DataFrame(rows, columns=[*_COLUMNS, *_renamed(extents.columns(first.outcomes))])
    if not rows:
        plain = plain.astype(
            {"sign": int, "size": int, "mass": float, "p_value": float, "tdp": float}
        )
    beyond = {f"{'t' if k.is_signed else 'F'} is beyond {k.threshold:.3g}": None for k in found}
    lines = [
        f"A cluster joins neighbouring outcomes whose {' or '.join(beyond)}; its mass is their "
        "sum. "
        f"Neighbours: {first.neighbours}." + " Each term is a family." * (len(found) > 1),
        "Its p-value says that some outcome in it has an effect. It does not show where or when "
        f"the effect is, starts or ends. With {1 - first.alpha:.0%} confidence, at least the share "
        "TDP of it has one.",
        *describe_flips(overview, {k.term: k.score for k in found}, flips, unit="levels"),
    ]
    terms, below = [each.term for each in found], [Lines(lines), *note_lines(notes)]
    write = partial(report_clusters, findings, found, plain, list(notes))
    table = ReportTable.of(plain, partial(_lay_out, terms, plain, flips, below), notes, write)
    table.attrs["terms"] = terms
    return table


def _renamed(columns: dict[str, object]) -> dict[str, object]:
    return {
        f"{name}_label" if name in _COLUMNS else name: values for name, values in columns.items()
    }


def _lay_out(
    terms: list[str], table: pd.DataFrame, flips: Flips, below: list[Lines], max_rows: int | None
) -> Summary:
    title, several = f"Cluster-mass test of {listing(terms)}", len(terms) > 1
    if table.empty:
        return Summary(title, [Lines(["No outcome is beyond the threshold."]), *below])
    shown = table[_COLUMNS]
    if max_rows is not None:
        rank, is_weak = table.groupby("term").cumcount(), table["p_value"] > 0.1
        few = is_weak.groupby(table["term"]).cumsum() <= (1 if several else 3)
        shown = shown[few & (rank < max(max_rows // len(terms), 1))]
    count = len(shown)
    rows = [
        [
            *[row.term] * several,
            row.extent,
            str(row.size),
            numbers.fixed(row.mass, 1),
            numbers.fixed(np.floor(100 * row.tdp + 1e-9) / 100, 2),
            numbers.p_value(row.p_value, flips),
            numbers.stars(row.p_value),
        ]
        for row in shown.itertuples()
    ]
    rest = [f"Showing the {count} strongest of {len(table)}. The DataFrame holds them all."]
    return Summary(
        title,
        [
            Table(
                "",
                [*["Term"] * several, "Extent", "Size", "Mass", "TDP", "p", ""],
                rows,
                "l" * several + "lrrrrl",
            ),
            Lines([numbers.SIGNIFICANCE_CODES, *rest * (count < len(table))], attached=True),
            *below,
        ],
    )
