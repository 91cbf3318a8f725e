"""Power by simulation, in which each simulated study is one outcome."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from ...errors import ClipError, Notes, listing, unknown_names
from ...fitting.batch import Batch
from ...fitting.null_fits import fit_hypotheses
from ...fitting.options import checked_count, checked_seed
from ...fitting.reading import Reader
from ...hypotheses.coefficients import columns_by_term
from ...hypotheses.hypothesis import Hypothesis, Statement
from ...hypotheses.names import find_name
from ...inference.flips import draw_flips
from ...inference.scores.score import Score
from ...tools.arrays import Array, spans
from ...tools.limits import MAX_DRAWS
from ...tools.progress import Advance, portion, silent
from ..model.mixed_fit import MixedFit, mixed_fit
from ..model.outcome_rows import OutcomeRows
from ..model.simulation import check_drawable, draw_outcomes
from ..p_values import flip_scores
from ..run import Findings

_STUDIES = 250  # that share their flips; fresh ones average out the flips' own error
_VALUES = 1 << 23
_NOT_A_SIZE = 0.15  # standard errors


@dataclass(frozen=True)
class _Target:
    """`rows` (K, coefficients) are set to the effect, less the `offset`. Their test is the first of
    the `hypotheses`, and is adjusted for any others.
    """

    name: str
    columns: list[str]
    rows: Array
    offset: float
    hypotheses: list[Hypothesis]


def simulate_power(
    findings: Findings,
    asked: Mapping[str, Any],
    outcome: str | None,
    seed: Any,
    notes: Notes,
) -> pd.DataFrame:
    """`asked` has term, effect, n_clusters, n_sims and alpha, each one value or a list."""
    lists = {name: _as_list(name, value) for name, value in asked.items()}
    _check(findings, lists)
    fit, seed = mixed_fit(findings, outcome, notes), checked_seed(seed)
    check_drawable(fit, notes)
    targets, flipped = (
        [_target(findings, fit, term) for term in lists["term"]],
        findings.overview.flipped,
    )
    sizes = [each for given in lists["n_clusters"] for each in _sizes(fit.rows, flipped[0], given)]
    cells = list(itertools.product(targets, sizes, lists["effect"], lists["n_sims"]))
    betas = [_with_effect(fit, target, effect, notes) for target, _, effect, _ in cells]
    # Every cell has the same draws, so that a curve is smooth.
    entropy, table = np.random.default_rng(seed).integers(2**62), []
    with findings.progress("power") as advance:
        for (target, size, effect, count), beta in zip(cells, betas, strict=True):
            rows = fit.rows
            for name, n_levels in size.items():
                rows = rows.with_levels(name, n_levels)
            studies = _Studies(fit, rows, target, beta, np.random.default_rng(entropy))
            p_values = studies.run(int(count), portion(advance, 1 / len(cells)), notes)
            for alpha in lists["alpha"]:
                hits = int((p_values <= alpha).sum())
                lower = betaincinv(hits, count - hits + 1, 0.025) if hits else 0.0
                upper = betaincinv(hits + 1, count - hits, 0.975) if hits < count else 1.0
                shown = size[flipped[0]] if list(size) == [flipped[0]] else size
                table.append([shown, effect, hits / count, lower, upper, target.name, count, alpha])
    others = ["term", "n_sims", "alpha"]
    frame = pd.DataFrame(
        table, columns=["n_clusters", "effect", "power", "lower", "upper", *others]
    )
    frame.attrs["settings"] = {k: frame.pop(k)[0] for k in others if len(lists[k]) == 1}
    return frame


def _as_list(name: str, given: Any) -> list[Any]:
    is_list = isinstance(given, Sequence | np.ndarray | pd.Series) and not isinstance(given, str)
    if is_list and not len(given):
        raise ClipError(f"{name}= is empty. Give at least one value.")
    return list(given) if is_list else [given]


def _check(findings: Findings, lists: Mapping[str, list[Any]]) -> None:
    if any(effect is None for effect in lists["effect"]):
        raise ClipError(
            "Give effect=, the smallest that would matter. It has no default, since power at the "
            "observed effect only restates the p-value. With effect=0 you get the test's size."
        )
    for count in lists["n_sims"]:
        checked_count("n_sims", count, 1, 1000, MAX_DRAWS)
    if not all(isinstance(alpha, Real) and 0 < float(alpha) < 1 for alpha in lists["alpha"]):
        raise ClipError(f"alpha={lists['alpha']} must lie between 0 and 1, as 0.05 does.")
    if findings.functions.scale.is_undone:
        raise ClipError(
            'effect= is on the scale of the test. Leave out type="response" for power().'
        )
    if findings.overview.options.known is not None:
        raise ClipError("power() draws from the formula's random part. Fit without V=.")
    if findings.tester.options.score == "skewed":
        raise ClipError(
            'The skewed score pools many outcomes, and power() is of one. Use score="auto".'
        )


def _sizes(rows: OutcomeRows, main: str, given: Any) -> Iterator[dict[str, int]]:
    if given is None:
        given = len(np.unique(rows.groups[main].codes))
    by_factor = dict(given) if isinstance(given, Mapping) else {main: given}
    if unknown := [str(name) for name in by_factor if name not in rows.groups]:
        raise unknown_names("grouping factor", unknown, list(rows.groups))
    for counts in itertools.product(*(_as_list("n_clusters", each) for each in by_factor.values())):
        yield {
            k: checked_count("n_clusters", n, 2, 40, MAX_DRAWS)
            for k, n in zip(by_factor, counts, strict=True)
        }


def _target(findings: Findings, fit: MixedFit, term: str | None) -> _Target:
    functions, model, table = findings.functions, fit.rows.model, findings.table
    of_terms = columns_by_term([model]) if functions.kind == "coefficients" else {}
    name = None if term is None else find_name(str(term), of_terms)
    nulls = dict(zip(functions.names, findings.linear_nulls[:, fit.outcome], strict=True))
    if name is not None and len(columns := of_terms[name]) > 1:
        rows = np.eye(len(model.kept))[[model.coefficients.index(column) for column in columns]]
        null = np.array([[nulls.get(column, 0.0)] for column in columns])
        joint = Hypothesis.joint(name, {model: Statement(rows, null)}, 1)
        return _Target(name, columns, rows, 0.0, [joint])
    index = functions.index(term if name is None else of_terms[name][0])
    if table.rows[index, fit.outcome] < 0:
        raise ClipError(f"{functions.names[index]} has no test in this fit. The summary says why.")
    others = np.flatnonzero(table.rows[:, fit.outcome] >= 0).tolist()
    is_adjusted = table.by != "term" and table.method not in ("none", "tfce")
    hypotheses = []
    for place in dict.fromkeys([index, *others * is_adjusted]):
        whole = table.hypotheses[place].hypothesis
        null = whole.nulls[[fit.outcome]]
        stated = {model: Statement(whole.statements[model].rows, null[None])}
        hypotheses.append(Hypothesis(whole.name, stated, null))
    rows, name = hypotheses[0].statements[model].rows, functions.names[index]
    return _Target(name, [name], rows, functions.offsets[index, fit.outcome], hypotheses)


def _with_effect(fit: MixedFit, target: _Target, effect: Any, notes: Notes) -> Array:
    """Change only a term's own coefficients; for a contrast, change the fitted values least."""
    coordinates = fit.fits.batch.coordinates
    rows = target.rows[:, coordinates.kept]
    now = rows @ fit.beta + target.offset
    is_by_name = isinstance(effect, Mapping) and set(effect) <= set(target.columns)
    given = [effect.get(column, 0.0) for column in target.columns] if is_by_name else [effect]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in given):
        raise ClipError(
            f"effect={effect!r} must be a number, or a dict of them by {listing(target.columns)}."
        )
    wanted = np.array(given, dtype=float)
    if len(wanted) < len(now):
        wanted = wanted * now / now[np.abs(now).argmax()]
    if wanted.any() and np.allclose(wanted, now, 0.005, 0):
        notes.warn(
            f"That is the observed effect of {target.name}, whose power only restates the p-value. "
            "Use the smallest effect that would matter."
        )
    along = rows.T
    if fit.rows.findings.functions.kind != "coefficients":
        along = coordinates.to_kept @ coordinates.to_kept.T @ along
    return np.asarray(fit.beta + along @ np.linalg.solve(rows @ along, wanted - now))


@dataclass(frozen=True)
class _Studies:
    """Studies on the same `rows`, with the coefficients `beta`."""

    fit: MixedFit
    rows: OutcomeRows
    target: _Target
    beta: Array
    rng: np.random.Generator

    def run(self, count: int, advance: Advance, notes: Notes) -> Array:
        """Give each study's p-value, or NaN."""
        stated = self.target.hypotheses[0].statements[self.rows.model]
        kept = self.fit.fits.batch.coordinates.kept
        is_null = np.allclose(stated.rows[:, kept] @ self.beta, stated.null[:, 0], 0, 1e-9)
        found, scores = np.empty((2, count)), list[Score]()
        for part in spans(count, min(_STUDIES, _VALUES // len(self.rows.at))):
            y = draw_outcomes(self.fit, self.rows, self.beta, part.stop - part.start, self.rng)
            found[:, part] = self._test(
                y, scores, estimates=is_null and not self.fit.family.is_linear
            )
            advance(y.shape[1] / count)
        p_values, estimates = found[0], found[1, np.isfinite(found[1])]
        if lacking := np.isnan(p_values).sum():
            notes.warn(
                f"The test of {self.target.name} could not be computed in {lacking} of {count} "
                "studies, which count as finding nothing. They have too few clusters or events."
            )
        bias = np.median(estimates) - stated.null[0, 0] if len(estimates) > 1 else 0
        if bias and abs(bias) > max(_NOT_A_SIZE, 4 / np.sqrt(len(estimates))) * estimates.std():
            notes.warn(
                f"With no conditional effect, the population average of {self.target.name} is "
                "still "
                f"about {bias:.2g} from its null. That is what is tested, so this rate is no size."
            )
        return p_values

    def _test(self, y: Array, scores: list[Score], *, estimates: bool) -> Array:
        """The `scores` are those that one study by itself would get, and are found once."""
        findings, count = self.rows.findings, y.shape[1]
        options, hypotheses = findings.tester.options, self.target.hypotheses
        if not scores:
            first = self._read(y[:, [np.ptp(y, axis=0).argmax()]])
            alone = fit_hypotheses(hypotheses, first, options.score, tests=False)[0]
            scores += [each.score for each in alone]
        batches = self._read(y)
        scored = [
            fit_hypotheses([_for_outcomes(each, count)], batches, score, estimates=estimates)[0][0]
            for each, score in zip(hypotheses, scores, strict=True)
        ]
        n_levels = sum(len(self.rows.groups[name].levels) for name in findings.overview.flipped)
        flips = draw_flips(n_levels, options.n_flips, self.rng)
        alternative = options.alternative if hypotheses[0].is_about_a_number else "greater"
        table = flip_scores(scored, np.ones((len(scored), count), bool), flips, alternative, silent)
        if len(scored) > 1:
            table = table.adjusted(findings.table.method, "outcome", silent)
        return np.array(
            [(table.p_adjusted if len(scored) > 1 else table.p_value)[0], scored[0].estimate]
        )

    def _read(self, y: Array) -> list[Batch]:
        return Reader(self.rows.study(y), self.rows.findings.overview.options, Notes()).read(silent)


def _for_outcomes(hypothesis: Hypothesis, count: int) -> Hypothesis:
    stated = {
        model: replace(each, null=np.repeat(each.null, count, axis=1))
        for model, each in hypothesis.statements.items()
    }
    return replace(hypothesis, statements=stated, nulls=np.repeat(hypothesis.nulls, count))
