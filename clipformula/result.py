"""The result of a test, and all that can be asked of it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .analysis.model.covariance import covariance
from .analysis.model.mixed_fit import mixed_fit, working_fit
from .analysis.model.predictions import predict, residuals
from .analysis.model.simulation import simulate_outcomes
from .analysis.overview import outcome_mask
from .analysis.questions.chains import compare_models
from .analysis.questions.confidence_limits import confidence_limits
from .analysis.questions.from_flips import (
    adjusted,
    discovery_bounds,
    global_tests,
    null_distribution,
    readjust,
)
from .analysis.questions.joint import differ_in_means, test_jointly
from .analysis.questions.neighbourhoods import test_clusters
from .analysis.questions.new_terms import estimate_means, test_contrasts
from .analysis.questions.power import simulate_power
from .analysis.run import Findings, run
from .argument_types import (
    Adjacency,
    Adjustment,
    Column,
    Combination,
    Data,
    Effect,
    GroupBy,
    Hypotheses,
    Interaction,
    Names,
    Null,
    OutcomeData,
    PlotKind,
    Positions,
    Seed,
    Selection,
    Size,
)
from .errors import ClipError, Notes, noting, switch
from .fitting.options import significance
from .hypotheses.marginal_means import split_specs
from .mixed_model import MixedModel
from .r_habits import methods_naming_counterparts, unknown_member
from .report.anova import anova_table, chain_table
from .report.clusters import cluster_table
from .report.document import Summary
from .report.figures import Drawing, draw
from .report.power import power_table
from .report.sentences import report_terms
from .report.shared_blocks import DEFAULT_ROWS
from .report.summary import summarise
from .report.tables import limits_table, outcome_table, shaped_column, term_table, tidy_columns
from .tools.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray


@methods_naming_counterparts
class ClipResult:
    """Tests of a set of terms: a fit's coefficients, or means, slopes or contrasts made from them.

    Every method works on the result's own terms, so calls chain. A result never changes, and is
    not built directly.
    It can be pickled, but only the same version of clipformula is promised to load it.

    Examples
    --------
    The methods' examples use these three fits.

    >>> from clipformula import clip, load_dataset, simulate_data
    >>> sleep = clip("Reaction ~ Days + (Days | Subject)", load_dataset("sleepstudy"))
    >>> growth = clip("distance ~ factor(age) * Sex + (1 | Subject)", load_dataset("orthodont"))
    >>> data = simulate_data(30, 10, 12, beta=[0] * 4 + [2] * 4 + [0] * 4, seed=1)
    >>> many = clip("cbind(y1..y12) ~ x + z + (x | id)", data, test="x")
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    if not TYPE_CHECKING:  # or a type checker would let any name pass

        def __getattr__(self, name: str) -> NoReturn:
            raise unknown_member(name)

    @property
    def n_obs(self) -> int:
        """The number of rows of the data that at least one outcome used."""
        return self._findings.overview.n_obs

    @property
    def n_clusters(self) -> int:
        """The number of clusters; when two factors are flipped, that of the larger one."""
        return next(iter(self.clusters.values()))

    @property
    def clusters(self) -> dict[str, int]:
        """The number of clusters of each flipped factor."""
        overview = self._findings.overview
        return {name: overview.groups[name] for name in overview.flipped}

    @property
    def n_flips(self) -> int:
        """The number of flips, the identity included."""
        return len(self._findings.tester.flips)

    @property
    def dropped_columns(self) -> list[str]:
        """The columns of the model matrix that were dropped as collinear, as R drops them."""
        models = self._findings.tester.models
        return list(dict.fromkeys(name for model in models for name in model.dropped))

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row per outcome: its name, its ``n_obs``, and its label on each axis."""
        return outcome_table(self._findings.overview)

    def summary(
        self,
        max_rows: int | None = DEFAULT_ROWS,
        *,
        intervals: bool | float = False,
        level: float | None = None,
        simultaneous: bool = False,
        exponentiate: bool = False,
    ) -> Summary:
        """Make the lme4-style report.

        Parameters
        ----------
        max_rows : int or None
            With more tests than this, only each term's strongest outcomes are listed.
        intervals : bool or float
            Add the limits of `confint` to the table, at 0.95 or at this level. Means and slopes
            always have them.
        level, simultaneous, exponentiate
            As in `confint`; the first two add its limits.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in notebooks, and has ``to_html()``,
            ``to_markdown()``, ``to_latex()`` and ``to_docx()``.

        Examples
        --------
        >>> "Days 10.467 1.546" in " ".join(str(sleep.summary()).split())
        True
        """
        level = level or (0.95 if intervals is True else intervals or None)
        with noting(self._findings.notes) as notes:
            return summarise(
                self._findings,
                max_rows,
                notes,
                level=level,
                simultaneous=simultaneous,
                exponentiate=exponentiate,
            )

    def report(self, level: float = 0.95) -> Summary:
        """Write the methods, results, cautions and references for a paper, in APA style.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        Summary
            Under a log or logit link it gives ratios, and of many outcomes the count and the
            strongest. The tables of `anova` and `cluster_test` have a ``report()`` too.

        Examples
        --------
        >>> "Days: b = 10.47, 95% CI [7." in " ".join(str(sleep.report()).split())
        True
        """
        with noting(self._findings.notes) as notes:
            return report_terms(self._findings, significance(level), notes)

    def tidy(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the tests.

        Parameters
        ----------
        exponentiate : bool
            Give odds or rate ratios, with standard errors by the delta method.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, estimate, std_error, statistic, p_value, p_adjusted``, one row per
            outcome and coefficient. The labels of xarray or MNE outcomes follow as columns.

        Examples
        --------
        >>> sleep.tidy()["estimate"].round(2).tolist()
        [251.41, 10.47]
        """
        with noting(self._findings.notes) as notes:
            return term_table(self._findings, tidy_columns(self._findings), notes, exponentiate)

    def to_array(
        self, term: str | None = None, column: Column = "p_adjusted", *, exponentiate: bool = False
    ) -> Array | DataArray:
        """Give one column of `tidy` for one term, in the shape of the outcomes.

        Parameters
        ----------
        term : str, optional
            The coefficient; needed if there are several besides the intercept.
        column : {"p_adjusted", "p_value", "statistic", "estimate", "std_error"}
        exponentiate : bool
            As in `tidy`.

        Returns
        -------
        numpy.ndarray or xarray.DataArray
            Of shape ``Y.shape[1:]``, and a DataArray if the outcomes were one. Long data have an
            axis per ``outcomes_by`` column, after one for the responses if there are several.

        Examples
        --------
        >>> many.to_array("x", "estimate").shape
        (12,)
        """
        with noting(self._findings.notes) as notes:
            return shaped_column(self._findings, term, column, notes, exponentiate)

    def null_distribution(self, term: str | None = None) -> Array:
        """Compute the statistic under every flip.

        Parameters
        ----------
        term : str, optional
            The coefficient; needed if there are several besides the intercept.

        Returns
        -------
        numpy.ndarray
            T, of shape (flips, outcomes), the identity first; NaN for a test that did not run.

        Examples
        --------
        >>> many.null_distribution("x").shape
        (5000, 12)
        """
        return null_distribution(self._findings, term)

    def mixed_model(self, outcome: str | None = None) -> MixedModel:
        """Give what lmer or glmer would report. Under ``family=`` this needs the extra ``glmm``.

        Parameters
        ----------
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        MixedModel
            Conditional estimates with the model's own errors, variances, predicted effects,
            likelihood and diagnostics. The fit is made again on each call, so keep it.

        Examples
        --------
        >>> sleep.mixed_model().varcorr["sdcor"].round(2).tolist()
        [24.74, 5.92, 0.07, 25.59]
        """
        with noting() as notes:
            return MixedModel(mixed_fit(self._findings, outcome, notes))

    def working_model(self, outcome: str | None = None) -> MixedModel:
        """Give the full fit of an outcome's working covariance.

        Parameters
        ----------
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        MixedModel
            By default that of `mixed_model`; under independence, the linear model. Under
            ``family=`` it describes the working response, and has no likelihood.

        Examples
        --------
        >>> round(sleep.working_model().criterion, 1)
        1743.6
        """
        return MixedModel(working_fit(self._findings, outcome))

    def update(
        self, formula: str | None = None, data: Data | None = None, **options: object
    ) -> ClipResult:
        """Fit again, with a changed formula, data or arguments, keeping the other settings.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for the fit's own side: ``". ~ . + z - (1 | item)"``.
        data : data frame, optional
            Needed for columns that this fit did not use, and if its outcomes were large.
        **options
            Arguments of `clip`. Give `data` and any ``outcomes=`` together, or neither.

        Returns
        -------
        ClipResult

        Examples
        --------
        >>> round(sleep.update(". ~ . - Days", reml=False).mixed_model().aic, 1)
        1785.5
        """
        with noting() as notes:
            return ClipResult(run(self._findings.request.updated(formula, data, options), notes))

    def simulate(self, n: int = 1, seed: Seed = 1234, *, outcome: str | None = None) -> Array:
        """Draw outcomes from `mixed_model`, each with new random effects.

        Parameters
        ----------
        n : int
        seed : int, numpy.random.Generator or None
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        numpy.ndarray
            Of shape (the data's rows, n), with NaN for rows that were dropped. A binomial outcome
            is the share of its trials that succeed.

        Examples
        --------
        >>> sleep.simulate(100).shape
        (180, 100)
        """
        with noting() as notes:
            return simulate_outcomes(mixed_fit(self._findings, outcome, notes), n, seed, notes)

    def power(
        self,
        term: Names | None = None,
        effect: Effect | Sequence[Effect] | None = None,
        n_clusters: Size | Sequence[Size] | None = None,
        n_sims: int | Sequence[int] = 1000,
        alpha: float | Sequence[float] = 0.05,
        *,
        outcome: str | None = None,
        seed: Seed = 1234,
    ) -> pd.DataFrame:
        """Simulate studies from `mixed_model` with a given effect, and run this result's test.

        The first five arguments may be lists, and all their combinations are run.

        Parameters
        ----------
        term : str, optional
            A coefficient, a term of several columns or, on such a result, a contrast. It is
            adjusted for the result's other terms, if it is here.
        effect : float or dict
            The term's true value in `mixed_model`, on the link scale; 0 gives the test's size. For
            several columns, a dict by coefficient, or the largest coefficient in the pilot's
            pattern. It has no default, since power at the observed effect tells nothing new.
        n_clusters : int or dict, optional
            The pilot's clusters are repeated or thinned, keeping the groups' shares. A dict names
            the grouping factors.
        n_sims : int
        alpha : float
        outcome : str, optional
            Needed if there are several. It is tested alone; lower `alpha` to allow for others.
        seed : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame
            ``n_clusters, effect, power, lower, upper``, with 95% Monte Carlo limits; then any other
            argument that was a list. Its ``plot()`` draws the curve.

        Examples
        --------
        >>> table = sleep.power("Days", effect=3, n_clusters=[18, 60], n_sims=200)
        >>> (table["power"] > 0.8).tolist()
        [False, True]
        """
        asked = {
            "term": term,
            "effect": effect,
            "n_clusters": n_clusters,
            "n_sims": n_sims,
            "alpha": alpha,
        }
        with noting() as notes:
            table = simulate_power(self._findings, asked, outcome, seed, notes)
        return power_table(table, " and ".join(self.clusters), notes.messages)

    def adjust(
        self,
        method: Adjustment = "maxT",
        by: GroupBy | Literal["auto"] = "auto",
        adjacency: Adjacency | None = None,
    ) -> ClipResult:
        """Adjust the p-values in another way.

        Parameters
        ----------
        method : {"maxT", "maxT-single", "minp", "minp-single", "holm", "bonferroni", "BH", "none"}
            Or ``"sidak"``; ``"tukey"``, which gives max-T; or ``"tfce"``, threshold-free cluster
            enhancement, which needs the extra of that name and carries over to `anova`. ``"maxT"``
            and ``"minp"`` are step-down. ``"BH"`` bounds the false discovery rate, and so does
            ``"BH-pooled"``, which pools the flips of all the tests and so suits thousands of them.
            The others bound the familywise error rate.
        by : {"auto", "term", "outcome", None}
            A family for each term, across outcomes; for each outcome, across terms; or just one.
            ``"auto"`` is the first for coefficients, and the last for any other terms.
        adjacency : optional
            For ``"tfce"``: as in `cluster_test`.

        Returns
        -------
        ClipResult
            A new result with another ``p_adjusted``.

        Examples
        --------
        >>> int((many.adjust("BH").tidy()["p_adjusted"] <= 0.05).sum())
        4
        """
        return ClipResult(readjust(self._findings, method, by, adjacency))

    def cluster_test(
        self,
        term: Names | None = None,
        threshold: float | None = None,
        adjacency: Adjacency | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Test clusters of neighbouring outcomes by their mass, the sum of their t values.

        The null is that the term has no effect in any outcome. A cluster's p-value says that some
        outcome in it has an effect, not where or when.

        Parameters
        ----------
        term : str or list of str, optional
            A coefficient, a contrast, or a term of several columns, whose clusters are of F values.
            By default every tested term but the intercept, each a family of its own.
        threshold : float, optional
            The t or F beyond which neighbours are joined; by default its quantile at 0.05.
        adjacency : matrix, DataFrame, dict or list, optional
            By default, neighbours along each numeric axis, and channels by their positions. A
            matrix for all outcomes, or a dict or list with one per axis; there None is the default
            and False is no neighbours. A DataFrame, or the pair from MNE's ``find_ch_adjacency``,
            is matched by label.
        level : float
            The confidence level of ``tdp``.

        Returns
        -------
        pandas.DataFrame
            ``term, sign, size, mass, p_value, tdp, outcomes, extent``, then the extent on each
            axis; the strongest first. `tdp` and `combine` take an entry of ``outcomes``. It prints
            and exports like the table of `anova`.

        Examples
        --------
        >>> many.cluster_test()["outcomes"][0]
        ['y5', 'y6', 'y7', 'y8']
        """
        findings, alpha = self._findings, significance(level)
        with noting(findings.notes) as notes:
            found = test_clusters(
                findings, term, notes, threshold=threshold, adjacency=adjacency, alpha=alpha
            )
        said = [*notes.messages, *findings.notes_on([each.term for each in found])]
        return cluster_table(findings, found, dict.fromkeys(said))

    def combine(
        self,
        method: Combination = "maxT",
        by: GroupBy = "term",
        outcomes: Selection | None = None,
        *,
        term: str | None = None,
    ) -> pd.DataFrame:
        """Test the null that all the hypotheses of a family are true.

        Parameters
        ----------
        method : {"maxT", "minp", "mean", "median", "fisher", "liptak", "mahalanobis"} or callable
            A function gets one flip's statistics (absolute, if two-sided) and returns a number
            that grows with each. One that takes a (flips, tests) matrix works too.
        by : {"term", "outcome", None}
            One global test for each term, for each outcome, or overall.
        outcomes : names or a boolean mask, optional
            The outcomes to combine, chosen before looking at the results; all by default.
        term : str, optional
            One term; all by default.

        Returns
        -------
        pandas.DataFrame
            The term or outcome, then ``n_tests, statistic, p_value``.

        Examples
        --------
        >>> bool(many.combine("mean")["p_value"][0] < 0.05)
        True
        """
        return global_tests(self._findings, method, by, outcomes, term)

    def anova(
        self,
        smaller: ClipResult | str | None = None,
        *others: ClipResult | str,
        type: Literal[1, 2, 3] = 3,
        balanced: bool = False,
        adjust: Adjustment | None = None,
    ) -> pd.DataFrame:
        """Test each term with all its columns together, or compare nested models.

        The null is that the term's coefficients all equal their null values. The test has no
        direction, whatever the fit's alternative. Means, slopes or contrasts are tested all
        together, in each by-group.

        Parameters
        ----------
        smaller : ClipResult or str, optional
            As R's ``anova(m0, m1)``: another fit, smaller or larger, or a formula such as
            ``". ~ . - a:b"``. What the smaller model lacks is tested against 0, in the larger. If
            only their random parts differ, the test is the likelihood ratio, which rests on the
            model.
        *others : ClipResult or str
            More models. Each is then compared with the next smaller one.
        type : {3, 2, 1}
            Each term given all the others; given those that do not contain it, as ``car::Anova``
            has it by default; or given those before it.
        balanced : bool
            Give lmerTest's ``anova(m)``: type 3 with equal weights for the levels of other
            factors, whatever their coding.
        adjust : str, optional
            As in `adjust`.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, df, statistic, p_value, p_adjusted``, adjusted by step-down max-T
            across outcomes. ``to_html()``, ``to_markdown()`` and ``to_latex()`` give a finished
            table, and ``attrs["notes"]`` has the notes.

        Examples
        --------
        >>> growth.anova(type=2)[["term", "df"]].to_numpy().tolist()
        [['factor(age)', 3], ['Sex', 1], ['factor(age):Sex', 3]]
        """
        if not all(
            isinstance(each, ClipResult | str)
            for each in (*others, "" if smaller is None and not others else smaller)
        ):
            raise ClipError('anova() compares with a fit, or a formula as in ". ~ . - x".')
        other = smaller._findings if isinstance(smaller, ClipResult) else smaller
        if other is not None and (others or not differ_in_means(self._findings, other)):
            if (type, balanced, adjust) != (3, False, None):
                raise ClipError("type=, balanced= and adjust= do not apply here. Leave them out.")
            assert smaller is not None
            return self._compare([self, smaller, *others])
        with noting(self._findings.notes) as notes:
            found = test_jointly(
                self._findings, other, notes, kind=type, balanced=switch("balanced", balanced)
            )
            if adjust is not None:
                found = replace(
                    found, table=adjusted(found.findings, found.table, adjust, "auto", None, notes)
                )
        return anova_table(found, found.findings.notes_beside(notes.messages))

    def _compare(self, models: Sequence[ClipResult | str]) -> pd.DataFrame:
        fits = [(self.update(each) if isinstance(each, str) else each)._findings for each in models]
        with noting(self._findings.notes) as notes:
            return chain_table(compare_models(fits, notes), notes.messages)

    def emmeans(
        self,
        specs: Names,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        type: Literal["link", "response"] | None = None,
        adjust: Adjustment | None = None,
    ) -> ClipResult | MeansAndContrasts:
        """Estimate marginal means, as R's emmeans does, or average this result's terms further.

        Parameters
        ----------
        specs : str or list of str
            ``"a"``, ``"~ a * b"`` for their cells, or ``"~ a | b"`` for a within each b. With a
            family of `contrast` on the left, as in ``"pairwise ~ a"``, those are made too.
        at : dict, optional
            Values or levels by variable. By default a number is at its mean, and other factors are
            averaged over with equal weights.
        type : {"link", "response"}, optional
            ``"response"`` undoes the link, and any transformation of the outcome in the formula.
            By default the scale stays as it is, which for a fit is the link's.
        adjust : str, optional
            As in `adjust`; for the contrasts, if there are any.

        Returns
        -------
        ClipResult
            Its terms are the means; `tidy` adds a column for each variable. With contrasts, an
            object that prints both results, and has them as ``emmeans`` and ``contrasts``.

        Examples
        --------
        >>> growth.emmeans("Sex").tidy()["estimate"].round(2).tolist()
        [22.65, 24.97]
        """
        family, specs = split_specs(specs)
        with noting(self._findings.notes) as notes:
            means = estimate_means(self._findings, specs, notes, at=at, scale=type)
            return _with_contrasts(means, family, adjust, notes)

    def emtrends(
        self,
        specs: Names,
        var: str,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        adjust: Adjustment | None = None,
    ) -> ClipResult | MeansAndContrasts:
        """Estimate the slopes of marginal means along a variable, on the scale of the link.

        Parameters
        ----------
        specs, at, adjust
            As in `emmeans`.
        var : str
            A numeric variable, or a function of one such as ``"log(x)"``.

        Returns
        -------
        ClipResult
            Its terms are the slopes. With contrasts, as in `emmeans`.

        Examples
        --------
        >>> sleep.emtrends("1", "Days").tidy()["estimate"].round(2).tolist()
        [10.47]
        """
        family, specs = split_specs(specs)
        with noting(self._findings.notes) as notes:
            slopes = estimate_means(self._findings, specs, notes, at=at, trend=str(var))
            return _with_contrasts(slopes, family, adjust, notes)

    def pairs(
        self,
        reverse: bool = False,
        simple: Names | None = None,
        adjust: Adjustment | None = None,
        *,
        null: Null = 0.0,
    ) -> ClipResult:
        """Test the differences between this result's terms in each by-group, under one max-T.

        Parameters
        ----------
        reverse : bool
            Take each earlier term from each later one.
        simple, adjust, null
            As in `contrast`.

        Returns
        -------
        ClipResult
            On the response scale of a log or logit, its estimates are ratios.

        Examples
        --------
        >>> growth.emmeans("Sex").pairs().tidy()["estimate"].round(2).tolist()
        [-2.32]
        """
        family = "revpairwise" if switch("reverse", reverse) else "pairwise"
        with noting(self._findings.notes) as notes:
            return _adjusted(
                test_contrasts(self._findings, family, notes, null=null, simple=simple), adjust
            )

    def predict(
        self,
        newdata: Data | None = None,
        random: bool = True,
        *,
        type: Literal["link", "response"] = "link",
    ) -> pd.Series | pd.DataFrame:
        """Predict from each outcome's full model.

        Parameters
        ----------
        newdata : data frame, optional
            By default the fit's own rows, with NaN for those that were dropped.
        random : bool
            Whether to add the predicted random effects. A generalised model has none.
        type : {"link", "response"}

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the data's index, and a column per outcome if there are several. On its own rows,
            long data has a column per response.

        Examples
        --------
        >>> sleep.predict({"Days": [0, 10]}, random=False).round().tolist()
        [251.0, 356.0]
        """
        if newdata is None and self._findings.functions.kind != "coefficients":
            raise ClipError(
                "These terms' estimates are in tidy(). For the rows, call the fit's predict()."
            )
        if str(random) in ("link", "response"):
            raise ClipError(f'The second argument of predict() is random=. Write type="{random}".')
        with noting() as notes:
            return predict(
                self._findings, newdata, notes, random=switch("random", random), scale=type
            )

    def fitted(self, *, random: bool = True) -> pd.Series | pd.DataFrame:
        """Give the fitted means, as ``predict(type="response")`` does.

        Parameters
        ----------
        random : bool
            As in `predict`.

        Returns
        -------
        pandas.Series or pandas.DataFrame

        Examples
        --------
        >>> sleep.fitted()[:2].round(1).tolist()
        [253.7, 273.3]
        """
        with noting() as notes:
            return predict(self._findings, None, notes, random=random, scale="response")

    def residuals(
        self,
        outcomes: OutcomeData | None = None,
        *,
        type: Literal["response", "pearson", "deviance"] | None = None,
        random: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Give the residuals from `fitted`.

        Parameters
        ----------
        outcomes : array, optional
            The fit's own outcomes, needed where they are too large to have been kept.
        type : {"response", "pearson", "deviance"}, optional
            As in lme4, by default the first for a linear model and the last for others.
        random : bool
            As in `predict`.

        Returns
        -------
        pandas.Series or pandas.DataFrame

        Examples
        --------
        >>> sleep.residuals()[:2].round(1).tolist()
        [-4.1, -14.6]
        """
        with noting() as notes:
            return residuals(self._findings, outcomes, type, notes, random=random)

    def vcov(self, outcome: str | None = None) -> pd.DataFrame:
        """Give the cluster-robust covariance of an outcome's terms; for a fit, all coefficients.

        Parameters
        ----------
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        pandas.DataFrame
            Its diagonal holds the squares of the standard errors.

        Examples
        --------
        >>> sleep.vcov().round(2).to_numpy().tolist()
        [[46.57, -1.45], [-1.45, 2.39]]
        """
        return covariance(self._findings, outcome)

    def confint(
        self,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        exponentiate: bool = False,
        term: str | None = None,
        outcomes: Selection | None = None,
    ) -> pd.DataFrame:
        """Find the null values that the test does not reject, with its flips held.

        A linear model's weights are held too. A generalised model is refitted for each value.

        Parameters
        ----------
        level : float
            The confidence level.
        simultaneous : bool
            Whether the intervals should hold at once: a coefficient's for all outcomes, and those
            of other terms for all terms and outcomes.
        exponentiate : bool
            Give the limits as odds or rate ratios.
        term, outcomes : optional
            As in `tdp`: the intervals to give. Simultaneous ones still hold for the whole family.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, lower, upper``. A bound is infinite when the clusters are too few, or
            the fit is one-sided.

        Examples
        --------
        >>> sleep.confint(term="Days")[["lower", "upper"]].round().to_numpy().tolist()
        [[7.0, 14.0]]
        """
        findings, together = self._findings, switch("simultaneous", simultaneous)
        only = None if term is None else findings.functions.index(term)
        chosen = np.flatnonzero(outcome_mask(findings.overview.grid, outcomes))
        with noting() as notes:
            limits = confidence_limits(
                findings, significance(level), simultaneous=together, only=only, outcomes=chosen
            )
            return limits_table(findings, limits, only, chosen, notes, exponentiate)

    def contrast(
        self,
        hypotheses: Hypotheses | None = None,
        *,
        pairwise: str | None = None,
        null: Null = 0.0,
        interaction: Interaction | None = None,
        simple: Names | None = None,
        adjust: Adjustment | None = None,
    ) -> ClipResult:
        """Test combinations of this result's terms in each by-group, under one max-T.

        Parameters
        ----------
        hypotheses : str, dict, array or a list of these, optional
            Text such as ``"condB - condC"`` or ``"2 * x + z = 1"``, weights by name, or rows of a
            matrix; a dict of these names them. Names that are all coefficients mean those, on any
            result. Or one of emmeans' families: ``"pairwise"``, ``"revpairwise"``, ``"consec"``,
            ``"trt.vs.ctrl"``, ``"trt.vs.ctrlk"``, ``"poly"`` or ``"eff"``.
        pairwise : str, optional
            A factor, ``"a:b"`` or ``"a | b"``: the same as ``emmeans(...).pairs()``.
        null : float or dict
            Null values as in `clip`, on the link scale, added to any written after ``=``.
        interaction : str, list, dict or True, optional
            Contrasts of contrasts: a family for all the variables, or one for each.
        simple : str or list of str, optional
            The variables to compare, within all the others; ``"each"`` takes each in turn.
        adjust : str, optional
            As in `adjust`.

        Returns
        -------
        ClipResult
            Its terms are the contrasts.

        Examples
        --------
        >>> growth.emmeans("age").contrast([-1, 0, 0, 1]).tidy()["estimate"].round(2).tolist()
        [3.75]
        """
        with noting(self._findings.notes) as notes:
            tested = test_contrasts(
                self._findings,
                hypotheses,
                notes,
                pairwise=pairwise,
                null=null,
                simple=simple,
                interaction=interaction,
            )
        return _adjusted(tested, adjust)

    def tdp(
        self, outcomes: Selection | None = None, *, term: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Bound from below the number and share of true effects in a set of outcomes.

        For each term, the bounds hold for all sets at once, so a set may be chosen after seeing
        the results. The method is permutation-based All-Resolutions Inference [1]_.

        Parameters
        ----------
        outcomes : names or a boolean mask, optional
            The set; all outcomes by default. A mask may have the shape of `to_array`.
        term : str, optional
            One coefficient; all by default.
        level : float
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            ``term, n_outcomes, true_discoveries, tdp``.

        References
        ----------
        .. [1] Andreella, Hemerik, Finos, Weeda and Goeman (2023). Permutation-based true
           discovery proportions for functional magnetic resonance imaging cluster analysis.
           Statistics in Medicine 42, 2311-2340.

        Examples
        --------
        >>> many.tdp(["y5", "y6", "y7", "y8"])["true_discoveries"].tolist()
        [4]
        """
        return discovery_bounds(self._findings, outcomes, term, significance(level))

    def plot(
        self,
        kind: PlotKind = "auto",
        term: str | None = None,
        *,
        outcome: str | None = None,
        ax: Axes | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        time: float | None = None,
        positions: Positions | None = None,
        show: Literal["p_adjusted", "estimate"] = "p_adjusted",
        clusters: pd.DataFrame | None = None,
    ) -> Axes:
        """Draw a figure. This needs the extra ``plot``, and the scalp map ``mne`` too.

        Parameters
        ----------
        kind : {"auto", "estimates", "curve", "flips", "map", "scalp", "effects", "residuals"}
            Estimates with intervals, of the strongest outcomes if they are many; the effect against
            time, with its band and significant stretches; the flip distribution with the observed
            value; a channel by time map of the statistic, faint where it is not significant; the
            scalp; marginal means with intervals; or checks of the residuals. ``"volcano"`` shows
            every outcome's estimate and statistic. ``"auto"`` is the curve for waveforms of more
            than 64 outcomes, the effects for one outcome's marginal means, and else the estimates.
        term : str, optional
            The coefficient. By default the first after the intercept or, for the estimates of a
            single outcome, all of those. For ``"effects"`` of a fit, the `specs` of `emmeans`.
        outcome : str, optional
            For ``"flips"``. By default, the maximum over the outcomes is shown. For ``"curve"``,
            the channel; by default the strongest. Effects and residuals are of one outcome.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        level : float
            The confidence level. Adjusted p-values above ``1 - level`` are drawn grey.
        simultaneous : bool
            For ``"estimates"`` and ``"curve"``: as in `confint`.
        time : float, optional
            For ``"scalp"`` with channel by time outcomes. By default, each channel shows its
            smallest adjusted p-value, or all show their estimates at the strongest time.
        positions : str, MNE montage or Info, or dict, optional
            For ``"scalp"``. By default the Epochs' own, or else MNE's standard 10-05 positions.
        show : {"p_adjusted", "estimate"}
            For ``"scalp"``: what the colours mean. Estimates have significant channels ringed.
        clusters : pandas.DataFrame, optional
            A table from `cluster_test`, whose significant clusters are then what is marked.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> many.plot().figure.savefig("estimates.png")
        """
        drawing = Drawing(
            outcome, ax, significance(level), simultaneous, time, positions, show, clusters
        )
        with noting(self._findings.notes) as notes:
            return draw(self._findings, kind, term, drawing, notes)


@dataclass(frozen=True, repr=False)
class MeansAndContrasts:
    """What ``emmeans("pairwise ~ a")`` gives: two results, which print together."""

    emmeans: ClipResult
    contrasts: ClipResult

    @property
    def emtrends(self) -> ClipResult:
        """The first result, under the name that R gives it for slopes."""
        return self.emmeans

    def __iter__(self) -> Iterator[ClipResult]:
        return iter((self.emmeans, self.contrasts))

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"This holds two results. Write .emmeans.{name} or .contrasts.{name}.")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def summary(self, max_rows: int | None = DEFAULT_ROWS, **options: bool | float) -> Summary:
        """Make one report of both, with the arguments of `ClipResult.summary`."""
        first, second = (result.summary(max_rows, **options) for result in self)  # type: ignore[arg-type]
        return first._followed_by(second)

    def report(self, level: float = 0.95) -> Summary:
        """Write the reports of both, one after the other."""
        first, second = (result.report(level) for result in self)
        return Summary(first._title, [*first._blocks, *second._blocks])


def _adjusted(findings: Findings, method: Adjustment | None) -> ClipResult:
    return ClipResult(findings if method is None else readjust(findings, method, "auto", None))


def _with_contrasts(
    means: Findings, family: str, adjust: Adjustment | None, notes: Notes
) -> ClipResult | MeansAndContrasts:
    if not family:
        return _adjusted(means, adjust)
    contrasts = test_contrasts(means, family, notes)
    return MeansAndContrasts(ClipResult(means), _adjusted(contrasts, adjust))
