"""What was asked, once a pasted call or a fitted model has added its own arguments."""

from dataclasses import dataclass, replace
from typing import Any, Self

from .. import argument_types as types
from ..data.containers import open_outcomes
from ..data.frame import Frame
from ..data.row_order import check_row_order
from ..design.study import Study, build_study
from ..errors import Notes
from ..fitting.options import FlipOptions, WorkingOptions, flip_options, working_options
from ..fitting.two_stage import two_stage_family
from ..formula.pasted import Habits, PastedCall, read_call
from ..glm.families import ResponseFamily, read_family
from ..r_bridge.models import RModel, is_fitted_model, read_model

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
    outcomes: types.OutcomeData | None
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
        if pasted := read_call(self.formula, notes):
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
        by_row = {name: getattr(self, name) for name in ("cluster", "weights", "subset", "offset")}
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
        check_row_order(notes, data=self.data, outcomes=self.outcomes, V=self.V, **by_row)
        if self.pasted is not None:
            self.pasted.check_missing(study.n_obs, study.record.n_chosen)
        if self.model is not None:
            self.model.check_same_design(study)
        return study

    def _is_given(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(Request, name)
        return not (value is default or (isinstance(value, str) and value == default))
