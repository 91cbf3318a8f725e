"""Hypotheses about marginal means, their slopes, and the differences between either."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..design.model_frame import ModelTerms
from ..errors import ClipError, Notes, listing, unknown_names
from ..expressions.labels import is_number, make_unique
from ..expressions.syntax import Name
from ..expressions.values import Numeric
from .names import find_name
from .reference_grid import ReferenceGrid
from .restriction import estimable_part

_MOST_PAIRS = 5000


@dataclass(frozen=True)
class Cell:
    """A mean or a difference. `labels` gives its value of each variable, for tidy().

    `stated` pairs each model that has it with its row (1, coefficients) and its offset.
    """

    name: str
    labels: dict[str, str]
    stated: list[tuple[ModelTerms, Array, float]]

    def rows(self, model: ModelTerms) -> Array | None:
        for own, row, _ in self.stated:
            if own is model:
                estimable = (
                    np.isfinite(row).all() and row.any() and len(estimable_part(row, model.aliases))
                )
                return np.asarray(row[:, model.kept] * (1.0 if estimable else np.nan))
        return None


@dataclass(frozen=True)
class Means:
    """The `cells` of the variables `compared`, within each combination of the variables `by`."""

    compared: list[str]
    by: list[str]
    cells: list[Cell]

    def full_name(self, own: str, labels: Mapping[str, str]) -> str:
        within = ", ".join(f"{name} = {labels[name]}" for name in self.by)
        return f"{own} | {within}" if within else own

    def own_name(self, cell: Cell) -> str:
        return " ".join(cell.labels[name] for name in self.compared) or "overall"

    def pairs(self) -> list[Cell]:
        groups: dict[tuple[str, ...], list[Cell]] = {}
        for cell in self.cells:
            groups.setdefault(tuple(cell.labels[name] for name in self.by), []).append(cell)
        count = sum(math.comb(len(group), 2) for group in groups.values())
        if not 0 < count <= _MOST_PAIRS:
            raise ClipError(
                f"There are {count:,} pairs to compare; the limit is {_MOST_PAIRS:,}. Name a "
                "factor, "
                "or choose the values of a number or some levels with at=."
            )
        pairs = [
            self._difference(*pair)
            for group in groups.values()
            for pair in itertools.combinations(group, 2)
        ]
        return _with_unique_names(pairs)

    def _difference(self, first: Cell, second: Cell) -> Cell:
        contrast, others = (
            f"{self.own_name(first)} - {self.own_name(second)}",
            {id(m): (r, o) for m, r, o in second.stated},
        )
        stated = []
        for model, row, offset in first.stated:
            if id(model) in others:
                other, other_offset = others[id(model)]
                rounding = 1e-12 * np.maximum(np.abs(row), np.abs(other))
                stated.append(
                    (
                        model,
                        np.where(np.abs(row - other) <= rounding, 0, row - other),
                        offset - other_offset,
                    )
                )
        labels = {"contrast": contrast} | {name: first.labels[name] for name in self.by}
        return Cell(self.full_name(contrast, first.labels), labels, stated)


def _with_unique_names(cells: Sequence[Cell]) -> list[Cell]:
    names = make_unique([cell.name for cell in cells])
    return [replace(cell, name=name) for cell, name in zip(cells, names, strict=True)]


def marginal_means(
    specs: object,
    models: Sequence[ModelTerms],
    notes: Notes,
    *,
    at: Any = None,
    trend: str | None = None,
) -> Means:
    """`specs` is "a", "~ a * b" or "~ a | b"; with `trend`, cells hold slopes along it."""
    if not (at is None or isinstance(at, Mapping)):
        raise ClipError('at= takes a dict of values by variable, as in at={"age": [20, 40]}.')
    grids = [ReferenceGrid(model, at or {}) for model in models]
    known = {name: name for grid in grids for name in grid.values}
    if unknown := [str(name) for name in at or {} if name not in known]:
        raise ClipError(f"In at=: {unknown_names('variable', unknown, list(known))}")
    for grid in grids:  # factor(x) may be named as the formula has it
        for label in grid.model.layout.codings:
            known |= {label: own[0]} if len(own := grid.inputs.names([label])) == 1 else {}
    compared, by = _read_specs(specs, known)
    trend = None if trend is None else _find(trend, known)
    grids = [
        grid for grid in grids if {*compared, *by, *filter(None, [trend])} <= grid.values.keys()
    ]
    if not grids:
        raise ClipError(f"No one formula has all of {listing([*compared, *by])}. Name fewer.")
    if trend is not None and any(trend in grid.factors for grid in grids):
        raise ClipError(f"{trend} is a factor, so it has no slope. Use emmeans() for it.")
    compared = [name for name in grids[0].with_parents([*compared, *by]) if name not in by]
    means, found = Means(compared, by, []), dict[tuple[str, ...], Cell]()
    for grid in grids:
        names = [*compared, *by]
        labels = [grid.labels(name) for name in names]
        for cell, row, offset in zip(grid.cells(names), *grid.means(names, trend), strict=True):
            key = tuple(texts[index] for texts, index in zip(labels, cell, strict=True))
            found.setdefault(key, Cell("", dict(zip(names, key, strict=True)), []))
            found[key].stated.append((grid.model, row[None], offset))
    _describe(grids, [*compared, *by], notes)
    cells = [replace(c, name=means.full_name(means.own_name(c), c.labels)) for c in found.values()]
    return replace(means, cells=_with_unique_names(cells))


def _find(given: object, known: Mapping[str, str]) -> str:
    if (name := find_name(str(given).strip(), known)) is None:
        raise unknown_names(
            "factor or variable", [str(given).strip()], list(known) or ["(the model has none)"]
        )
    return known[name]


def _read_specs(specs: object, known: Mapping[str, str]) -> tuple[list[str], list[str]]:
    if isinstance(specs, list | tuple):
        return list(dict.fromkeys(_find(own, known) for own in specs)), []
    if name := find_name(str(specs), known):
        return [known[name]], []
    left, _, right = str(specs).rpartition("~")
    if left.strip():
        raise ClipError(
            f'Write "~{right}" alone, and call pairs() on the result for the differences.'
        )
    compared, by = (
        [
            _find(own, known)
            for own in re.findall(r"(?:`[^`]*`|\([^()]*\)|[^*:+`])+", side)
            if own.strip() not in ("", "1")
        ]
        for side in right.partition("|")[::2]
    )
    return [name for name in dict.fromkeys(compared) if name not in by], list(dict.fromkeys(by))


def _describe(grids: Sequence[ReferenceGrid], named: Sequence[str], notes: Notes) -> None:
    """Say what was averaged over, and where numbers were held."""
    points: dict[str, set[tuple[str, ...]]] = {}
    for grid in grids:
        for name in (own for own in grid.values if own not in named):
            points.setdefault(name, set()).add(tuple(grid.labels(name)))
    if averaged := [name for name, own in points.items() if max(map(len, own)) > 1]:
        notes.add(f"Averaged with equal weights over the levels of {listing(averaged)}.")
    held = [
        f"{name} at each outcome's own mean"
        if len(own) > 1
        else f"{name} = {_short(next(iter(own))[0])}"
        for name, own in points.items()
        if name not in averaged
    ]
    held += dict.fromkeys(
        f"{k} at its mean" for g in grids for k in g.model.offsets if k not in g.set_offsets
    )
    if held:
        notes.add(f"Held fixed: {listing(held)}.")
    computed = {
        name: None
        for grid in grids
        for name, own in grid.values.items()
        if isinstance(own, Numeric)
        and grid.inputs.predictors.get(name) == Name(name)
        and "(" in name
    }
    if computed:
        notes.warn(
            f"{listing(computed)} came ready-made, and is held at its own mean where emmeans would "
            "use its variable's. To match emmeans, pass the formula as text with the data."
        )


def _short(label: str) -> str:
    return f"{float(label):.5g}" if is_number(label) else label
