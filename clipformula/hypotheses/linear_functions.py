"""What every result is about: linear functions of the coefficients, with labels and a scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from ..design.matrix import INTERCEPT
from ..design.model_frame import ModelTerms
from ..design.rank import orthonormalise
from ..errors import ClipError, listing, unknown_names
from ..tools.arrays import Array
from ..tools.caching import cached_property
from .comparisons import model_matrix
from .hypothesis import Hypothesis, Statement
from .names import find_name
from .restriction import estimable_part
from .scale import Scale
from .term_grid import TermGrid

Kind = Literal["coefficients", "means", "slopes", "contrasts"]


@dataclass(frozen=True)
class Weights:
    """In one model: `rows` (terms, all its columns), and `offsets` and `present` (terms,)."""

    rows: Array
    offsets: Array
    present: Array

    def combined(self, matrix: sparse.csr_array) -> Weights:
        both = np.column_stack([self.rows, self.offsets])
        total, size = matrix @ both, abs(matrix) @ np.abs(both)
        total[np.abs(total) <= 1e-12 * size] = 0
        return Weights(total[:, :-1], total[:, -1], abs(matrix) @ ~self.present == 0)


@dataclass(frozen=True)
class LinearFunctions:
    """A result's terms, in each model. `outcomes` lists each model's own, and `title` says what
    the terms are.
    """

    kind: Kind
    title: str
    grid: TermGrid
    weights: Mapping[ModelTerms, Weights]
    outcomes: Mapping[ModelTerms, Array]
    scale: Scale

    @classmethod
    def of_coefficients(
        cls, names: Sequence[str], outcomes: Mapping[ModelTerms, Array], scale: Scale
    ) -> LinearFunctions:
        weights = {}
        for model in outcomes:
            rows = np.array(names, dtype=object)[:, None] == np.array(
                model.layout.names, dtype=object
            )
            present = rows[:, model.kept].any(axis=1)
            rows = rows.astype(float)
            # As in R, a coefficient takes over what the dropped columns share with its own.
            rows[:, np.setdiff1d(np.arange(rows.shape[1]), model.kept)] -= rows @ model.aliases
            weights[model] = Weights(rows, np.zeros(len(names)), present)
        grid, scale = TermGrid.of_names(names), replace(scale, holds="other", response=False)
        return cls("coefficients", "Fixed effects", grid, weights, outcomes, scale)

    @cached_property
    def names(self) -> list[str]:
        return self.grid.names()

    @property
    def printed_names(self) -> list[str]:
        return self.grid.names("/" if self.scale.ratios else "-")

    def index(self, term: str | None) -> int:
        """Find a term; it may go unnamed if there is only one besides the intercept."""
        if term is None:
            candidates = [name for name in self.names if name != INTERCEPT] or self.names
            if len(candidates) > 1:
                raise ClipError(f"Name the term: one of {listing(self.names)}.")
            term = candidates[0]
        for names in (self.names, self.printed_names):
            if (name := find_name(str(term), names)) is not None:
                return names.index(name)
        kind = "tested coefficient" if self.kind == "coefficients" else "term"
        raise unknown_names(kind, [str(term)], self.names)

    @property
    def caption(self) -> str:
        return self.title if self.kind == "coefficients" else self.scale.describe(self.title)

    @property
    def family(self) -> Literal["term"] | None:
        """The tests adjusted together: a coefficient's across outcomes, and of other terms all."""
        return "term" if self.kind == "coefficients" else None

    @cached_property
    def offsets(self) -> Array:
        """What each term adds to its function of the coefficients: (terms, outcomes)."""
        return self._by_outcome({m: np.nan_to_num(w.offsets) for m, w in self.weights.items()})

    @cached_property
    def is_fixed(self) -> Array:
        """Marks (terms, outcomes) that no coefficient enters, as an interaction that is absent."""
        return (
            self._by_outcome({m: w.present & ~w.rows.any(axis=1) for m, w in self.weights.items()})
            > 0
        )

    def _by_outcome(self, by_model: Mapping[ModelTerms, Array]) -> Array:
        values = np.zeros((len(self.grid), self.n_outcomes))
        for model, by_term in by_model.items():
            values[:, self.outcomes[model]] = by_term[:, None]
        return values

    @property
    def n_outcomes(self) -> int:
        return sum(map(len, self.scale.outcomes.values()))

    def combined(self, matrix: sparse.csr_array, grid: TermGrid) -> LinearFunctions:
        """Make new terms, each the sum of these times its row of `matrix`."""
        weights = {model: part.combined(matrix) for model, part in self.weights.items()}
        return replace(self, grid=grid, weights=weights)

    def estimable_rows(self, model: ModelTerms) -> Array:
        """Give the terms' rows (terms, coefficients), with NaN where the model has no estimate."""
        weights = self.weights[model]
        usable = weights.present & np.isfinite(weights.rows).all(axis=1) & weights.rows.any(axis=1)
        for term in np.flatnonzero(usable) if model.aliases.size else ():
            usable[term] = len(estimable_part(weights.rows[[term]], model.aliases))
        return np.where(usable[:, None], weights.rows[:, model.kept], np.nan)

    def hypotheses(self, nulls: Array) -> list[Hypothesis]:
        """State that each term equals its row of `nulls` (terms, outcomes)."""
        rows = {model: self.estimable_rows(model) for model in self.weights}
        return [
            Hypothesis(
                name,
                {
                    model: Statement(of_model[term, None], null[None])
                    for model, of_model in rows.items()
                    if self.weights[model].present[term]
                },
                null,
                self.is_fixed[term],
            )
            for term, (name, null) in enumerate(zip(self.names, nulls - self.offsets, strict=True))
        ]

    def joint(self, name: str, terms: Sequence[int], nulls: Array) -> Hypothesis | None:
        """State that the estimable `terms` equal their `nulls`; None if those contradict."""
        statements = {}
        for model in self.weights:
            rows = self.estimable_rows(model)[terms]
            usable = ~np.isnan(rows[:, 0])
            rows, values = rows[usable], (nulls - self.offsets)[terms][usable]
            if not usable.any():
                statements[model] = Statement(np.full((1, len(model.kept)), np.nan), nulls[:1])
                continue
            # Rank is judged in units of the design, where rounding in a row stays small.
            basis = orthonormalise(np.linalg.solve(np.linalg.qr(model_matrix(model))[1].T, rows.T))
            of_model = values[:, self.outcomes[model]]
            if (
                np.abs(basis.aliases.T @ of_model)
                > 1e-8 * np.abs(basis.aliases.T) @ np.abs(of_model)
            ).any():
                return None
            statements[model] = Statement(rows[basis.kept], values[basis.kept])
        return Hypothesis.joint(name, statements, self.n_outcomes)
