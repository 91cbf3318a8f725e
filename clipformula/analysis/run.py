"""Run a study's tests, and keep what later questions about it need."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from ..argument_types import Covariance, GivenFlips, Names
from ..arrays import Array
from ..design.study import Study
from ..errors import Notes
from ..families import ResponseFamily
from ..fitting.reading import Reader
from ..fitting.records import WorkingFits
from ..hypotheses.coefficients import select_coefficients
from ..hypotheses.linear_functions import LinearFunctions
from ..hypotheses.scale import Scale
from ..options import FlipOptions, WorkingOptions
from ..progress import Advance, portion, progress_bar
from ..threads import blas_on_one_thread, cached_property
from .design_checks import check_batches, check_design
from .given_flips import resolve_flips
from .overview import Overview
from .test_checks import check_first_stage
from .test_table import TestTable
from .tester import Tester


@dataclass(frozen=True)
class Findings:
    """All that a result holds: its `functions` of the coefficients, and the `table` of their tests.

    Of its `notes`, the `lasting` ones hold for the results that are made from it too. Values are
    (terms, outcomes), on the functions' scale.
    """

    overview: Overview
    tester: Tester
    fits: WorkingFits
    functions: LinearFunctions
    table: TestTable
    notes: tuple[str, ...]
    lasting: tuple[str, ...]

    @cached_property
    def linear_estimate(self) -> Array:
        """The estimates on the scale on which they are tested."""
        estimate = np.array([each.estimate for each in self.table.hypotheses])
        return np.where(self.functions.is_fixed, 0, estimate) + self.functions.offsets

    @property
    def linear_nulls(self) -> Array:
        return np.array([each.nulls for each in self.table.hypotheses]) + self.functions.offsets

    @cached_property
    def _reported(self) -> tuple[Array, Array]:
        errors = np.array([each.std_error for each in self.table.hypotheses])
        errors[self.functions.is_fixed] = 0
        return self.functions.scale.estimates(self.linear_estimate, errors)

    @property
    def estimate(self) -> Array:
        return self._reported[0]

    @property
    def std_error(self) -> Array:
        return self._reported[1]

    @property
    def nulls(self) -> Array:
        return self.functions.scale.estimates(self.linear_nulls, self.linear_nulls)[0]

    def progress(self, label: str) -> AbstractContextManager[Advance]:
        return progress_bar(self.tester.options.progress, label)


def choose_tested(
    study: Study, test: Names | None, notes: Notes, two_stage: ResponseFamily | None = None
) -> list[str]:
    """Name the coefficients to test, and check that the design suits them."""
    tested = select_coefficients(test, [model for model, _ in study.outcomes_by_model])
    check_design(study, tested, notes, two_stage)
    return tested


def run_study(
    study: Study,
    nulls: dict[str, Array],
    notes: Notes,
    *,
    options: FlipOptions,
    working: WorkingOptions,
    given_flips: GivenFlips | None,
    v: Covariance | None = None,
) -> Findings:
    """Read the outcomes, and test the coefficients that have `nulls`."""
    family = working.family if study.first_stage is None else study.first_stage.family
    flips = resolve_flips(study, given_flips, options.n_flips, options.seed)
    with blas_on_one_thread(), progress_bar(options.progress, "clip") as advance:
        reader = Reader(study, working, v, notes)
        batches = reader.read(portion(advance, 0.3))
        check_batches(batches, study, options.alternative, len(flips), notes)
        tester = Tester(study.outcomes, study.outcomes_by_model, batches, flips, options)
        scale = Scale.of(family, study.record.transformations, len(study.outcomes))
        functions = LinearFunctions.of_coefficients(
            list(nulls), dict(study.outcomes_by_model), scale
        )
        hypotheses = functions.hypotheses(np.array(list(nulls.values())))
        table, fits = tester.test_signed(hypotheses, notes, portion(advance, 0.7))
    if study.first_stage is not None:
        check_first_stage(study.first_stage, table, notes)
    overview = Overview(
        formulas=study.formulas,
        grid=study.grid,
        groups={name: len(factor.levels) for name, factor in study.groups.items()},
        flipped=study.flipped,
        n_obs=study.n_obs,
        outcome_n_obs=reader.n_obs if study.first_stage is None else study.first_stage.n_obs,
        working=working,
        rows=study.record,
        first_stage=None if study.first_stage is None else study.first_stage.family,
    )
    said = tuple(notes.messages)
    return Findings(overview, tester, fits, functions, table, notes=said, lasting=said)
