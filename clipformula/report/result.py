"""The result of a test, and all that can be asked of it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis.diagnostics import note_coding_dependence
from ..analysis.hypotheses import read_nulls, single, term_hypotheses
from ..analysis.linear import pairwise_rows, read_contrasts
from ..analysis.options import significance
from ..analysis.run import Analysis
from ..analysis.testing import Tests
from ..arrays import Array, spans
from ..errors import ClipError, Notes, choose
from ..inference import combine, discovery
from ..inference.adjust import ADJUSTMENTS, method_name
from ..progress import portion, progress_bar
from .anova import anova_table
from .document import Summary
from .summary import DEFAULT_ROWS, summarise
from .tables import long_table, on_grid, outcome_index, outcome_mask, term_index
from .working_model import WorkingModel, describe_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ClipResult:
    """What `clip` and `flip2sss` return. It never changes, and is not built directly.

    It can be pickled, but only the same version of clipformula is promised to load it.
    """

    def __init__(
        self,
        analysis: Analysis,
        tests: Tests,
        nulls: dict[str, Array],
        notes: Notes,
        coefficients: ClipResult | None = None,
    ) -> None:
        self._analysis, self._tests, self._nulls = analysis, tests, nulls
        self._notes = tuple(notes.messages)
        self._coefficients = coefficients  # for contrasts, the result that they came from

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _progress(self, label: str) -> Any:
        return progress_bar(self._analysis.options.progress, label)

    @property
    def n_obs(self) -> int:
        """The number of rows of the data that at least one outcome used."""
        return self._analysis.n_obs

    @property
    def n_clusters(self) -> int:
        """The number of clusters; when two factors are flipped, that of the larger one."""
        return self._analysis.groups[self._analysis.flipped[0]]

    @property
    def clusters(self) -> dict[str, int]:
        """The number of clusters of each flipped factor."""
        return {name: self._analysis.groups[name] for name in self._analysis.flipped}

    @property
    def n_flips(self) -> int:
        """The number of flips, the identity included."""
        return len(self._analysis.flips)

    @property
    def dropped_columns(self) -> list[str]:
        """The columns of the model matrix that were dropped as collinear, as R drops them."""
        return list({name: None for model in self._analysis.all_models for name in model.dropped})

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row per outcome: its name, its ``n_obs``, and its label on each axis."""
        analysis = self._analysis
        table = {"outcome": analysis.outcomes, "n_obs": analysis.outcome_n_obs}
        return pd.DataFrame(table | analysis.grid.labels() | table)

    def summary(self, max_rows: int | None = DEFAULT_ROWS) -> Summary:
        """Make the lme4-style report.

        Parameters
        ----------
        max_rows : int or None
            With more tests than this, only each term's strongest outcomes are listed.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in notebooks, and has ``to_html()``,
            ``to_markdown()`` and ``to_latex()``.
        """
        if max_rows is not None and not (isinstance(max_rows, int | np.integer) and max_rows > 0):
            raise ClipError(f"max_rows={max_rows!r} must be a positive integer, or None for all.")
        caption = "Fixed effects:" if self._coefficients is None else "Contrasts:"
        return summarise(self._analysis, self._tests, self._nulls, self._notes, caption, max_rows)

    def _columns(self) -> dict[str, Array]:
        tests = self._tests
        return {
            "estimate": tests.fitted.estimate,
            "std_error": tests.fitted.std_error,
            "statistic": tests.observed,
            "p_value": tests.p_value,
            "p_adjusted": tests.p_adjusted,
        }

    def tidy(self) -> pd.DataFrame:
        """Tabulate the tests.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, estimate, std_error, statistic, p_value, p_adjusted``, one row per
            outcome and coefficient. The labels of xarray or MNE outcomes follow as columns.
        """
        return long_table(self._analysis, self._tests, self._columns())

    def to_array(self, term: str | None = None, column: str = "p_adjusted") -> Any:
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
        columns, grid = self._columns(), self._analysis.grid
        values = columns[choose("column", column, list(columns))][term_index(self._tests, term)]
        if grid.origin != "xarray":
            return on_grid(grid, values)
        import xarray

        return xarray.DataArray(on_grid(grid, values), grid.axes, list(grid.axes), column)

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
        statistic = self._tests.statistics.get(term_index(self._tests, term))
        values = np.full((self.n_flips, len(self._analysis.outcomes)), np.nan)
        if statistic is not None:
            outcomes = statistic.scores.outcomes
            for part in spans(len(outcomes), statistic.flips.block_rows):
                values[:, outcomes[part]] = statistic.values(np.arange(part.start, part.stop)).T
        return values

    def working_model(self, outcome: str | None = None) -> WorkingModel:
        """Give an outcome's full mixed fit, as lmer would report it.

        Parameters
        ----------
        outcome : str, optional
            Needed if there are several.

        Returns
        -------
        WorkingModel
            With ``criterion``, ``fixef``, ``varcorr``, ``singular``, ``converged`` and
            ``messages``. Under independence it is the linear model.
        """
        analysis, fitted = self._analysis, self._tests.fitted
        index = outcome_index(analysis, outcome)
        fit = fitted.full_fit(index)
        if fit is None:
            raise ClipError(f"{analysis.outcomes[index]} was not fitted. The summary says why.")
        if fit.components is None or analysis.family or analysis.options.working == "known":
            raise ClipError("No mixed model was fitted here. The estimates are in tidy().")
        messages = [f"{label}: {message}" for label, message in fitted.messages.get(index, [])]
        return describe_fit(fit, fit.components, messages)

    def adjust(self, method: str = "maxT", by: str | None = "term") -> ClipResult:
        """Adjust the p-values in another way.

        Parameters
        ----------
        method : {"maxT", "maxT-single", "minp", "minp-single", "holm", "bonferroni", "BH", "none"}
            ``"maxT"`` and ``"minp"`` are step-down. ``"BH"`` bounds the false discovery rate, the
            others the familywise error rate.
        by : {"term", "outcome", None}
            A family for each term, across outcomes; for each outcome, across terms; or just one.

        Returns
        -------
        ClipResult
            A new result with another ``p_adjusted``.
        """
        result = copy.copy(self)
        with self._progress("adjust") as advance:
            result._tests = self._tests.adjusted(method_name(method, ADJUSTMENTS), by, advance)
        return result

    def combine(
        self,
        method: str | Callable[[Array], Any] = "maxT",
        by: str | None = "term",
        outcomes: Any = None,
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
        tests, wanted = self._tests, outcome_mask(self._analysis, outcomes)
        if not wanted.any():
            raise ClipError("outcomes= selects nothing. Name at least one outcome.")
        rows = []
        labels = tests.names if by == "term" else self._analysis.outcomes
        with self._progress("combine") as advance:
            groups = [g for g in tests.groups(by, wanted) if by != "outcome" or wanted[g[0]]]
            for index, at in groups:
                found = (
                    combine.combine(tests.family(*at), method) if len(at[0]) else (np.nan, np.nan)
                )
                rows.append((labels[index], len(at[0]), *found))
                advance(1 / len(groups))
        table = pd.DataFrame(rows, columns=[by or "", "n_tests", "statistic", "p_value"])
        return table if by else table.drop(columns="")

    def anova(self) -> pd.DataFrame:
        """Test each term with all its columns together, given all the other terms.

        The null is that the term's coefficients all equal their null values. The test has no
        direction, whatever the fit's alternative.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, df, statistic, p_value, p_adjusted``, adjusted by step-down max-T
            across outcomes. ``to_html()``, ``to_markdown()`` and ``to_latex()`` give a finished
            table, and ``attrs["notes"]`` has the notes.
        """
        analysis, notes = self._analysis, Notes()
        hypotheses = term_hypotheses(analysis.all_models, (self._coefficients or self)._nulls)
        note_coding_dependence(analysis.all_models, [each.name for each in hypotheses], notes)
        with self._progress("anova") as advance:
            tests = analysis.test(hypotheses, notes, advance, joint=True)
        notes.emit(known=self._notes)
        return anova_table(analysis, tests, list(dict.fromkeys([*notes.messages, *self._notes])))

    def confint(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """Find the null values that the test does not reject, with its flips and weights held.

        Parameters
        ----------
        level : float
            The confidence level.
        simultaneous : bool
            Whether each term's intervals should hold for all outcomes at once.

        Returns
        -------
        pandas.DataFrame
            ``outcome, term, lower, upper``. A bound is infinite when the clusters are too few, or
            the fit is one-sided.
        """
        lower, upper = self._bounds(level, simultaneous)
        return long_table(self._analysis, self._tests, {"lower": lower, "upper": upper})

    def _bounds(self, level: float, simultaneous: bool, only: int | None = None) -> Array:
        with self._progress("confint") as advance:
            offsets = self._tests.intervals(significance(level), simultaneous, advance, only)
        return offsets + np.array(list(self._nulls.values()))

    def contrast(
        self, hypotheses: Any = None, *, pairwise: str | None = None, null: Any = 0.0
    ) -> ClipResult:
        """Test linear hypotheses on the coefficients, with max-T over them all and all outcomes.

        Parameters
        ----------
        hypotheses : str, dict, array or a list of these, optional
            Text such as ``"condB - condC"`` or ``"2 * x + z = 1"``, weights by coefficient, or
            rows of a matrix. A dict of these names them.
        pairwise : str, optional
            A factor. All differences between its levels are tested, averaged equally over the
            levels of other factors, with numeric predictors at their means.
        null : float or dict
            Null values as in `clip`, added to any written after ``=``.

        Returns
        -------
        ClipResult
            Its terms are the contrasts.
        """
        analysis, origin = self._analysis, self._coefficients or self
        models, notes = analysis.all_models, Notes(dict.fromkeys(origin._notes, False))
        if (hypotheses is None) == (pairwise is None):
            raise ClipError('Pass either hypotheses, as in "condB - condC", or pairwise="cond".')
        written: dict[str, float] = {}
        if pairwise is None:
            names = list({name: None for model in models for name in model.coefficients})
            rows, written = read_contrasts(hypotheses, names)
        else:
            factor, rows = pairwise_rows(pairwise, models)
            notes.add(f"These are differences between marginal means of {factor}.")
        given = read_nulls(null, list(rows), analysis.outcomes)
        nulls = {name: values + written.get(name, 0.0) for name, values in given.items()}
        with self._progress("contrast") as advance:
            half = portion(advance, 0.5)
            tests = analysis.test(
                [single(name, rows[name], nulls[name]) for name in rows], notes, half
            )
            tests = tests.adjusted("maxT", None, half)
        notes.emit(known=origin._notes)
        return ClipResult(analysis, tests, nulls, notes, origin)

    def tdp(
        self, outcomes: Any = None, *, term: str | None = None, level: float = 0.95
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
        tests, alpha = self._tests, significance(level)
        wanted, rows = outcome_mask(self._analysis, outcomes), []
        for index, at in tests.groups("term"):
            if term is not None and index != term_index(tests, term):
                continue
            size, found = int(wanted[at[1]].sum()), 0
            if size:
                family = tests.family(*at)
                slope = discovery.calibrate(family, alpha)
                found = discovery.true_discoveries(family.observed()[wanted[at[1]]], slope)
            rows.append((tests.names[index], size, found, found / size if size else np.nan))
        return pd.DataFrame(rows, columns=["term", "n_outcomes", "true_discoveries", "tdp"])

    def plot(
        self,
        kind: str = "estimates",
        term: str | None = None,
        *,
        outcome: str | None = None,
        ax: Axes | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        time: float | None = None,
        positions: Any = None,
    ) -> Axes:
        """Draw a figure. This needs the extra ``plot``, and the scalp map ``mne`` too.

        Parameters
        ----------
        kind : {"estimates", "flips", "map", "scalp"}
            Estimates with intervals; the flip distribution with the observed value; a channel by
            time map of the significant statistics; or adjusted p-values on the scalp.
        term : str, optional
            The coefficient. By default the first after the intercept or, for the estimates of a
            single outcome, all of those.
        outcome : str, optional
            For ``"flips"``. By default, the maximum over the outcomes is shown.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        level : float
            The confidence level. Adjusted p-values above ``1 - level`` are drawn grey.
        simultaneous : bool
            For ``"estimates"``: as in `confint`.
        time : float, optional
            For ``"scalp"`` with channel by time outcomes. By default, each channel shows its
            smallest adjusted p-value.
        positions : str, MNE montage or Info, or dict, optional
            For ``"scalp"``. By default the Epochs' own, or else MNE's standard 10-05 positions.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots import Plotter

        plotter = Plotter(self._analysis, self._tests, self._nulls, term, significance(level), ax)
        kind = choose("kind", kind, ["estimates", "flips", "map", "scalp"])
        if kind == "estimates":
            return plotter.estimates(partial(self._bounds, level, simultaneous), simultaneous)
        if kind == "flips":
            return plotter.flips(outcome)
        return plotter.map() if kind == "map" else plotter.scalp(time, positions)
