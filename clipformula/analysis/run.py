"""Run a study's tests, and keep what later questions about it need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..design.model_frame import Model
from ..design.outcomes import Grid
from ..design.study import Study
from ..errors import Notes
from ..inference.flips import Flips
from ..progress import Advance, portion, progress_bar
from .batch import Batch
from .diagnostics import check_batches, check_design, check_fitted, check_skewness, check_width
from .fitting import fit_hypotheses
from .hypotheses import Hypothesis, coefficient_hypotheses, read_nulls, select_coefficients
from .options import Options
from .reading import Reader
from .testing import Tests, run_tests


@dataclass(frozen=True)
class Analysis:
    """The reduced data and the flips; none of it refers to the caller's own arrays.

    `models` pairs each model with its outcomes. `groups` counts the levels of every grouping
    factor. `family` is that of a two-stage test's first stage, and None for clip.
    """

    formulas: tuple[str, ...]
    outcomes: list[str]
    grid: Grid
    models: list[tuple[Model, Array]]
    batches: list[Batch]
    flips: Flips
    options: Options
    groups: dict[str, int]
    flipped: tuple[str, ...]
    n_obs: int
    outcome_n_obs: Array
    weighted: bool
    family: str | None

    @property
    def all_models(self) -> list[Model]:
        return [model for model, _ in self.models]

    def test(
        self, hypotheses: Sequence[Hypothesis], notes: Notes, advance: Advance, joint: bool = False
    ) -> Tests:
        """Fit and flip. `joint` tests take all of a hypothesis's columns, and have no direction."""
        count, options = len(self.outcomes), self.options
        fitted = fit_hypotheses(
            hypotheses,
            self.batches,
            self.models,
            count,
            options.score,
            portion(advance, 0.5),
        )
        n_clusters = np.zeros(count, dtype=int)
        for batch in self.batches:
            n_clusters[batch.outcomes] = min(batch.clusters)
        check_fitted(fitted, self.outcomes, n_clusters, len(self.flipped) == 2, notes)
        alternative = "greater" if joint else options.alternative
        tests = run_tests(fitted, self.flips, alternative, portion(advance, 0.5), joint)
        if joint:
            check_width(fitted, self.groups[self.flipped[0]], notes)
        else:
            check_skewness(tests, notes)
        return tests


def choose_nulls(
    study: Study, test: Any, null: Any, notes: Notes, outcomes: Sequence[str] = ()
) -> dict[str, Array]:
    """Give each tested coefficient its null values, and check that the design suits them."""
    models = {id(design.model): design.model for design in study.designs}
    tested = select_coefficients(test, list(models.values()))
    check_design(study, tested, notes)
    return read_nulls(null, tested, outcomes or study.outcomes)


def analyse(
    study: Study,
    nulls: dict[str, Array],
    flips: Flips,
    options: Options,
    notes: Notes,
    v: Any = None,
) -> tuple[Analysis, Tests]:
    """Reduce the outcomes and test the coefficients."""
    by_model: dict[int, list[Array]] = {}
    for design in study.designs:
        by_model.setdefault(id(design.model), []).append(design.outcomes)
    models = list({id(design.model): design.model for design in study.designs}.values())
    with progress_bar(options.progress, "clip") as advance:
        reader = Reader(study, options, v, notes)
        batches = reader.read(portion(advance, 0.3))
        check_batches(batches, study, options.alternative, len(flips), notes)
        analysis = Analysis(
            formulas=study.formulas,
            outcomes=study.outcomes,
            grid=study.grid,
            models=[(model, np.concatenate(by_model[id(model)])) for model in models],
            batches=batches,
            flips=flips,
            options=options,
            groups={name: len(factor.levels) for name, factor in study.groups.items()},
            flipped=study.flipped,
            n_obs=study.n_obs,
            outcome_n_obs=reader.n_obs if study.first_stage is None else study.first_stage[1],
            weighted=study.weights is not None,
            family=None if study.first_stage is None else study.first_stage[0],
        )
        tests = analysis.test(coefficient_hypotheses(nulls), notes, portion(advance, 0.7))
    return analysis, tests
