"""Work out the order of what has no labels: an adjacency's axes, and numbered outcomes."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..data.outcomes import Grid, holds_channels
from ..errors import Notes
from ..tools.arrays import Array

_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_SENSOR_PREFIX = re.compile(r"(A|E|EEG|MEG|M[LRZ][A-Z])[ _]?")
_MOST_AXES = 5


def numbers_in(labels: Sequence[str]) -> Array | None:
    """Give the numbers of names that differ in nothing else, unless they count sensors."""
    parts = [found.groups() for found in map(_NUMBERED.fullmatch, labels) if found]
    if len(parts) < len(labels) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    if _SENSOR_PREFIX.fullmatch(prefix := parts[0][0]) or holds_channels(prefix.rstrip(" _.")):
        return None
    numbers = np.array([number for _, number, _ in parts], dtype=float)
    return numbers if len(set(numbers)) == len(numbers) else None


def in_grid_order(
    matrix: sparse.csr_array, grid: Grid, notes: Notes
) -> tuple[sparse.csr_array, str]:
    """Rearrange a symmetric matrix for all the outcomes, and say how it was read.

    A matrix that MNE's combine_adjacency made has the same links along an axis at every place on
    the others, and that holds in its own order of the axes alone.
    """
    names = [name for name, labels in grid.axes.items() if len(labels) > 1]
    if len(names) < 2:
        return matrix, "as given"
    shape, readings = [len(grid.axes[name]) for name in names], {}
    is_full = len(grid.names) == np.prod(shape) and len(names) <= _MOST_AXES
    for order in itertools.permutations(range(len(names))) if is_full else ():
        places = np.arange(len(grid.names)).reshape([shape[k] for k in order])
        places = places.transpose(np.argsort(order)).ravel()
        moved = sparse.csr_array(matrix[places][:, places])
        if (chains := _chains(moved, shape)) is not None:
            in_time = sum(c and grid.is_ordered(k) for c, k in zip(chains, names, strict=True))
            readings[order] = moved, in_time
    most = max((count for _, count in readings.values()), default=0)
    best = [(order, moved) for order, (moved, count) in readings.items() if count == most]
    order, chosen = best[0] if best else (tuple(range(len(names))), matrix)
    how = " by ".join(names[k] for k in order)
    if not best or any((chosen != other).nnz for _, other in best):
        notes.warn(
            f"The order of adjacency= cannot be told from its links. It was read as {how}, the "
            "last changing fastest. To be sure, pass a dict with a matrix for each axis."
        )
    return chosen, f"as given, read as {how}"


def _chains(matrix: sparse.csr_array, shape: list[int]) -> list[bool] | None:
    """If the links repeat along every axis, tell for each whether they join successive places."""
    links = matrix.tocoo()
    first, second = (np.array(np.unravel_index(ends, shape)) for ends in (links.row, links.col))
    if ((first != second).sum(axis=0) > 1).any():
        return None
    chains = []
    for size, start, end in zip(shape, first, second, strict=True):
        pairs, counts = np.unique((start * size + end)[start != end], return_counts=True)
        if (counts != np.prod(shape) // size).any():
            return None
        chains.append(len(pairs) > 0 and bool((np.abs(pairs // size - pairs % size) == 1).all()))
    return chains
