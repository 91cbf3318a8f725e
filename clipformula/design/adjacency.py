"""Which outcomes are neighbours: read `adjacency=`, or find it from the outcomes' axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.channels import channel_neighbours, find_labels
from ..data.outcomes import Grid, holds_channels
from ..errors import ClipError, Notes, listing, unknown_names
from ..expressions.labels import as_label
from .axis_order import in_grid_order, numbers_in


@dataclass(frozen=True)
class Neighbours:
    """`matrix` (outcomes, outcomes) is symmetric, with an empty diagonal."""

    matrix: sparse.csr_array
    description: str


def find_neighbours(grid: Grid, given: Any, notes: Notes) -> Neighbours:
    by_axis = _by_axis(grid, given)
    if by_axis is None:
        matrix = _symmetric(_matched(given, grid.names, "the outcomes", notes))
        if _labels(given) is not None:
            return Neighbours(matrix, "as given")
        for name in grid.axes:
            _warn_of_order(grid, name, notes)
        return Neighbours(*in_grid_order(matrix, grid, notes))
    whole, described = sparse.csr_array((1, 1)), []
    for name, labels in grid.axes.items():
        along, how = _along(grid, name, by_axis.get(name), notes)
        before, eye = sparse.eye_array(whole.shape[0]), sparse.eye_array(len(labels))
        whole = sparse.csr_array(sparse.kron(whole, eye) + sparse.kron(before, along))
        described += [f"{name} {how}"] * (len(labels) > 1)
    return Neighbours(_symmetric(whole[grid.cells][:, grid.cells]), "; ".join(described) or "none")


def _by_axis(grid: Grid, given: Any) -> Mapping[str, Any] | None:
    """Give what was passed for each axis, or None if `given` is for all the outcomes."""
    axes = list(grid.axes)
    if given is None:
        return {}
    if isinstance(given, Mapping):
        if unknown := [str(name) for name in given if name not in axes]:
            raise ClipError(f"In adjacency=: {unknown_names('axis', unknown, axes)}")
        return given
    if (
        isinstance(given, list | tuple)
        and not _is_named_pair(given)
        and all(
            part is None or part is False or np.ndim(part) == 2 or _is_named_pair(part)
            for part in map(_probe, given)
        )
    ):
        if len(given) != len(axes):
            raise ClipError(
                f"adjacency= lists {len(given)} matrices, for the {len(axes)} axes "
                f"{listing(axes)}. Give one each, with None for the default."
            )
        return dict(zip(axes, given, strict=True))
    labels = _labels(given)
    for name in axes if len(axes) > 1 else ():
        axis_labels = [as_label(label) for label in grid.axes[name]]
        if labels and max(find_labels(axis_labels, labels)) >= 0 and not grid.is_ordered(name):
            return {name: given}
    unordered = [name for name in axes if not grid.is_ordered(name)]
    if (
        labels is None
        and len(unordered) == 1 < len(axes)
        and _size(given) == len(grid.axes[unordered[0]])
    ):
        return {unordered[0]: given}
    return None


def _probe(part: Any) -> Any:
    """Stand in for a part of a list, so that asking its dimensions does not convert it."""
    if _is_named_pair(part):
        return np.empty((0, 0))
    return np.empty((0,) * len(part.shape)) if hasattr(part, "shape") else part


def _size(matrix: Any) -> int:
    return int(matrix.shape[0] if getattr(matrix, "shape", ()) else np.size(matrix) ** 0.5)


def _is_named_pair(given: Any) -> bool:
    """Recognise what MNE's find_ch_adjacency gives: a matrix, and its channels' names."""
    return (
        isinstance(given, list | tuple)
        and len(given) == 2
        and hasattr(given[0], "shape")
        and isinstance(given[1], list | tuple | np.ndarray)
        and all(isinstance(name, str) for name in given[1])
    )


def _labels(given: Any) -> list[str] | None:
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        return [as_label(label) for label in given.columns]
    return list(map(str, given[1])) if _is_named_pair(given) else None


def _warn_of_order(grid: Grid, name: str, notes: Notes) -> None:
    if name in grid.resorted and not grid.is_ordered(name):
        notes.warn(
            f"adjacency= has no labels, and was read in the order {listing(grid.axes[name], 4)} of "
            f"{name}, which is not the order in the data. Pass a DataFrame with labels, or the "
            "pair "
            "from mne.channels.find_ch_adjacency."
        )


def _along(grid: Grid, name: str, given: Any, notes: Notes) -> tuple[sparse.csr_array, str]:
    labels = grid.axes[name]
    if given is False or (given is None and len(labels) == 1):
        return sparse.csr_array((len(labels), len(labels))), "not joined"
    texts = [as_label(label) for label in labels]
    if given is not None:
        if _labels(given) is None:
            _warn_of_order(grid, name, notes)
        return _matched(given, texts, f"the axis '{name}'", notes), "as given"
    if not grid.is_ordered(name):
        numbers = None if holds_channels(name) else numbers_in(texts)
        try:
            by_position = channel_neighbours(texts, grid, name)
        except ClipError:
            if numbers is None:
                raise
            labels = numbers
        else:
            if numbers is not None:
                notes.warn(
                    f"{listing(texts, 3)} were taken for electrodes, and joined by their places on "
                    "the head. If they are steps in a sequence, call them step1, step2 and so on."
                )
            return by_position, "by position"
    order = np.argsort(labels, kind="stable")
    links = np.ones(len(order) - 1), (order[:-1], order[1:])
    return sparse.csr_array(links, (len(order), len(order))), "in order"


def _matched(given: Any, wanted: Sequence[str], what: str, notes: Notes) -> sparse.csr_array:
    """Give the matrix for the labels `wanted`: by label if it has any, and else by position."""
    labels = _labels(given)
    if isinstance(given, pd.DataFrame) and labels and not isinstance(given.index, pd.RangeIndex):
        rows = [as_label(label) for label in given.index]
        if sorted(rows) != sorted(labels):
            raise ClipError(
                "In adjacency=, the rows and the columns have different labels. Match them."
            )
        given = given.iloc[[rows.index(label) for label in labels]]
    given = given[0] if _is_named_pair(given) else given
    try:
        matrix = sparse.csr_array(
            given if sparse.issparse(given) else np.array(given, float, ndmin=2), dtype=float
        )
    except (TypeError, ValueError):
        raise ClipError(
            "adjacency= must hold square matrices of 0 and 1. Check what was passed."
        ) from None
    size = len(wanted if labels is None else labels)
    if matrix.shape != (size, size) or np.isnan(matrix.data).any():
        raise ClipError(
            f"adjacency= has a matrix of shape {matrix.shape}, for {what}, of {size}. Pass a "
            f"{size} x {size} matrix of 0 and 1, a labelled one, or a dict with one for each axis."
        )
    links = sparse.triu(abs(matrix) + abs(matrix.T), 1).data
    if len(np.unique(links[links > 0])) > 2 and np.count_nonzero(links) > 0.45 * size * (size - 1):
        notes.warn(
            "adjacency= looks like distances or correlations. Every entry but 0 is a link, so "
            "nearly "
            "all are neighbours. Threshold it, as in distances < 0.05 or correlations > 0.5."
        )
    if labels is None:
        return matrix
    order = find_labels(wanted, labels)
    if absent := [label for label, place in zip(wanted, order, strict=True) if place < 0]:
        raise ClipError(f"adjacency= has no entry for {listing(absent)}, of {what}. Add them.")
    return sparse.csr_array(matrix[order][:, order])


def _symmetric(matrix: sparse.csr_array) -> sparse.csr_array:
    upper = sparse.triu(abs(matrix) + abs(matrix.T), 1) > 0
    return sparse.csr_array(upper + upper.T)
