"""Build the designs of a study, one formula at a time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..formula.model import Formula
from .contrasts import Contrasts
from .evaluate import Scope
from .long_data import Split, split_designs
from .model_frame import Design, complete_rows, make_design, specify
from .outcomes import OutcomeArray
from .sources import ArraySource, Source
from .values import Factor
from .variables import warn_if_undefined


class DesignBuilder:
    """Collects the designs and the outcomes' names, and marks the rows that are `used`."""

    def __init__(
        self,
        scope: Scope,
        contrasts: Contrasts,
        groups: Mapping[str, Factor],
        weights: Array | None,
        split: Split | None,
        share_designs: bool,
    ) -> None:
        self.scope, self.contrasts, self.split = scope, contrasts, split
        self.gaps = {name: factor.missing for name, factor in groups.items()}
        self.distinguishing = [factor.codes for factor in groups.values()]
        if weights is not None:
            self.gaps["weights missing or 0"] = ~(weights > 0)
            self.distinguishing.append(weights)
        if split is not None:
            self.gaps[":".join(split.columns)] = split.levels.missing
            self.distinguishing += [] if share_designs else [split.levels.codes]
        self.designs: list[Design] = []
        self.names: list[str] = []
        self.responses: list[str] = []
        self.factors: dict[str, None] = {}
        self.used = np.zeros(scope.n_rows, dtype=bool)

    def add(self, formula: Formula, array: OutcomeArray | None, several: bool) -> None:
        scope = self.scope
        source: Source
        if array is not None:
            source, names = array.source, array.names
        else:
            assert formula.response is not None
            response = scope.outcomes(formula.response)
            source, names = ArraySource(response.values), list(response.columns)
            warn_if_undefined(formula.response, response, scope.frame, scope.notes)
        empty = source.empty_rows()
        observed = not empty.all()
        if several and not observed:
            empty = ~empty  # a wholly missing outcome must not stop the other formulas
        label = names[0] if len(names) == 1 else "every outcome"
        values, rows = complete_rows(formula, scope, self.gaps | {label: empty})
        model, variables = specify(formula, values, rows, scope, self.contrasts)
        first, split = len(self.names), self.split
        self.responses += names
        self.names += names if split is None else split.names(names, several or len(names) > 1)
        for layout in (model.layout, *(term.layout for term in model.random)):
            self.factors |= dict.fromkeys(layout.codings)
        if not observed:
            return
        self.used[rows] = True
        if split is None:
            outcomes = first + np.arange(len(names))
            self.designs.append(
                make_design(formula, model, variables, rows, source, rows, outcomes)
            )
        else:
            self.designs += split_designs(
                formula, model, variables, response, rows, split, scope, self.distinguishing, first
            )
