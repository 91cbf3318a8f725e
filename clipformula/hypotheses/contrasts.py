"""Combine a result's terms into contrasts, within each by-group, as emmeans does."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ClipError, Notes, choose, listing
from ..tools.arrays import Array
from .coefficients import coefficient_names
from .contrast_families import FAMILIES
from .linear_functions import LinearFunctions
from .term_grid import ANY, MINUS, UNNAMED, TermGrid
from .written import Written, has_names, labelled, read_contrast

_MOST_CONTRASTS = 5000
_HAS_OPERATOR = re.compile(r"[-+/*\0]")
_NOUNS = {"coefficients": "coefficient", "means": "mean", "slopes": "slope", "contrasts": "term"}


@dataclass(frozen=True)
class _Contrast:
    """`weights` are by position in a by-group, and `value` is the null that was written."""

    label: str
    printed: str
    weights: Mapping[int, float]
    value: float = 0.0


@dataclass(frozen=True)
class _Names:
    """A by-group's terms, named as `tidy()` has them and as emmeans prints them."""

    plain: list[str]
    printed: list[str]
    are_contrasts: bool

    def operands(self) -> tuple[list[str], list[str]]:
        """Put brackets around the names that hold an operator."""
        plain, printed = (
            [f"({name})" if _HAS_OPERATOR.search(name) else name for name in names]
            for names in (self.plain, self.printed)
        )
        return plain if self.are_contrasts else self.plain, printed


_Method = Callable[[_Names], Iterable[_Contrast]]


def contrast(
    functions: LinearFunctions, given: Any, notes: Notes, *, simple: Any, interaction: Any
) -> tuple[LinearFunctions, Array]:
    """Give the contrasts, and the null values (terms,) that were written for them."""
    is_family = isinstance(given, str) and given in FAMILIES
    coefficients = coefficient_names(functions.weights)
    if given is not None and not (is_family and given not in coefficients):
        items = labelled(given)
        if functions.kind == "coefficients" or _names_coefficients(functions, items, notes):
            functions = LinearFunctions.of_coefficients(
                coefficients, functions.outcomes, functions.scale
            )
        method: _Method = partial(_written, items, _NOUNS[functions.kind])
    elif functions.kind == "coefficients":
        raise ClipError(
            'This compares means or slopes. Call it as in fit.emmeans("~ a").pairs(), or write a '
            'contrast of the coefficients, as in "condB - condC".'
        )
    else:
        method = partial(_family, given)
    grid = functions.grid
    sets = _simple_sets(grid, simple)
    if interaction is None or interaction is False:
        return _contrast(functions, method, [_others(grid, compared) for compared in sets])
    if len(sets) > 1:
        raise ClipError('simple="each" leaves nothing to interact. Leave out one of the two.')
    methods = _by_variable(grid, sets[0], given if interaction is True else interaction)
    by = _others(grid, sets[0])
    for variable, chosen in reversed(methods.items()):
        name = f"{variable}_{chosen if isinstance(chosen, str) else 'custom'}"
        others = _others(functions.grid, [variable])
        if isinstance(chosen, str):
            method = partial(_family, choose("interaction", chosen, list(FAMILIES)))
        else:
            method = partial(_written, labelled(chosen), "level")
        functions = _contrast(functions, method, [others], name=name)[0]
    functions = replace(
        functions, title="Interaction contrasts", grid=replace(functions.grid, by=by)
    )
    return functions, np.zeros(len(functions.grid))


def _others(grid: TermGrid, variables: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in grid.labels if name not in variables)


def _simple_sets(grid: TermGrid, simple: Any) -> list[list[str]]:
    """List the sets of variables to compare, each within all the other variables."""
    if simple is None:
        return [grid.compared]
    if isinstance(simple, str) and simple == "each" and simple not in grid.labels:
        return [[name] for name in grid.labels]
    given = simple if isinstance(simple, list | tuple) else [simple]
    chosen = grid.find(given)
    return [[name for name in grid.labels if name in chosen]]


def _by_variable(grid: TermGrid, variables: Sequence[str], given: Any) -> dict[str, Any]:
    if given is None or not variables:
        raise ClipError('interaction= needs a family, as in "pairwise", and a variable to compare.')
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) and given else [given]
        return dict(zip(variables, itertools.cycle(listed)))
    found = {name: family for key, family in given.items() for name in grid.find([key])}
    if absent := [name for name in variables if name not in found]:
        raise ClipError(f"interaction= has no entry for {listing(absent)}. Give each a family.")
    return {name: found[name] for name in variables}


def _family(name: str, names: _Names) -> Iterator[_Contrast]:
    operands = names.operands()
    for template, weights in FAMILIES[name](len(names.plain)):
        label, printed = (
            template.format(*(spelled[k] for k in list(weights)[:2])) for spelled in operands
        )
        yield _Contrast(label.replace(MINUS, " - "), printed, weights)


def _read(items: Sequence[tuple[str, Any]], noun: str, names: _Names) -> list[Written]:
    printed = [name.replace(MINUS, " - ") for name in names.printed]
    spellings = [names.plain, printed, [name.replace(MINUS, " / ") for name in names.printed]]
    return [read_contrast(label, item, spellings, noun) for label, item in items]


def _written(items: Sequence[tuple[str, Any]], noun: str, names: _Names) -> Iterator[_Contrast]:
    labels, of_coefficients = set(), noun == "coefficient"
    operands = names.plain if of_coefficients else names.operands()[1]
    for written in _read(items, noun, names):
        printed = written.label or written.spell(operands, plus_first=not of_coefficients)
        if (label := printed.replace(MINUS, " - ")) in labels:
            raise ClipError(f"The contrast {label} is given twice. Name each, in a dict.")
        labels.add(label)
        yield _Contrast(label, printed, written.weights, written.value)


def _names_coefficients(
    functions: LinearFunctions, items: Sequence[tuple[str, Any]], notes: Notes
) -> bool:
    """Tell whether contrasts name only the fit's coefficients, and if so say that they do."""

    def can_read(names: _Names) -> bool:
        try:
            return bool(_read(items, "term", names))
        except ClipError:
            return False

    coefficients, grid = coefficient_names(functions.weights), functions.grid
    named = all(has_names(item) for _, item in items)
    if not (named and can_read(_Names(coefficients, coefficients, False))):
        return False
    message = (
        f"These are contrasts of the fit's coefficients, not of the {_NOUNS[functions.kind]}s."
    )
    if can_read(_names(grid, grid.compared, prefix_numbers=True)):
        notes.warn(f"{message} Those have the same names: for them, give a list of weights.")
    else:
        notes.add(message)
    return True


def _names(grid: TermGrid, compared: Sequence[str], *, prefix_numbers: bool) -> _Names:
    printed = grid.printed_names(compared, prefix_numbers=prefix_numbers)
    are_contrasts = any(name in grid.printed for name in compared)
    return _Names(grid.own_names(compared), printed, are_contrasts)


def _contrast(
    functions: LinearFunctions, method: _Method, each_by: Sequence[tuple[str, ...]], name: str = ""
) -> tuple[LinearFunctions, Array]:
    """Apply `method` in every by-group, for each choice of by-variables in turn."""
    grid, made, terms, keys = functions.grid, list[_Contrast](), [], []
    for by in each_by:
        names = _names(grid, _others(grid, by), prefix_numbers=not name)
        for key, members in grid.groups(by).items():
            in_group = replace(
                names,
                plain=[names.plain[k] for k in members],
                printed=[names.printed[k] for k in members],
            )
            for each in itertools.islice(method(in_group), _MOST_CONTRASTS + 1 - len(made)):
                made.append(each)
                terms.append([members[place] for place in each.weights])
                keys.append(dict(zip(by, key, strict=True)))
    if not 0 < len(made) <= _MOST_CONTRASTS:
        raise ClipError(
            f"There are {'over' if made else 'no'} {f'{_MOST_CONTRASTS:,} ' * bool(made)}contrasts "
            "to test. Name a factor, or choose the values of a number or some levels with at=."
        )
    weights = [np.array(list(each.weights.values())) for each in made]
    entries = np.concatenate(weights), np.concatenate(terms), np.cumsum([0, *map(len, terms)])
    matrix = sparse.csr_array(entries, (len(made), len(grid)))
    matrix.eliminate_zeros()
    by = tuple(variable for variable in grid.labels if any(variable in each for each in each_by))
    if not name and functions.kind != "coefficients":
        numbered = (f"contrast{number or ''}" for number in itertools.count())
        name = next(candidate for candidate in numbered if candidate not in by)
    labels = {name or UNNAMED: [each.label for each in made]}
    labels |= {variable: [key.get(variable, ANY) for key in keys] for variable in by}
    new_grid = TermGrid(
        labels=labels,
        levels={variable: list(dict.fromkeys(texts)) for variable, texts in labels.items()},
        by=by,
        aliases=grid.aliases,
        parents={variable: grid.parents[variable] for variable in by if variable in grid.parents},
        printed={name: {each.label: each.printed for each in made}}
        | {variable: spelled for variable, spelled in grid.printed.items() if variable in by},
    )
    sum_to_zero = all(abs(row.sum()) < 1e-6 * np.abs(row).max() for row in weights)
    holds = "differences" if sum_to_zero and functions.scale.holds != "other" else "other"
    are_pairs = all(sorted(row) == [-1, 1] for row in weights) and functions.kind != "coefficients"
    combined = replace(
        functions.combined(matrix, new_grid),
        kind="contrasts",
        title="Differences" if are_pairs else "Contrasts",
        scale=replace(functions.scale, holds=holds),  # type: ignore[arg-type]
    )
    return combined, np.array([each.value for each in made])
