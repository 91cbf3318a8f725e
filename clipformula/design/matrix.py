"""Build R's model matrix from expanded terms and evaluated variables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import ClipError
from ..expressions.labels import make_unique
from ..expressions.values import Factor, Numeric, Value, as_numeric
from ..formula.terms import Terms
from ..tools.arrays import Array
from ..tools.limits import MAX_ARRAY_ENTRIES, MAX_COLUMNS
from .codings import Coding, Contrasts

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Part:
    """A variable within a term. `coding` (levels, columns) is None for a numeric one."""

    label: str
    coding: Array | None


@dataclass(frozen=True)
class Layout:
    """The columns of a model matrix, apart from any rows.

    `terms` lists each term's parts; the intercept is the term with none. `owners` gives, for
    each column in `names`, the index of its term.
    """

    names: tuple[str, ...]
    terms: tuple[tuple[Part, ...], ...]
    owners: tuple[int, ...]
    codings: dict[str, Coding]

    @property
    def term_names(self) -> list[str]:
        return [":".join(part.label for part in term) or INTERCEPT for term in self.terms]

    def labels_in(self, column: int) -> list[str]:
        return [part.label for part in self.terms[self.owners[column]]]

    def by_column(self, variables: Mapping[str, Value]) -> list[Layout]:
        """Split into layouts of one column each."""
        terms = []
        for term in self.terms:
            choices = []
            for part in term:
                coding = part.coding
                if coding is None:
                    coding = np.eye(as_numeric(variables[part.label]).matrix.shape[1])
                choices.append([Part(part.label, column[:, None]) for column in coding.T])
            terms += [parts[::-1] for parts in itertools.product(*choices[::-1])]
        return [
            Layout((name,), (term,), (0,), self.codings)
            for name, term in zip(self.names, terms, strict=True)
        ]

    def build(
        self, variables: Mapping[str, Value], n_rows: int, as_ones: Container[str] = ()
    ) -> Array:
        """Fill the matrix, with ones in place of the columns of the variables `as_ones`.

        Numbers (rows, levels) given for a factor weigh its levels.
        """
        blocks = [np.empty((n_rows, 0))]
        for term in self.terms:
            block = np.ones((n_rows, 1))
            for part in term:
                value = variables[part.label]
                if isinstance(value, Factor):
                    columns = np.asarray(part.coding)[value.codes]
                else:
                    columns = value.matrix if part.coding is None else value.matrix @ part.coding
                if part.label in as_ones:
                    columns = np.ones_like(columns)
                with np.errstate(over="ignore", invalid="ignore"):
                    block = (columns[:, :, None] * block[:, None, :]).reshape(n_rows, -1)
            blocks.append(block)
        return np.hstack(blocks)


def lay_out(
    terms: Terms, variables: Mapping[str, Value], contrasts: Contrasts, n_rows: int
) -> Layout:
    """Choose contrasts or indicators for each factor in each term, by R's rule."""
    coded = _uses_contrasts(terms, variables)
    _check_width(terms, variables, coded, n_rows)
    codings = {
        label: contrasts.coding(label, value)
        for label, value in variables.items()
        if isinstance(value, Factor) and any(label in term for term in terms.terms)
    }
    laid: list[tuple[Part, ...]] = [()] if terms.intercept else []
    names, owners = [INTERCEPT] * len(laid), [0] * len(laid)
    for term in terms.terms:
        parts: list[Part] = []
        term_names = [""]
        for label in term:
            value = variables[label]
            if isinstance(value, Numeric):
                matrix, suffixes = None, _numeric_suffixes(value)
            elif coded[term, label]:
                matrix, suffixes = codings[label].matrix, codings[label].suffixes
            else:
                matrix, suffixes = np.eye(len(value.levels)), value.levels
            joint = ":" if parts else ""
            term_names = [f"{name}{joint}{label}{end}" for end in suffixes for name in term_names]
            parts.append(Part(label, matrix))
        names += term_names
        owners += [len(laid)] * len(term_names)
        laid.append(tuple(parts))
    return Layout(tuple(make_unique(names)), tuple(laid), tuple(owners), codings)


def _numeric_suffixes(value: Numeric) -> tuple[str, ...]:
    width = value.matrix.shape[1]
    if width == 1:
        return ("",)
    return value.columns if any(value.columns) else tuple(str(i + 1) for i in range(width))


def _uses_contrasts(
    terms: Terms, variables: Mapping[str, Value]
) -> dict[tuple[tuple[str, ...], str], bool]:
    """A factor gets contrasts if the term without it is contained in an earlier term."""
    coded = {}
    earlier: list[set[str]] = [set()]
    constant_missing = not terms.intercept
    for term in terms.terms:
        for label in term:
            if isinstance(variables[label], Factor):
                rest = set(term) - {label}
                # Without an intercept, the first factor stands in for it.
                coded[term, label] = not constant_missing and any(rest <= seen for seen in earlier)
                constant_missing = False
        earlier.append(set(term))
    return coded


def _check_width(
    terms: Terms,
    variables: Mapping[str, Value],
    coded: Mapping[tuple[tuple[str, ...], str], bool],
    n_rows: int,
) -> None:
    def width(term: tuple[str, ...], label: str) -> int:
        value = variables[label]
        if isinstance(value, Numeric):
            return value.matrix.shape[1]
        if len(value.levels) < 2:
            raise ClipError(
                f"The factor {label} has only the level '{value.levels[0]}' in the rows used. "
                "Remove it from the formula."
            )
        return len(value.levels) - coded[term, label]

    widths = {term: math.prod(width(term, label) for label in term) for term in terms.terms}
    total = sum(widths.values()) + terms.intercept
    if total > MAX_COLUMNS or total * n_rows > MAX_ARRAY_ENTRIES:
        widest = max(widths, key=widths.__getitem__, default=(INTERCEPT,))
        raise ClipError(
            f"The formula expands to {total:,} columns for {n_rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_ARRAY_ENTRIES:,} entries. The widest term is "
            f"{':'.join(widest)}: check that it is not an id, or numbers held as text."
        )
