"""Build the designs of a study, one formula at a time."""

from collections.abc import Mapping

import numpy as np

from ..data.outcomes import Outcomes
from ..data.sources import ArraySource, Source
from ..expressions.evaluate import Scope
from ..expressions.values import Factor, Numeric
from ..formula.formula import Formula
from ..tools.arrays import Array
from .arguments import check_weights
from .codings import Contrasts
from .long_data import Split, Splitter
from .model_frame import NO_WEIGHT, Design, complete_rows, specify
from .transformation import Transformation, read_transformations
from .variables import warn_if_undefined


class DesignBuilder:
    """Collects the designs and the outcomes' names, and marks the rows that are `used`."""

    def __init__(
        self,
        scope: Scope,
        *,
        contrasts: Contrasts,
        groups: Mapping[str, Factor],
        split: Split | None,
        share_designs: bool,
        chosen: Array,
        gaps: dict[str, Array],
    ) -> None:
        self.scope, self.contrasts, self.split = scope, contrasts, split
        self.gaps = gaps | {name: factor.missing for name, factor in groups.items()}
        self.distinguishing = [factor.codes for factor in groups.values()]
        if split is not None:
            self.gaps[":".join(split.columns)] = split.levels.missing
            self.distinguishing += [] if share_designs else [split.levels.codes]
        self.distinguishing += [] if scope.visible is None else [scope.visible]
        self.chosen = chosen
        self.weights: list[Array | None] = []  # by response
        self.transformations: dict[int, Transformation] = {}
        self.sources: list[Source] = []
        self.designs: list[Design] = []
        self.names: list[str] = []
        self.responses: list[str] = []
        self.factors: dict[str, None] = {}
        self.used = np.zeros(scope.n_rows, dtype=bool)

    def weights_by_response(self) -> Array | None:
        """Give (rows, responses), or one column where all have the same."""
        if all(each is self.weights[0] for each in self.weights):
            return None if self.weights[0] is None else self.weights[0][:, None]
        ones = np.ones(len(self.used))
        return np.column_stack([ones if each is None else each for each in self.weights])

    def add(
        self,
        formula: Formula,
        given: Outcomes | Numeric | None,
        weights: Array | None,
        several: bool,
    ) -> None:
        """Any outcomes that are `given` take the place of the formula's own."""
        scope = self.scope
        source: Source
        if isinstance(given, Outcomes):
            source, names = given.source, given.grid.names
        else:
            assert formula.response is not None
            response = scope.outcomes(formula.response, self.chosen) if given is None else given
            source, names = ArraySource(response.values), list(response.columns)
            if given is None:
                warn_if_undefined(formula.response, response, scope, self.chosen)
        self.sources.append(source)
        empty = source.empty_rows()
        observed = not empty.all()
        if several and not observed:
            empty = ~empty  # a wholly missing outcome must not stop the other formulas
        label = names[0] if len(names) == 1 else "every outcome"
        gaps = {} if weights is None else {NO_WEIGHT: np.isnan(weights) | (weights == 0)}
        gaps = self.gaps | gaps | {label: empty}
        values, rows = complete_rows(formula, scope, gaps, self.chosen, label)
        if weights is not None:
            check_weights(weights, rows)
        self.weights += [weights] * len(names)
        model, variables, matrices = specify(formula, values, rows, scope, self.contrasts)
        first, split = len(self.names), self.split
        self.responses += names
        self.names += names if split is None else split.names(names, several or len(names) > 1)
        if given is None and formula.response is not None:
            scopes = [scope] if split is None else split.scopes(scope)
            found = read_transformations(formula.response, len(names), scopes)
            self.transformations |= {first + place: made for place, made in found.items()}
        for layout in (model.layout, *(term.layout for term in model.random)):
            self.factors |= dict.fromkeys(layout.codings)
        if not observed:
            return
        self.used[rows] = True
        design = Design(
            model=model,
            rows=rows,
            variables=variables,
            matrices=matrices,
            outcomes=first + np.arange(len(names)),
            source=source,
            source_rows=rows,
            weights=None if weights is None else weights[rows],
        )
        if split is None:
            self.designs.append(design)
        else:
            splitter = Splitter(design, formula, response, split=split, scope=scope)
            self.designs += splitter.designs(
                [*self.distinguishing, *([] if weights is None else [weights])]
            )
