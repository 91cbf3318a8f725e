"""Predict the random effects of one fitted model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...arrays import Array
from .profile import Block


def conditional_modes(
    gram: Array, cross: Array, root: Array, terms: Sequence[tuple[Block, Array]]
) -> list[Array]:
    """Give each term's effects (levels, width), as S Z' V^-1 r.

    By cell, `gram` (cells, q, q) is z'z and `cross` (cells, q) is z'r, and each term comes with
    its level in every cell.
    """
    sizes = [(int(levels.max()) + 1) * block.width for block, levels in terms]
    starts = np.cumsum([0, *sizes])
    place = np.hstack(
        [
            start + levels[:, None] * block.width + np.arange(block.width)
            for (block, levels), start in zip(terms, starts, strict=False)
        ]
    )  # (cells, q): which effect each column of z meets
    pairs = tuple(own.ravel() for own in np.broadcast_arrays(place[:, :, None], place[:, None, :]))
    middle = sparse.csc_array(((root.T @ gram @ root).ravel(), pairs), (starts[-1],) * 2)
    right = np.bincount(place.ravel(), (cross @ root).ravel(), starts[-1])
    factor = splu(
        sparse.csc_array(middle + sparse.eye_array(starts[-1])),
        "MMD_AT_PLUS_A",
        0.0,
        options={"SymmetricMode": True},
    )
    solved = np.split(factor.solve(right), starts[1:-1])
    return [
        own.reshape(-1, block.width) @ root[block.columns, block.columns].T
        for (block, _), own in zip(terms, solved, strict=True)
    ]
