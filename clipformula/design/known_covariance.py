"""Read `V=`, a covariance that the user knows, in any of its forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import ClipError, listing
from ..expressions.labels import as_label
from ..expressions.values import Factor
from ..tools.arrays import Array
from .study import Study


def covariance_by_outcome(given: Any, study: Study) -> list[Any] | None:
    """List each outcome's own V, or return None if `given` is one V for them all."""
    names, n_rows = study.outcomes, study.n_rows
    if isinstance(given, Mapping):
        by_label = {as_label(key): value for key, value in given.items()}
        clusters = set(study.groups[study.flipped[0]].levels)
        if not by_label.keys() & set(names):
            return None
        if clusters <= by_label.keys():
            sizes = {
                _length(value) for value in by_label.values() if not isinstance(value, Mapping)
            }
            if sizes - {n_rows}:
                return None
        if absent := [name for name in names if name not in by_label]:
            raise ClipError(f"V= has no entry for the outcomes {listing(absent)}. Give one each.")
        return [by_label[name] for name in names]
    if isinstance(given, list | tuple):
        is_one = all(map(np.isscalar, given)) or (
            len(given) == n_rows != len(names) and all(_length(row) == n_rows for row in given)
        )
        if is_one:
            return None
    elif not (isinstance(given, np.ndarray) and given.ndim == 3):
        return None
    if len(given) != len(names):
        raise ClipError(
            f"V= lists {len(given)} covariances for {len(names)} outcomes. Give one for all, one "
            "each, or a dict of blocks by cluster label."
        )
    return list(given)


def _length(value: Any) -> int:
    return value.shape[0] if getattr(value, "shape", ()) else len(np.atleast_1d(value))


def covariance_on_rows(given: Any, study: Study, rows: Array, owner: str) -> sparse.csr_array:
    """Give V for the data's `rows`, as a sparse matrix. `owner` names the outcome in errors."""
    if isinstance(given, Mapping):
        return _from_blocks(given, study.all_clusters, rows, owner)
    if sparse.issparse(given) and given.shape == (study.n_rows,) * 2:
        return sparse.csr_array(given, dtype=float)[rows][:, rows]
    matrix = _checked(given, {study.n_rows}, f"V for {owner}")
    return _select(matrix, rows)


def _select(matrix: Array, rows: Array) -> sparse.csr_array:
    if matrix.ndim == 1:
        return sparse.diags_array(matrix[rows], format="csr")
    return sparse.csr_array(matrix)[rows][:, rows]


def _checked(given: Any, sizes: set[int], what: str) -> Array:
    shape = getattr(given, "shape", None)
    if sparse.issparse(given):
        given = given.toarray() if given.shape[0] in sizes else None
    try:
        matrix = np.asarray(given.to_numpy(float) if isinstance(given, pd.Series) else given, float)
    except (TypeError, ValueError):
        raise ClipError(f"{what} is not numeric. Give a matrix or a vector of variances.") from None
    if not any(matrix.shape in ((size,), (size, size)) for size in sizes):
        size = max(sizes)
        raise ClipError(
            f"{what} has shape {shape or matrix.shape}, but there are {size} rows. Give a "
            f"{size} x {size} matrix or {size} variances."
        )
    return matrix


def _from_blocks(
    blocks: Mapping[Any, Any], clusters: Factor, rows: Array, owner: str
) -> sparse.csr_array:
    """A block covers its cluster's rows in the data's order: all of them, or those used."""
    by_label = {as_label(key): block for key, block in blocks.items()}
    members = pd.Series(clusters.codes).groupby(clusters.codes).indices
    used = pd.Series(rows).groupby(clusters.codes[rows]).indices
    pieces, order = [], []
    for code, positions in used.items():
        label = clusters.levels[code]
        if label not in by_label:
            raise ClipError(f"V for {owner} has no block for cluster '{label}'. Add it.")
        positions = positions[np.argsort(rows[positions])]
        sizes = {len(members[code]), len(positions)}
        block = _checked(by_label[label], sizes, f"V for {owner}, block '{label}',")
        whole = len(block) == len(members[code])
        inner = np.searchsorted(members[code], rows[positions]) if whole else np.arange(len(block))
        pieces.append(np.diag(block[inner]) if block.ndim == 1 else block[np.ix_(inner, inner)])
        order.append(positions)
    back = np.argsort(np.concatenate(order))
    matrix = sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, pieces))))[back][:, back]
    matrix.eliminate_zeros()
    return matrix
