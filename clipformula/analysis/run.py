"""Run a study's tests, and keep what later questions about it need."""

import re
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data.frame import Frame
from ..data.outcomes import Outcomes
from ..data.sources import ArraySource
from ..design.matrix import INTERCEPT
from ..design.model_frame import ModelTerms
from ..errors import Caution, Notes
from ..fitting.reading import Reader
from ..fitting.records import WorkingFits
from ..fitting.two_stage import fit_first_stage
from ..hypotheses.coefficients import select_coefficients
from ..hypotheses.linear_functions import LinearFunctions
from ..hypotheses.nulls import read_nulls
from ..hypotheses.scale import Scale
from ..tools.arrays import Array
from ..tools.caching import cached_property
from ..tools.progress import Advance, portion, progress_bar
from ..tools.threads import blas_on_one_thread
from .checks.design import check_batches, check_design
from .checks.model_errors import check_model_errors
from .checks.results import check_first_stage
from .given_flips import resolve_flips
from .overview import Overview
from .p_values import TestTable
from .request import Request
from .skewed_outcomes import DataRows
from .tester import Tester

_OPENING = 20  # characters, which tell one kind of note from another


@dataclass(frozen=True)
class Findings:
    """All that a result holds: its `functions` of the coefficients, and the `table` of their tests.

    Of its `notes`, the `lasting` ones hold for the results that are made from it too. Values are
    (terms, outcomes), on the functions' scale. The `request` has the settings, for update().
    """

    overview: Overview
    tester: Tester
    fits: WorkingFits
    functions: LinearFunctions
    table: TestTable
    notes: tuple[str, ...]
    lasting: tuple[str, ...]
    request: Request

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

    @cached_property
    def _levels(self) -> dict[ModelTerms, dict[int, int]]:
        """For each model, the column of its `data_rows` that each level of long data has."""
        count, found = len(self.overview.outcomes) // len(self.overview.rows.responses), {}
        for model, outcomes in self.tester.outcomes_by_model.items():
            found[model] = {
                k: at for at, k in enumerate(dict.fromkeys((outcomes % count).tolist()))
            }
        return found

    def place(self, model: ModelTerms, outcome: int) -> tuple[int, Array]:
        """Give an outcome's response and its rows in the user's data, which long data share out."""
        count = len(self.overview.outcomes) // len(self.overview.rows.responses)
        response, level = divmod(outcome, count)
        return response, model.data_rows[:, self._levels[model][level]]

    def notes_on(self, terms: Collection[str]) -> list[str]:
        """Leave out the notes that name only other terms."""

        def names(note: str, some: Iterable[str]) -> bool:
            return any(re.search(rf"(?<![\w:]){re.escape(k)}(?!\w|:\w)", note) for k in some)

        return [
            note
            for note in self.notes
            if note in self.lasting
            or names(note, terms)
            or re.search(r"and \d+ more", note)
            or not names(note, self.table.names)
        ]

    def notes_beside(self, own: Collection[str]) -> list[str]:
        """To the notes on joint tests, add any other kind of caution about their columns."""
        kinds = {note[:_OPENING] for note in own}
        columns = self.notes_on([name for name in self.table.names if name != INTERCEPT])
        return [
            *own,
            *(note for note in self.lasting if note not in own),
            *(
                k
                for k in columns
                if k not in self.lasting and isinstance(k, Caution) and k[:_OPENING] not in kinds
            ),
        ]

    def in_display_units(self) -> Self:
        """Have volts and teslas come out as the microvolts and femtoteslas that readers expect."""
        if not self.overview.units:
            return self
        scale = replace(self.functions.scale, factors=self.overview.grid.unit_factors)
        return replace(self, functions=replace(self.functions, scale=scale))

    def progress(self, label: str) -> AbstractContextManager[Advance]:
        return progress_bar(self.tester.options.progress, label)


def run(request: Request, notes: Notes) -> Findings:
    """Read the outcomes, and test the coefficients that were asked for."""
    (options, working), settings = request.options(), request.settings()
    request = request.with_frame(notes)
    study, family = request.study(notes), request.response_family
    tested = select_coefficients(request.test, list(study.outcomes_by_model))
    check_design(study, tested, notes, family if request.two_stage else None)
    nulls = read_nulls(request.null, tested, study.outcomes)
    if request.two_stage:
        with notes.explaining(), progress_bar(options.progress, "first stage") as advance:
            study = fit_first_stage(study, family, notes, advance)
    flips = resolve_flips(study, request.flips, options.n_flips, options.seed)
    with blas_on_one_thread(), progress_bar(options.progress, "clip") as advance:
        reader = Reader(study, working, notes)
        batches = reader.read(portion(advance, 0.3))
        check_batches(batches, study, options.alternative, len(flips), notes)
        tester = Tester(
            study.outcomes, study.outcomes_by_model, batches, flips, options, DataRows.of(study)
        )
        scale = Scale.of(family, study.record.transformations, len(study.outcomes))
        functions = LinearFunctions.of_coefficients(tested, tester.outcomes_by_model, scale)
        hypotheses = functions.hypotheses(np.array(list(nulls.values())))
        of_design = list(notes.messages)
        table, fits = tester.test(hypotheses, notes, portion(advance, 0.7))
    check_model_errors(study, table, fits, notes)
    of_tests = notes.messages.keys() - of_design  # which other questions say of their own terms
    if study.first_stage is not None:
        check_first_stage(study.first_stage, table, notes)
    overview = Overview(
        formulas=study.formulas,
        grid=study.grid,
        groups={name: len(factor.levels) for name, factor in study.groups.items()},
        flipped=study.flipped,
        n_obs=study.n_obs,
        outcome_n_obs=reader.n_obs if study.first_stage is None else study.first_stage.n_obs,
        options=working,
        rows=study.record,
        first_stage=None if study.first_stage is None else study.first_stage.family,
        held_fixed=study.held_fixed,
    )
    said = tuple(notes.messages)
    lasting = tuple(note for note in said if note not in of_tests)
    if (observed := study.record.observed) is not None:
        assert isinstance(request.data, Frame)
        array = request.outcomes and Outcomes(ArraySource(observed), study.grid)
        settings = replace(settings, data=request.data.columns_read(), outcomes=array)
    return Findings(overview, tester, fits, functions, table, said, lasting, settings)
