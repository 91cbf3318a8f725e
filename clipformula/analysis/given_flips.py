"""Get the flips for a study: the user's own, matched to the clusters, or new ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..argument_types import Seed
from ..design.study import Study
from ..errors import ClipError, listing
from ..expressions.labels import as_label
from ..inference.flips import Flips, draw_flips
from ..tools.arrays import Array


def resolve_flips(study: Study, given: Any, n_flips: int, seed: Seed) -> Flips:
    levels = {name: study.groups[name].levels for name in study.flipped}
    n_clusters = sum(map(len, levels.values()))
    if given is None:
        return draw_flips(n_clusters, n_flips, seed)
    if isinstance(given, Mapping) and set(given) == set(levels):
        parts = [_columns(given[name], labels, name) for name, labels in levels.items()]
    elif len(levels) == 1:
        parts = [_columns(given, levels[study.flipped[0]], study.flipped[0])]
    else:
        first, second = levels
        raise ClipError(
            f"Both {first} and {second} are flipped, so flips= needs a dict with a matrix for "
            f'each. To flip one alone, pass cluster="{first}".'
        )
    if len({len(part) for part in parts}) > 1:
        raise ClipError(
            "The two matrices in flips= differ in their number of rows. Make them equal."
        )
    signs = np.hstack(parts)
    if len(signs) < 2 or not (np.abs(signs) == 1).all():
        raise ClipError("flips= must have at least two rows, and only the values 1 and -1.")
    if not (signs[0] == 1).all():
        raise ClipError("The first row of flips= must be the identity. Put a row of ones first.")
    return Flips(np.ascontiguousarray(signs.T, dtype=np.int8), "as given")


def _columns(given: Any, labels: Sequence[str], factor: str) -> Array:
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        names = (
            list(given)
            if isinstance(given, Mapping)
            else getattr(given, "column_names", given.columns)
        )
        by_label = {as_label(name): name for name in names}
        if absent := [label for label in labels if label not in by_label]:
            raise ClipError(
                f"flips= has no column for {factor} {listing(absent)}. Head each column with its "
                "cluster's label, or pass a plain array in the labels' natural order."
            )
        if len(by_label) < len(names):
            raise ClipError("flips= has several columns with one label. Keep one per cluster.")
        given = pd.DataFrame(
            {i: np.asarray(given[by_label[label]]) for i, label in enumerate(labels)}
        )
    try:
        matrix = np.asarray(
            given, dtype=np.int8 if getattr(given, "dtype", None) == np.int8 else float
        )
    except (TypeError, ValueError):
        raise ClipError("flips= must be a matrix of 1 and -1, with a column per cluster.") from None
    if matrix.ndim != 2 or matrix.shape[1] != len(labels):
        raise ClipError(
            f"flips= has shape {matrix.shape}, but {factor} has {len(labels)} clusters. Give a row "
            "per flip and a column per cluster."
        )
    return matrix
