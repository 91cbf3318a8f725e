"""The result of a test, and all that can be asked of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Literal

import pandas as pd
from numpy.typing import ArrayLike

from .analysis.from_flips import (
    check_limits,
    confidence_limits,
    discovery_bounds,
    global_tests,
    null_distribution,
    readjust,
)
from .analysis.neighbourhood_tests import test_clusters
from .analysis.new_tests import compare, test_contrasts, test_means, test_pairs, test_terms
from .analysis.predictions import covariance, predict, residuals
from .analysis.run import Findings
from .analysis.working_model import WorkingModel, working_model
from .argument_types import (
    Adjacency,
    Adjustment,
    Column,
    Combination,
    Data,
    GroupBy,
    Hypotheses,
    Names,
    Null,
    OutcomeData,
    PlotKind,
    Positions,
    Selection,
)
from .arrays import Array
from .errors import ClipError, Notes, choose
from .options import significance
from .report.anova import anova_table
from .report.clusters import cluster_table
from .report.document import Summary
from .report.summary import summarise
from .report.tables import exponentiated, long_table, outcome_table, shaped_column, tidy_columns
from .report.test_listing import DEFAULT_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray


class ClipResult:
    """What `clip` and `flip2sss` return. It never changes, and is not built directly.

    It can be pickled, but only the same version of clipformula is promised to load it.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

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
        self, max_rows: int | None = DEFAULT_ROWS, *, intervals: bool | float = False
    ) -> Summary:
        """Make the lme4-style report.

        Parameters
        ----------
        max_rows : int or None
            With more tests than this, only each term's strongest outcomes are listed.
        intervals : bool or float
            Add the limits of `confint` to the table, at 0.95 or at this level.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in notebooks, and has ``to_html()``,
            ``to_markdown()`` and ``to_latex()``.
        """
        return summarise(self._findings, max_rows, 0.95 if intervals is True else intervals or None)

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
        """
        return self._table(tidy_columns(self._findings.table), exponentiate)

    def _table(self, columns: dict[str, Array], exponentiate: bool) -> pd.DataFrame:
        overview = self._findings.overview
        if exponentiate and self._findings.table.scale.link is not None:
            raise ClipError(
                "These values are on the response scale already. Leave out exponentiate=."
            )
        columns = exponentiated(columns, overview.family) if exponentiate else columns
        return long_table(overview.grid, self._findings.table, columns)

    def to_array(self, term: str | None = None, column: Column = "p_adjusted") -> Array | DataArray:
        """Give one column of `tidy` for one term, in the shape of the outcomes.

        Parameters
        ----------
        term : str, optional
            The coefficient; needed if there are several besides the intercept.
        column : {"p_adjusted", "p_value", "statistic", "estimate", "std_error"}

        Returns
        -------
        numpy.ndarray or xarray.DataArray
            Of shape ``Y.shape[1:]``, and a DataArray if the outcomes were one. Long data have an
            axis per ``outcomes_by`` column, after one for the responses if there are several.
        """
        return shaped_column(self._findings.overview.grid, self._findings.table, term, column)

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
        """
        return null_distribution(self._findings, term)

    def working_model(self, outcome: str | None = None) -> WorkingModel:
        """Give an outcome's full mixed fit, as lmer would report it.

        Parameters
        ----------
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        WorkingModel
            With ``criterion``, ``fixef``, ``varcorr``, ``singular``, ``converged``,
            ``messages``, ``ranef``, ``coef``, ``sigma``, ``loglik``, ``aic``, ``bic``, ``icc`` and
            ``r2``. Under independence it is the linear model.
        """
        return working_model(self._findings, outcome)

    def adjust(
        self, method: Adjustment = "maxT", by: GroupBy = "term", adjacency: Adjacency | None = None
    ) -> ClipResult:
        """Adjust the p-values in another way.

        Parameters
        ----------
        method : {"maxT", "maxT-single", "minp", "minp-single", "holm", "bonferroni", "BH", "none"}
            Or ``"tfce"``, threshold-free cluster enhancement, which needs the extra of that name
            and carries over to `anova`.
            ``"maxT"`` and ``"minp"`` are step-down. ``"BH"`` bounds the false discovery rate, the
            others the familywise error rate.
        by : {"term", "outcome", None}
            A family for each term, across outcomes; for each outcome, across terms; or just one.
        adjacency : optional
            For ``"tfce"``: as in `cluster_test`.

        Returns
        -------
        ClipResult
            A new result with another ``p_adjusted``.
        """
        return ClipResult(readjust(self._findings, method, by, adjacency))

    def cluster_test(
        self,
        term: str | None = None,
        threshold: float | None = None,
        adjacency: Adjacency | None = None,
    ) -> pd.DataFrame:
        """Test clusters of neighbouring outcomes by their mass, the sum of their t values.

        The null is that the term has no effect in any outcome. A cluster's p-value says that some
        outcome in it has an effect, not where or when.

        Parameters
        ----------
        term : str, optional
            A coefficient, a contrast, or a term of several columns, whose clusters are of F values.
        threshold : float, optional
            The t or F beyond which neighbours are joined; by default its quantile at 0.05.
        adjacency : matrix, DataFrame, dict or list, optional
            By default, neighbours along each numeric axis, and channels by their positions. A
            matrix for all outcomes, or a dict or list with one per axis; there None is the default
            and False is no neighbours. A DataFrame, or the pair from MNE's ``find_ch_adjacency``,
            is matched by label.

        Returns
        -------
        pandas.DataFrame
            ``term, sign, size, mass, p_value, tdp, outcomes, extent``, then the extent on each
            axis; the strongest first. `tdp` and `combine` take an entry of ``outcomes``. It prints
            and exports like the table of `anova`.
        """
        findings, notes = self._findings, Notes()
        found = test_clusters(findings, term, notes, threshold=threshold, adjacency=adjacency)
        notes.emit(known=findings.notes)
        all_notes = dict.fromkeys([*notes.messages, *findings.notes])
        return cluster_table(findings.overview, found, findings.tester.flips, all_notes)

    def combine(
        self,
        method: Combination = "maxT",
        by: GroupBy = "term",
        outcomes: Selection | None = None,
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

        Returns
        -------
        pandas.DataFrame
            The term or outcome, then ``n_tests, statistic, p_value``.
        """
        return global_tests(self._findings, method, by, outcomes)

    def anova(
        self, smaller: ClipResult | str | None = None, *, type: Literal[2, 3] = 3
    ) -> pd.DataFrame:
        """Test each term with all its columns together, or compare two nested models.

        The null is that the term's coefficients all equal their null values. The test has no
        direction, whatever the fit's alternative.

        Parameters
        ----------
        smaller : ClipResult or str, optional
            As R's ``anova(m0, m1)``: another fit, smaller or larger, or a formula such as
            ``". ~ . - a:b"``. What the smaller model lacks is tested against 0, in the larger.
        type : {3, 2}
            Each term given all the others or, as ``car::Anova`` has it by default, given those
            that do not contain it.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, df, statistic, p_value, p_adjusted``, adjusted by step-down max-T
            across outcomes. ``to_html()``, ``to_markdown()`` and ``to_latex()`` give a finished
            table, and ``attrs["notes"]`` has the notes.
        """
        findings, notes = self._findings, Notes()
        if smaller is None:
            tests = test_terms(findings, type, notes)
            given = "each given " + (
                "all the others" if type in (3, "3", "III") else "those that do not contain it"
            )
        elif isinstance(smaller, ClipResult | str) and type == 3:
            other = smaller if isinstance(smaller, str) else smaller._findings
            (findings, tests), given = (
                compare(findings, other, notes),
                "as the smaller model lacks them",
            )
        else:
            raise ClipError(
                'anova() compares with a fit, or a formula as in ". ~ . - x", without type=.'
            )
        notes.emit(known=findings.notes)
        all_notes = dict.fromkeys([*notes.messages, *findings.notes])
        return anova_table(findings.overview, tests, findings.tester.flips, all_notes, given)

    def emmeans(
        self,
        specs: Names,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        type: Literal["link", "response"] = "link",
    ) -> ClipResult:
        """Estimate marginal means, as R's emmeans does, and test each against 0 on the link scale.

        Parameters
        ----------
        specs : str or list of str
            ``"a"``, ``"~ a * b"`` for their cells, or ``"~ a | b"`` for a within each b.
        at : dict, optional
            Values or levels by variable. By default a number is at its mean, and other factors are
            averaged over with equal weights.
        type : {"link", "response"}
            The scale on which a generalised model's means are reported.

        Returns
        -------
        ClipResult
            Its terms are the means, under one max-T; `tidy` adds a column for each variable.
        """
        findings, notes = self._findings.origin or self._findings, Notes()
        tested = test_means(findings, specs, notes, at=at, scale=type)
        notes.emit(known=findings.notes)
        return ClipResult(tested)

    def emtrends(
        self, specs: Names, var: str, at: Mapping[str, ArrayLike] | None = None
    ) -> ClipResult:
        """Estimate the slopes of marginal means along a variable, on the scale of the link.

        Parameters
        ----------
        specs, at
            As in `emmeans`.
        var : str
            A numeric variable.

        Returns
        -------
        ClipResult
            Its terms are the slopes.
        """
        findings, notes = self._findings.origin or self._findings, Notes()
        tested = test_means(findings, specs, notes, at=at, trend=var)
        notes.emit(known=findings.notes)
        return ClipResult(tested)

    def pairs(self) -> ClipResult:
        """Test the differences between the means or slopes in each by-group, under one max-T.

        Returns
        -------
        ClipResult
            On the response scale of a log or logit link, its estimates are ratios.
        """
        notes = Notes()
        tested = test_pairs(self._findings, notes)
        notes.emit(known=self._findings.notes)
        return ClipResult(tested)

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
        """
        notes = Notes()
        values = predict(self._findings, newdata, notes, random=random, scale=type)
        notes.emit()
        return values

    def fitted(self) -> pd.Series | pd.DataFrame:
        """Give the fitted means, as ``predict(type="response")`` does.

        Returns
        -------
        pandas.Series or pandas.DataFrame
        """
        notes = Notes()
        values = predict(self._findings, None, notes, random=True, scale="response")
        notes.emit()
        return values

    def residuals(
        self,
        outcomes: OutcomeData | None = None,
        *,
        type: Literal["response", "pearson", "deviance"] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Give the residuals from `fitted`.

        Parameters
        ----------
        outcomes : array, optional
            The fit's own outcomes, needed where they are too large to have been kept.
        type : {"response", "pearson", "deviance"}, optional
            As in lme4, by default the first for a linear model and the last for others.

        Returns
        -------
        pandas.Series or pandas.DataFrame
        """
        notes = Notes()
        values = residuals(self._findings, outcomes, type, notes)
        notes.emit()
        return values

    def vcov(self, outcome: str | None = None) -> pd.DataFrame:
        """Give the cluster-robust covariance of an outcome's coefficients.

        Parameters
        ----------
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        pandas.DataFrame
            Its diagonal holds the squares of the standard errors.
        """
        return covariance(self._findings.origin or self._findings, outcome)

    def confint(
        self, level: float = 0.95, simultaneous: bool = False, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Find the null values that the test does not reject, with its flips held.

        A linear model's weights are held too. A generalised model is refitted for each value.

        Parameters
        ----------
        level : float
            The confidence level.
        simultaneous : bool
            Whether each term's intervals should hold for all outcomes at once.
        exponentiate : bool
            Give the limits as odds or rate ratios.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, lower, upper``. A bound is infinite when the clusters are too few, or
            the fit is one-sided.
        """
        notes = Notes()
        limits = confidence_limits(self._findings, significance(level), simultaneous=simultaneous)
        check_limits(self._findings.table, limits, notes)
        notes.emit()
        return self._table({"lower": limits[0], "upper": limits[1]}, exponentiate)

    def contrast(
        self, hypotheses: Hypotheses | None = None, *, pairwise: str | None = None, null: Null = 0.0
    ) -> ClipResult:
        """Test linear hypotheses on the coefficients, with max-T over them all and all outcomes.

        Parameters
        ----------
        hypotheses : str, dict, array or a list of these, optional
            Text such as ``"condB - condC"`` or ``"2 * x + z = 1"``, weights by coefficient, or
            rows of a matrix. A dict of these names them.
        pairwise : str, optional
            A factor, ``"a:b"`` or ``"a | b"``: the same as ``emmeans(...).pairs()``.
        null : float or dict
            Null values as in `clip`, added to any written after ``=``.

        Returns
        -------
        ClipResult
            Its terms are the contrasts.
        """
        findings, notes = self._findings.origin or self._findings, Notes()
        tested = test_contrasts(findings, notes, given=hypotheses, pairwise=pairwise, null=null)
        notes.emit(known=findings.notes)
        return ClipResult(tested)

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
            Estimates with intervals; the effect against time, with its band and significant
            stretches; the flip distribution with the observed value; a channel by time map of the
            significant statistics; the scalp; marginal means with intervals; or checks of the
            residuals. ``"auto"`` is the curve for waveforms of more than 64 outcomes, the effects
            for one outcome's marginal means, and otherwise the estimates.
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
        """
        from .report.model_plots import effects, residual_checks
        from .report.waveform_plots import WaveformPlotter

        findings, notes = self._findings, Notes()
        if kind == "effects" and findings.means is None:
            specs = term or list(findings.tester.models[0].layout.codings)[:2]
            if not specs:
                raise ClipError('The model has no factor. Plot fit.emmeans("x", at={"x": [...]}).')
            start = findings.origin or findings
            scale = "link" if start.overview.family.is_linear else "response"
            findings, term = test_means(start, specs, notes, at=None, scale=scale), None
        plotter = WaveformPlotter(findings, term, significance(level), ax, clusters)
        figures: dict[str, Callable[[], Axes]] = {
            "estimates": partial(plotter.estimates, simultaneous),
            "curve": partial(plotter.curve, outcome, simultaneous),
            "flips": partial(plotter.flips, outcome),
            "map": plotter.map,
            "effects": partial(effects, plotter, outcome, simultaneous),
            "residuals": partial(residual_checks, plotter, outcome, notes),
            "scalp": partial(plotter.scalp, time, positions, show, notes),
        }
        name = plotter.default_kind() if kind == "auto" else kind
        drawn = figures[choose("kind", name, list(figures))]()
        notes.emit(known=self._findings.notes)
        return drawn
