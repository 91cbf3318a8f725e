"""The types of the public arguments. Optional libraries' objects are named by what they offer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Alternative: TypeAlias = Literal["two-sided", "two.sided", "greater", "less"]
ScoreName: TypeAlias = Literal["auto", "standardized", "sandwich", "skewed", "effective"] | str
Working: TypeAlias = Literal["auto", "pooled", "independence", "diagonal"] | str
Engine: TypeAlias = Literal["native", "lme4"]
Progress: TypeAlias = Literal["auto"] | bool
Seed: TypeAlias = int | np.random.Generator | None
Names: TypeAlias = str | Sequence[str]
Numbers: TypeAlias = float | Sequence[float] | NDArray[np.floating]

# Methods are matched whatever their case and punctuation, so any text is allowed too.
Adjustment: TypeAlias = (
    Literal[
        "maxT",
        "maxT-single",
        "minp",
        "minp-single",
        "holm",
        "bonferroni",
        "BH",
        "BH-pooled",
        "none",
        "tfce",
    ]
    | str
)
Combination: TypeAlias = (
    Literal["maxT", "minp", "mean", "median", "fisher", "liptak", "mahalanobis"]
    | str
    | Callable[[NDArray[np.float64]], ArrayLike]
)
FamilyName: TypeAlias = (
    Literal[
        "gaussian",
        "binomial",
        "quasibinomial",
        "poisson",
        "quasipoisson",
        "negative.binomial",
        "Gamma",
        "inverse.gaussian",
    ]
    | str
)
CodingName: TypeAlias = Literal["treatment", "sum", "helmert", "poly", "sdif", "SAS"] | str
GroupBy: TypeAlias = Literal["term", "outcome"] | None
Column: TypeAlias = Literal["p_adjusted", "p_value", "statistic", "estimate", "std_error"]
PlotKind: TypeAlias = Literal[
    "auto", "estimates", "curve", "flips", "map", "scalp", "effects", "residuals", "volcano"
]


class Shaped(Protocol):
    """A polars or Arrow table, an xarray or Dask array, or a sparse matrix."""

    @property
    def shape(self) -> tuple[float, ...]: ...


class HasChannels(Protocol):
    """MNE's Epochs, Info or montage."""

    @property
    def ch_names(self) -> list[str]: ...


class RObject(Protocol):
    """A model fitted in R, as rpy2 holds it."""

    @property
    def rclass(self) -> object: ...


class Pymer4Model(Protocol):
    @property
    def formula(self) -> str: ...


FittedModel: TypeAlias = RObject | Pymer4Model
Data: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | Shaped
OutcomeData: TypeAlias = ArrayLike | Data | HasChannels | Sequence[HasChannels]
PerRow: TypeAlias = str | ArrayLike
Cluster: TypeAlias = Names | ArrayLike
Null: TypeAlias = ArrayLike | pd.DataFrame | Mapping[str, ArrayLike | Mapping[str, float]]
FlipMatrix: TypeAlias = ArrayLike | Data
GivenFlips: TypeAlias = FlipMatrix | Mapping[str, FlipMatrix]
Matrix: TypeAlias = ArrayLike | Shaped
Blocks: TypeAlias = Mapping[str, Matrix] | Mapping[int, Matrix]
Covariance: TypeAlias = Matrix | Blocks | Sequence[Matrix | Blocks] | Mapping[str, Matrix | Blocks]
Codings: TypeAlias = CodingName | Mapping[str, CodingName | ArrayLike | pd.DataFrame]
Contrast: TypeAlias = str | Mapping[str, float] | ArrayLike
Hypotheses: TypeAlias = Contrast | Sequence[Contrast] | Mapping[str, Contrast] | pd.DataFrame
Interaction: TypeAlias = bool | str | Sequence[Hypotheses] | Mapping[str, Hypotheses]
Selection: TypeAlias = Names | set[str] | ArrayLike
OneAdjacency: TypeAlias = Matrix | pd.DataFrame | tuple[Matrix, Sequence[str]] | bool | None
Adjacency: TypeAlias = OneAdjacency | Sequence[OneAdjacency] | Mapping[str, OneAdjacency]
Positions: TypeAlias = str | HasChannels | Mapping[str, ArrayLike]
Effect: TypeAlias = float | Mapping[str, float]
Size: TypeAlias = int | Mapping[str, int | Sequence[int]]
