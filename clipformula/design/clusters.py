"""Grouping factors, and the choice of those whose signs are flipped."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..argument_types import Cluster
from ..data.frame import Frame
from ..errors import ClipError, Notes, listing
from ..expressions.evaluate import Scope
from ..expressions.functions import FUNCTIONS
from ..expressions.labels import natural_key
from ..expressions.parser import parse_expression
from ..expressions.syntax import Name, deparse, plain_label
from ..expressions.values import Factor, Numeric, as_factor
from ..formula.formula import Formula, Grouping, expand_grouping, grouping_name
from ..tools.arrays import Array, combine_codes, constant_within, value_by_code
from .misread import warn_of_labels


def read_cluster(cluster: Cluster | None, frame: Frame) -> list[Grouping]:
    """Read `cluster=`: a name, an expression such as "a:b", two of those, or one label per row."""
    if cluster is None:
        return []
    listed = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    texts = [item for item in listed if isinstance(item, str)]
    if len(texts) == len(listed) and (len(texts) <= 2 or texts[0] in frame.positions):
        names = list(dict.fromkeys(texts))
        if not 1 <= len(names) <= 2:
            raise ClipError(f"cluster= names {len(names)} factors. Name one, or two crossed ones.")
        return [_grouping(name, frame) for name in names]
    own_name = getattr(cluster, "name", None)
    node = Name("(cluster)" if not isinstance(own_name, str) else f"({own_name})")
    frame.evaluated[deparse(node)] = frame.read(cluster, "cluster=")
    return [(node,)]


def _grouping(name: str, frame: Frame) -> Grouping:
    if name in frame.positions:
        return (Name(name),)
    try:
        return expand_grouping(parse_expression(name.lstrip("~ "), FUNCTIONS))[-1]
    except ClipError:
        return (Name(name),)  # reported with the other unknown columns


def evaluate_grouping(group: Grouping, scope: Scope) -> Factor:
    """Label the combinations that occur, in natural order whatever the columns' dtypes."""
    parts = []
    for node in group:
        value = scope.variable(node)
        factor = as_factor(value, plain_numbers=True).without_unused()
        warn_of_labels(plain_label(node), factor, scope.notes)
        parts.append(factor.with_levels(sorted(factor.levels, key=natural_key)))
    return cross(parts)


def cross(parts: Sequence[Factor]) -> Factor:
    """Combine factors into one, with a level for each combination that occurs."""
    present = ~np.any([part.missing for part in parts], axis=0)
    if len(parts) == 1 or not present.any():
        return replace(parts[0], codes=np.where(present, parts[0].codes, -1))
    codes = np.full(len(present), -1)
    codes[present] = combine_codes(*(part.codes[present] for part in parts))
    rows = value_by_code(np.flatnonzero(present), codes[present])
    labels = zip(*([part.levels[code] for code in part.codes[rows]] for part in parts), strict=True)
    return Factor(codes, tuple(map(":".join, labels)))


def keep_rows(factor: Factor, used: Array) -> Factor:
    """Blank the other rows and drop the levels left empty. Levels need not have distinct labels."""
    remaining, codes = np.unique(factor.codes[used], return_inverse=True)
    recoded = np.full(len(used), -1)
    recoded[used] = codes - (remaining[0] < 0)
    return Factor(recoded, tuple(factor.levels[level] for level in remaining if level >= 0))


def check_sides(formula: Formula, scope: Scope) -> None:
    """Catch a bar written the wrong way round, as in (subject | x)."""
    for bar in formula.bars:
        name, value = grouping_name(bar.group), scope.variable(bar.group[0])
        if len(bar.group) > 1 or not isinstance(value, Numeric) or value.labelled is not None:
            continue
        present = value.values[~np.isnan(value.values)]
        fractional = bool(np.any(present != np.round(present)))
        mostly_distinct = 2 * len(np.unique(present)) > len(present)
        is_slope = bool(bar.effects.terms) and (deparse(bar.group[0]),) in formula.fixed.terms
        question = (
            "Are the sides of the bar swapped? Slopes come first and the group last, as in "
            f"({name} | subject)."
        )
        if fractional + mostly_distinct + is_slope >= 2:
            raise ClipError(f"The grouping factor {name} looks continuous. {question}")
        if is_slope and value.kind != "logical":
            scope.notes.warn(
                f"{name} is both a numeric predictor and a grouping factor. {question}"
            )


def is_nested(inner: Factor, outer: Factor) -> bool:
    """Tell whether each level of `inner` lies within one level of `outer`."""
    both = ~(inner.missing | outer.missing)
    return not both.any() or constant_within(outer.codes[both], inner.codes[both])


def choose_flipped(
    groups: Mapping[str, Factor], in_bars: Sequence[str], asked: Sequence[Grouping], notes: Notes
) -> tuple[str, ...]:
    """Pick the one or two outermost factors, among those asked for or else those in the bars."""
    candidates = [grouping_name(group) for group in asked] or list(in_bars)
    outermost: list[str] = []
    for name in sorted(candidates, key=lambda name: len(groups[name].levels)):
        if not any(is_nested(groups[name], groups[outer]) for outer in outermost):
            outermost.append(name)
    flipped = tuple(sorted(outermost, key=lambda name: (-len(groups[name].levels), name)))
    if len(flipped) > 2:
        notes.add(
            f"{listing(flipped)} are crossed, and two can be flipped: {flipped[0]} and "
            f"{flipped[1]} are, having most levels. Choose others with cluster=."
        )
        flipped = flipped[:2]
    for name in flipped:
        if len(groups[name].levels) < 2:
            raise ClipError(
                f"{name} has only one cluster in the rows used, and the test compares clusters. "
                "Choose a grouping factor with several."
            )
    for name in candidates if asked else ():
        if name not in flipped:
            notes.add(f"{name} is nested in {flipped[0]}, so only {flipped[0]} is flipped.")
    return flipped
