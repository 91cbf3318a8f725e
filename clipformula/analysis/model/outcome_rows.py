"""One outcome's rows, from which it can be fitted again and other studies can be laid out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...data.outcomes import Grid
from ...data.sources import ArraySource
from ...design.clusters import is_nested, keep_rows
from ...design.model_frame import Design, Matrices, ModelTerms
from ...design.study import Study
from ...errors import ClipError
from ...expressions.values import Factor
from ...tools.arrays import Array, Groups, combine_codes, constant_within, renumber, value_by_code
from ...tools.limits import MAX_ARRAY_ENTRIES
from ..run import Findings

_NOT_KEPT = "Outcomes this large are not kept. Fit this one alone: update(None, d, outcomes=y)."


@dataclass(frozen=True)
class OutcomeRows:
    """`at` places the rows in the user's data. They are all that the model has, where an outcome
    that was not kept may lack some; `are_exact` says that it lacks none.
    """

    findings: Findings
    model: ModelTerms
    at: Array
    matrices: Matrices
    groups: dict[str, Factor]
    weights: Array | None
    kept_y: Array | None
    are_exact: bool

    @classmethod
    def of(cls, findings: Findings, model: ModelTerms, outcome: int) -> Self:
        record = findings.overview.rows
        response, at = findings.place(model, outcome)
        y = None if record.observed is None else record.observed[at, response]
        present = np.arange(len(at)) if y is None else np.flatnonzero(~np.isnan(y))
        at, weights = at[present], record.weights
        return cls(
            findings,
            model,
            at,
            model.matrices().with_columns(model.kept).take(present),
            {name: factor.take(at) for name, factor in record.groups.items()},
            None if weights is None else weights[at, response % weights.shape[1]],
            None if y is None else y[present],
            len(at) == findings.overview.outcome_n_obs[outcome],
        )

    @property
    def y(self) -> Array:
        if self.kept_y is None:
            raise ClipError(_NOT_KEPT)
        return self.kept_y

    @property
    def prior(self) -> Array:
        return np.ones(len(self.at)) if self.weights is None else self.weights

    def checked(self) -> Self:
        if not self.are_exact:
            raise ClipError(_NOT_KEPT)
        return self

    def study(self, y: Array) -> Study:
        """Give these rows the outcomes `y` (rows, outcomes). Coefficients keep their meaning."""
        overview, rows, outcomes = self.findings.overview, np.arange(len(y)), np.arange(y.shape[1])
        design = Design(
            self.model, rows, {}, self.matrices, outcomes, ArraySource(y), rows, self.weights
        )
        return Study(
            formulas=overview.formulas,
            grid=Grid.of_names(list(map(str, outcomes))),
            designs=[design],
            groups=self.groups,
            flipped=overview.flipped,
            all_clusters=self.groups[overview.flipped[0]],
            split_by=(),
            n_obs=len(y),
            record=overview.rows,
        )

    def with_levels(self, name: str, count: int) -> Self:
        """Repeat or thin the levels of one factor, and of those within it, to `count`.

        The levels are sorted by all that is constant within them and are taken at even steps,
        which keeps each group's share.
        """
        factor = keep_rows(self.groups[name], np.ones(len(self.at), dtype=bool))
        levels = Groups(factor.codes)
        if count * levels.sizes.mean() * self.matrices.x.shape[1] > MAX_ARRAY_ENTRIES / 10:
            raise ClipError(f"{count:,} levels of {name} are too many to simulate. Use fewer.")
        columns = [*self.matrices.x.T, *(g.codes for k, g in self.groups.items() if k != name)]
        traits = [
            renumber(value_by_code(column, factor.codes))
            for column in columns
            if constant_within(column, factor.codes)
        ]
        order = np.lexsort([levels.sizes, *sorted(traits, key=np.max)[::-1]])
        chosen = order[(2 * np.arange(count) + 1) * levels.count // (2 * count)]
        members = np.split(np.argsort(factor.codes, kind="stable"), np.cumsum(levels.sizes)[:-1])
        rows = np.concatenate([members[level] for level in chosen])
        copy, groups = np.repeat(np.arange(count), levels.sizes[chosen]), {}
        for key, group in self.groups.items():
            is_inside = is_nested(group, factor)
            codes = combine_codes(*[copy] * is_inside, group.codes[rows])
            groups[key] = Factor(codes, tuple(map(str, range(codes.max() + 1))))
        return replace(
            self,
            at=self.at[rows],
            matrices=self.matrices.take(rows),
            groups=groups,
            weights=None if self.weights is None else self.weights[rows],
            kept_y=None,
        )
