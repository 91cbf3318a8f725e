"""The two tests."""

from __future__ import annotations

from .analysis.request import Request
from .analysis.run import run
from .argument_types import (
    Alternative,
    Cluster,
    Codings,
    Covariance,
    Data,
    Engine,
    FamilyName,
    FittedModel,
    GivenFlips,
    Names,
    Null,
    OutcomeData,
    PerRow,
    Progress,
    ScoreName,
    Seed,
    Working,
)
from .errors import noting
from .r_habits import naming_counterparts
from .result import ClipResult


@naming_counterparts
def clip(
    formula: Names | FittedModel,
    data: Data | None = None,
    cluster: Cluster | None = None,
    *,
    test: Names | None = None,
    null: Null = 0.0,
    alternative: Alternative = "two-sided",
    n_flips: int = 5000,
    seed: Seed = 1234,
    flips: GivenFlips | None = None,
    score: ScoreName = "auto",
    working: Working = "auto",
    V: Covariance | None = None,
    weights: PerRow | None = None,
    reml: bool = True,
    engine: Engine = "native",
    contrasts: Codings | None = None,
    outcomes: OutcomeData | None = None,
    outcomes_by: Names | None = None,
    progress: Progress = "auto",
    family: FamilyName = "gaussian",
    subset: PerRow | None = None,
    offset: PerRow | None = None,
) -> ClipResult:
    """Test fixed effects in clustered data by flipping the signs of the clusters' scores.

    For each outcome and coefficient, the null is that the coefficient equals its null value.
    The test needs a correct mean and independent clusters. The formula's random part only
    chooses the clusters and a working covariance, which buys power and weights the estimate.

    Parameters
    ----------
    formula : str, list of str, or a fitted model
        An lme4 formula, such as ``"cbind(y1..y10) ~ x + z + (1 | subject)"``; a list of them,
        for outcomes with covariates of their own; the text of an R call such as ``lmer``,
        ``lme``, ``glmmTMB`` or ``geeglm``, whose arguments then take effect; or a fit from
        pymer4 or rpy2, which brings its own data, weights, contrasts, family and REML.
    data : data frame
        A pandas or polars frame, an Arrow table, or a dict of arrays. It is never changed.
    cluster : str, two of them, or one label per row, optional
        What to flip. By default the outermost grouping factor, or the two crossed ones with most
        levels.
    test : str or list of str, optional
        Coefficients or terms; all by default.
    null : float, dict, DataFrame or array
        One value; a dict by coefficient, each entry a value or one per outcome; or an array
        (tested coefficients, outcomes).
    alternative : {"two-sided", "greater", "less"}
    n_flips : int
        The number of flips, the identity included. If there are no more than that, all are used.
    seed : int, numpy.random.Generator or None
    flips : array or DataFrame, optional
        Flips by clusters of 1 and -1, the identity first. A DataFrame is matched by label. For
        two flipped factors, a dict of both.
    score : {"auto", "standardized", "sandwich", "skewed", "effective"}
        How each flip's score is scaled: for the variance that the other columns take, as in remmm;
        by its own refitted cluster sandwich; by that, with a correction for the skewness that the
        outcomes share; or not at all. ``"auto"`` chooses among the first three for each hypothesis.
    working : {"auto", "pooled", "independence", "diagonal"}
        The formula's random part (else independence), fitted for each outcome and null; the same,
        fitted once for all, which is much faster; independence; or a variance per cluster.
    V : matrix, vector or dict, optional
        A known covariance: a dense or sparse matrix, variances, or blocks by cluster label. One
        for all outcomes, or a list or dict with one for each.
    weights : str or array, optional
        Prior weights, as in lmer: a column's name, an R expression, or one value per row.
    reml : bool
        Fit the working covariance by REML, or else by maximum likelihood.
    engine : {"native", "lme4"}
        What fits the working covariance. ``"lme4"`` needs R and the extra ``r``.
    contrasts : str or dict, optional
        ``"treatment"``, ``"sum"``, ``"helmert"``, ``"poly"``, ``"sdif"`` or ``"SAS"`` for all
        factors, or a dict by factor of these or of matrices.
    outcomes : array, optional
        Outcomes (rows, ...) in place of the left-hand side: a numpy array or memory map, a sparse
        matrix, a Dask array, an xarray DataArray, an AnnData, or MNE Epochs or a list of them.
    outcomes_by : str or list of str, optional
        For long data: one outcome per level of these columns.
    progress : "auto" or bool
        ``"auto"`` shows a bar for long work in interactive use.
    family : str
        As in R: ``"gaussian"``, ``"binomial"``, ``"quasibinomial"``, ``"poisson"``,
        ``"quasipoisson"``, ``"negative.binomial"``, ``"Gamma"`` or ``"inverse.gaussian"``, or a
        call such as ``'binomial(link = "probit")'``. The coefficients are population averages.
        A binomial outcome is 0 or 1, a factor with two levels, ``cbind(successes, failures)``, or
        a proportion with the trials as `weights`.
    subset, offset : str or array, optional
        As in lmer, and in the forms of `weights`: the rows to use, and a known part of the model.

    Returns
    -------
    ClipResult

    Raises
    ------
    ClipError
        For bad input.

    Examples
    --------
    >>> from clipformula import clip, load_dataset
    >>> fit = clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy"))
    >>> fit.tidy()["estimate"].round(2).tolist()
    [251.41, 10.47]
    """
    return _answer(Request(**locals()))


@naming_counterparts
def flip2sss(
    formula: Names,
    data: Data | None = None,
    cluster: Cluster | None = None,
    family: FamilyName = "gaussian",
    *,
    test: Names | None = None,
    null: Null = 0.0,
    alternative: Alternative = "two-sided",
    n_flips: int = 5000,
    seed: Seed = 1234,
    flips: GivenFlips | None = None,
    score: ScoreName = "auto",
    weights: PerRow | None = None,
    contrasts: Codings | None = None,
    outcomes: OutcomeData | None = None,
    outcomes_by: Names | None = None,
    progress: Progress = "auto",
    subset: PerRow | None = None,
    offset: PerRow | None = None,
) -> ClipResult:
    """Fit a GLM in each cluster, then test its coefficients across clusters by sign flips.

    Variables that vary within clusters enter the first stage, and the rest the second. The null
    is that a second-stage coefficient, a mean over clusters of their own estimates, equals its
    null value. A cluster with separation gets Firth's bias-reduced fit; one that cannot be
    fitted is left out and named. With rare events, or few rows in a cluster, the first stage is
    biased and a warning says so; ``clip(..., family=)`` has no such bias.

    Parameters
    ----------
    formula : str or list of str
        As in `clip`. Bars only choose the clusters. For the binomial family,
        ``cbind(successes, failures)`` means what it does in glmer.
    data : data frame
    cluster : str or one label per row, optional
        Needed if the formula has no bar, or crossed ones.
    family : {"gaussian", "binomial", "poisson"}
        With the identity, logit and log link.
    weights : str or array, optional
        Prior weights of the first stage; for proportions, the numbers of trials.
    test, null, alternative, n_flips, seed, flips, score, contrasts, outcomes, outcomes_by, progress
        As in `clip`.
    subset, offset
        As in `clip`; the offset belongs to the first stage.

    Returns
    -------
    ClipResult

    Examples
    --------
    >>> from clipformula import flip2sss, load_dataset
    >>> fit = flip2sss("Reaction ~ Days", load_dataset("sleepstudy"), "Subject")
    >>> fit.tidy()["estimate"].round(2).tolist()
    [251.41, 10.47]
    """
    return _answer(Request(**locals(), two_stage=True))


def _answer(request: Request) -> ClipResult:
    with noting() as notes:
        return ClipResult(run(request.completed(notes), notes))
