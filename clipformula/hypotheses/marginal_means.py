"""Marginal means and their slopes: from a model's reference grid, or from means in hand."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ClipError, Notes, listing, unknown_names
from ..expressions.labels import is_number
from ..expressions.syntax import Name
from ..expressions.values import Numeric
from .linear_functions import LinearFunctions, Weights
from .names import find_name, find_variable
from .reference_grid import ReferenceGrid, with_parents
from .term_grid import TermGrid

_MOST_MEANS = 50_000  # each has a null fit and a test of its own


def split_specs(specs: Any) -> tuple[str, Any]:
    """Split "pairwise ~ a | b" into the family of contrasts, if there is one, and the rest."""
    if not isinstance(specs, str):
        return "", specs
    inner = re.fullmatch(r"\s*(?:list\s*\((.*~.*)\)|([^`]*?~.*))\s*", specs, re.DOTALL)
    family, _, rest = (inner[1] or inner[2]).partition("~") if inner else ("", "", specs)
    return family.strip(), rest


def marginal_means(
    fit: LinearFunctions, specs: Any, notes: Notes, *, at: Any, trend: str | None
) -> LinearFunctions:
    """`specs` is "a", "a * b" or "a | b"; with `trend`, the terms are slopes along it."""
    if not (at is None or isinstance(at, Mapping)):
        raise ClipError('at= takes a dict of values by variable, as in at={"age": [20, 40]}.')
    grids = [ReferenceGrid(model, at or {}, trend) for model in fit.weights]
    aliases = {name: meant for grid in grids for name, meant in grid.aliases.items()}
    settable = list(dict.fromkeys(name for grid in grids for name in grid.values))
    if unknown := [str(name) for name in at or {} if name not in settable]:
        raise ClipError(f"In at=: {unknown_names('variable', unknown, settable)}")
    compared, by = _read_specs(
        specs, TermGrid({name: [] for name in settable}, {}, aliases=aliases)
    )
    if trend is not None and not any(grid.trend for grid in grids):
        find_variable(trend, settable)
        raise ClipError(f"{trend} is a factor, so it has no slope. Use emmeans() for it.")
    grids = [g for g in grids if {*compared, *by} <= g.values.keys() and (g.trend or not trend)]
    if not grids:
        raise ClipError(f"No one formula has all of {listing([*compared, *by])}. Name fewer.")
    names = [
        name for name in with_parents([*compared, *by], grids[0].parents) if name not in by
    ] + by
    places: dict[tuple[str, ...], int] = {}
    cells = []
    for grid in grids:
        if len(indices := grid.cells(names)) > _MOST_MEANS:
            raise ClipError(
                f"The grid of {listing(names)} has {len(indices):,} means; the limit is "
                f"{_MOST_MEANS:,}. Narrow it with at=, or use predict() for a surface."
            )
        labels = [grid.labels(name) for name in names]
        keys = (tuple(map(list.__getitem__, labels, cell)) for cell in indices.tolist())
        cells.append([places.setdefault(key, len(places)) for key in keys])
    weights = {}
    for grid, terms in zip(grids, cells, strict=True):
        shape = len(places), len(grid.model.layout.names)
        found = Weights(
            np.zeros(shape), np.zeros(len(places)), np.isin(np.arange(len(places)), terms)
        )
        found.rows[terms], found.offsets[terms] = grid.means(names)
        weights[grid.model] = found
    _describe(grids, names, notes)
    term_grid = TermGrid(
        labels={name: [key[index] for key in places] for index, name in enumerate(names)},
        levels={name: list({k: None for g in grids for k in g.labels(name)}) for name in names},
        by=tuple(by),
        aliases=aliases,
        parents={name: grids[0].parents[name] for name in names},
    )
    means = replace(fit, kind="means", title="Marginal means", grid=term_grid, weights=weights)
    if trend is None:
        return replace(means, scale=replace(fit.scale, holds="means"))
    return replace(means, kind="slopes", title=f"Slopes along {trend}")


def average(functions: LinearFunctions, specs: Any, notes: Notes) -> LinearFunctions:
    """Average terms over the variables that `specs` leaves out, the nested ones first."""
    grid = functions.grid
    try:
        compared, by = _read_specs(specs, grid)
    except ClipError as error:
        raise ClipError(f"{error} For the model's other variables, start from the fit.") from None
    names = [name for name in with_parents([*compared, *by], grid.parents) if name not in by] + by
    others = [name for name in grid.labels if name not in names]
    if averaged := [name for name in others if len(grid.levels[name]) > 1]:
        notes.add(f"Averaged with equal weights over the levels of {listing(averaged)}.")
    others.sort(key=lambda name: len(with_parents([name], grid.parents)))
    shares = np.ones(len(grid))
    for count, name in enumerate(others):
        for members in grid.groups([*names, *others[:count]]).values():
            shares[members] /= len({grid.labels[name][term] for term in members})
    groups = grid.groups(names)
    order = [{label: place for place, label in enumerate(grid.levels[name])} for name in names]
    keys = sorted(groups, key=lambda key: list(map(dict.__getitem__, order, key))[::-1])
    terms = np.concatenate([groups[key] for key in keys])
    starts = np.cumsum([0, *(len(groups[key]) for key in keys)])
    return functions.combined(
        sparse.csr_array((shares[terms], terms, starts), (len(keys), len(grid))),
        replace(
            grid,
            labels={name: [key[index] for key in keys] for index, name in enumerate(names)},
            by=tuple(by),
        ),
    )


def _read_specs(specs: Any, grid: TermGrid) -> tuple[list[str], list[str]]:
    """Give the variables to compare and those to compare within."""

    def variables(parts: Iterable[object]) -> list[str]:
        return grid.find(part for part in parts if str(part).strip() not in ("", "1"))

    if isinstance(specs, list | tuple):
        return variables(specs), []
    if find_name(str(specs).strip(), {*grid.aliases, *grid.variables}):
        return variables([specs]), []
    sides: list[list[str]] = [[""]]
    depth = 0
    for piece in re.findall(r"`[^`]*`|.", str(specs), re.DOTALL):
        depth += (piece == "(") - (piece == ")")
        if depth == 0 and piece == "|":
            sides.append([""])
        elif depth == 0 and piece in "*:+":
            sides[-1].append("")
        else:
            sides[-1][-1] += piece
    by = variables(part for side in sides[1:] for part in side)
    return [name for name in variables(sides[0]) if name not in by], by


def _describe(grids: Sequence[ReferenceGrid], named: Sequence[str], notes: Notes) -> None:
    """Say what was averaged over, and where numbers were held."""
    points: dict[str, set[tuple[str, ...]]] = {}
    for grid in grids:
        for name in (variable for variable in grid.values if variable not in named):
            points.setdefault(name, set()).add(tuple(grid.labels(name)))
    if averaged := [name for name, seen in points.items() if max(map(len, seen)) > 1]:
        notes.add(f"Averaged with equal weights over the levels of {listing(averaged)}.")
    held = [
        f"{name} at each outcome's own mean"
        if len(seen) > 1
        else f"{name} = {_short(next(iter(seen))[0])}"
        for name, seen in points.items()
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
        for name, value in grid.values.items()
        if isinstance(value, Numeric)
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
