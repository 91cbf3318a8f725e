"""What was asked, once a pasted call or a fitted model has added its own arguments."""

import copy
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from .. import argument_types as types
from ..data.containers import open_outcomes
from ..data.frame import Frame
from ..data.row_order import check_row_order
from ..design.arguments import formula_texts, open_frame
from ..design.study import Study, build_study
from ..errors import ClipError, Notes
from ..expressions.functions import FUNCTIONS
from ..expressions.values import Factor
from ..fitting.options import FlipOptions, WorkingOptions, flip_options, working_options
from ..fitting.two_stage import two_stage_family
from ..formula.pasted import Habits, PastedCall, read_call
from ..formula.update import updated_formula
from ..glm.families import ResponseFamily, read_family
from ..r_bridge.models import RModel, is_fitted_model, read_model
from ..r_habits import unknown_argument

_BY_ROW = ("cluster", "weights", "subset", "offset")
_LARGE = ("outcomes", "V")
_PASTED = ("weights", "contrasts", "subset", "offset", "family", "reml")


@dataclass(frozen=True)
class Request:
    """The arguments of `clip`, or with `two_stage` of `flip2sss`."""

    formula: Any
    data: types.Data | Frame | None
    cluster: types.Cluster | None
    test: types.Names | None
    null: types.Null
    alternative: str
    n_flips: int
    seed: types.Seed
    flips: types.GivenFlips | None
    score: str
    outcomes: Any
    outcomes_by: types.Names | None
    progress: types.Progress
    weights: types.PerRow | None = None
    contrasts: types.Codings | None = None
    subset: types.PerRow | None = None
    offset: types.PerRow | None = None
    family: str = "gaussian"
    reml: bool = True
    working: str = "auto"
    V: types.Covariance | None = None
    engine: str = "native"
    two_stage: bool = False
    pasted: PastedCall | None = None
    model: RModel | None = None

    def completed(self, notes: Notes) -> Self:
        if isinstance(self.test, Iterator):  # it could be read only once
            return replace(self, test=list(self.test)).completed(notes)
        if pasted := read_call(self.formula, notes, self._is_factor):
            pasted.check_free(list(filter(self._is_given, _PASTED)))
            return replace(self, formula=pasted.formula, pasted=pasted, **pasted.arguments)
        if not is_fitted_model(self.formula):
            return self
        model = read_model(self.formula, self.data, self.weights, self.contrasts)
        brought: dict[str, Any] = {
            "weights": model.weights,
            "contrasts": model.contrasts,
            "reml": self.reml and model.reml,
        }
        return replace(self, formula=model.formula, data=model.frame, model=model, **brought)

    def with_frame(self, notes: Notes) -> Self:
        """Open the data, and check that labelled inputs have its rows' order."""
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        check_row_order(notes, data=self.data, outcomes=self.outcomes, V=self.V, **by_row)
        array = open_outcomes(self.outcomes, notes)
        return replace(self, data=open_frame(self.data, array), outcomes=array)

    def settings(self) -> Self:
        """Copy all but the data and V, so that nothing that the caller changes later matters."""
        family = self.response_family.text if self.model else self.family
        copied = {
            name: _copied(getattr(self, name)) for name in self._arguments if name not in _LARGE
        }
        copied |= {"data": None, "outcomes": None, "model": None, "family": family}
        return replace(self, formula=copy.copy(self.formula), **copied)

    def updated(self, change: str | None, data: types.Data | None, options: dict[str, Any]) -> Self:
        """Change the formula as R's update() does, and any other arguments."""
        if unknown := [name for name in options if name not in self._arguments]:
            raise unknown_argument("update", unknown[0], self._arguments)
        request = replace(self, data=copy.deepcopy(self.data), **options)
        if data is not None or "outcomes" in options:  # new rows need not match the kept ones
            request = replace(request, data=data, outcomes=options.get("outcomes"))
        if request.data is None and request.outcomes is None:
            raise ClipError("This fit did not keep its data. Pass data=, and any outcomes=, again.")
        if change is None:
            return request
        if not isinstance(change, str):
            raise ClipError('update() takes a formula such as ". ~ . + z", and then the data.')
        frame = Frame({}) if request.data is None else open_frame(request.data, None)
        texts = [
            updated_formula(text, change, frame.positions, {*FUNCTIONS, *frame.functions})
            for text in formula_texts(self.formula)
        ]
        return replace(request, formula=texts)

    @property
    def _arguments(self) -> list[str]:
        internal = ["formula", "data", "two_stage", "pasted", "model"]
        internal += ["reml", "working", "V", "engine"] * self.two_stage
        return [field.name for field in fields(self) if field.name not in internal]

    def _is_factor(self, name: str) -> bool:
        frame = Frame({}) if self.data is None else open_frame(self.data, None)
        return name in frame.positions and isinstance(frame.column(name), Factor)

    @property
    def response_family(self) -> ResponseFamily:
        family = two_stage_family(self.family) if self.two_stage else read_family(self.family)
        return self.model.checked_family(family) if self.model else family

    def options(self) -> tuple[FlipOptions, WorkingOptions]:
        """Check what does not depend on the data. A second stage is linear, under independence."""
        family = self.response_family
        flipping = flip_options(
            self.alternative, self.score, self.n_flips, self.seed, self.progress
        )
        if self.two_stage:
            return flipping, WorkingOptions()
        asked, has_weights = (self.working, self.reml, self.engine), self.weights is not None
        return flipping, working_options(*asked, self.V, family, has_weights=has_weights)

    def study(self, notes: Notes) -> Study:
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        with notes.explaining():
            study = build_study(
                self.formula,
                self.data,
                notes,
                **by_row,
                contrasts=self.contrasts,
                array=open_outcomes(self.outcomes, notes),
                outcomes_by=self.outcomes_by,
                share_designs=self.V is None,
                binary=self.response_family.of_proportions,
                habits=self.pasted.habits if self.pasted else Habits(),
            )
        if self.pasted is not None:
            self.pasted.check_missing(study.n_obs, study.record.n_chosen)
        if self.model is not None:
            self.model.check_same_design(study)
        return study

    def _is_given(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(Request, name)
        return not (value is default or (isinstance(value, str) and value == default))


def _copied(argument: Any) -> Any:
    """Copy into a form that pickles, as a result must."""
    try:
        return pickle.loads(pickle.dumps(argument))
    except (pickle.PicklingError, TypeError, AttributeError):
        if isinstance(argument, Mapping):
            return {key: _copied(value) for key, value in argument.items()}
        return list(argument) if isinstance(argument, Iterable) else None
