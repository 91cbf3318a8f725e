"""Run a study's tests, and keep what later questions about it need."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass

from ..argument_types import Covariance, GivenFlips, Names
from ..arrays import Array
from ..design.study import Study
from ..errors import Notes
from ..families import ResponseFamily
from ..fitting.reading import Reader
from ..fitting.records import WorkingFits
from ..hypotheses.coefficients import coefficient_hypotheses, select_coefficients
from ..hypotheses.marginal_means import Means
from ..options import FlipOptions, WorkingOptions
from ..progress import Advance, portion, progress_bar
from ..threads import blas_on_one_thread
from .design_checks import check_batches, check_design
from .given_flips import resolve_flips
from .overview import Overview
from .test_checks import check_first_stage
from .test_table import TestTable
from .tester import Tester


@dataclass(frozen=True)
class Findings:
    """All that a result holds.

    `nulls` has the coefficients' null values. Where `table` holds other hypotheses than those,
    `caption` says which, and `origin` is the coefficients' own findings. `means` is set where they
    are marginal means or slopes.
    """

    overview: Overview
    tester: Tester
    table: TestTable
    fits: WorkingFits
    nulls: dict[str, Array]
    notes: tuple[str, ...]
    caption: str = "Fixed effects"
    origin: Findings | None = None
    means: Means | None = None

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
    flips = resolve_flips(study, given_flips, options.n_flips, options.seed)
    with blas_on_one_thread(), progress_bar(options.progress, "clip") as advance:
        reader = Reader(study, working, v, notes)
        batches = reader.read(portion(advance, 0.3))
        check_batches(batches, study, options.alternative, len(flips), notes)
        tester = Tester(study.outcomes, study.outcomes_by_model, batches, flips, options)
        table, fits = tester.test_signed(
            coefficient_hypotheses(nulls), notes, portion(advance, 0.7)
        )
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
    return Findings(overview, tester, table, fits, nulls, tuple(notes.messages))
