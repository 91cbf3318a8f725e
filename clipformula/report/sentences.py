"""The results of a report, in APA style, each beside its methods."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from ..analysis.checks.design import ALPHA
from ..analysis.p_values import TestTable
from ..analysis.questions.chains import LIKELIHOOD, Chain
from ..analysis.questions.confidence_limits import confidence_limits
from ..analysis.questions.joint import JointTests
from ..analysis.questions.neighbourhoods import ClusterFindings
from ..analysis.run import Findings
from ..design.matrix import INTERCEPT
from ..errors import Notes, listing
from ..tools.arrays import Array
from ..version import VERSION
from .document import Summary
from .extents import display_names
from .methods import describe_family, describe_methods, paper_text
from .shared_blocks import is_adjusted, shortened

_MOST_NAMED = 4  # outcomes; of more, the report counts and names the strongest
_RATIOS = ("logit", "log")
_OF_THE_GRID = ("Averaged", "Held", "These are differences")
_JOINT = "the joint statistic Q of several columns"


def apa_p(value: float, is_adjusted: bool = False) -> str:
    """Never round a p-value above 0.05 down to it."""
    shown = f"{value:.{4 if 0.05 < value < 0.0505 else 3}f}".lstrip("0")
    return "adjusted " * is_adjusted + ("p < .001" if value < 0.001 else f"p = {shown}")


def report_terms(findings: Findings, alpha: float, notes: Notes) -> Summary:
    """Report a fit, or its means, slopes or contrasts."""
    findings = findings.in_display_units()
    functions, tests, overview = findings.functions, findings.table, findings.overview
    are_means, scale = functions.kind == "means", functions.scale
    is_ratio = scale.link in _RATIOS and not (are_means or scale.is_undone)
    terms = [k for k, name in enumerate(tests.names) if name != INTERCEPT] or [0]
    label = "b" if functions.kind == "coefficients" else "estimate"
    if is_ratio or scale.ratios:
        label = "OR" if scale.link == "logit" or scale.ratios == "Odds ratios" else "ratio"
    has_baseline = INTERCEPT in findings.tester.models[0].coefficients and tests.names != [
        INTERCEPT
    ]
    if is_ratio and functions.kind == "coefficients" and not has_baseline:
        label = "exp(b)"  # some are then odds or rates, and no ratios

    def describe(term: int, outcomes: Array) -> Iterator[str]:
        limits = confidence_limits(
            findings, alpha, simultaneous=False, only=term, outcomes=outcomes
        )
        for outcome in outcomes:
            at = term, outcome
            values = np.array(
                [findings.estimate[at], *limits[:, term, outcome], findings.nulls[at]]
            )
            with np.errstate(over="ignore"):
                values = np.exp(values) if is_ratio else values
            estimate, lower, upper, null = _rounded(values)
            unit = f" {overview.units[outcome]}".rstrip() if overview.units else ""
            text = f"{label} = {estimate}{unit}, {100 * (1 - alpha):g}% CI [{lower}, {upper}]"
            text += f", tested against {null}" * bool(findings.linear_nulls[at] and not are_means)
            yield text if are_means else f"{text}, {_test(tests, at, 'T')}"

    question = [
        f"Standard errors are cluster-robust, and {100 * (1 - alpha):g}% confidence intervals "
        "invert the test for each term by itself."
    ]
    if functions.kind != "coefficients":
        caption = functions.caption[0].lower() + functions.caption[1:]
        caption += " of marginal means" * (scale.holds == "differences" and "means" not in caption)
        source = " (Searle et al., 1980)" * ("marginal means" in caption)
        described = [note for note in findings.lasting if note.startswith(_OF_THE_GRID)]
        question[:0] = [
            f"We report {caption}{source}.",
            *described,
        ]
    family, own = ([], []) if are_means else describe_family(tests)
    methods = describe_methods(
        findings, tests.scores, tests.alternative, [*question, *family], ["the intervals", *own]
    )
    results = [
        _sentence(
            findings, tests, term, functions.printed_names[term], describe, counts=not are_means
        )
        for term in terms
    ]
    about = findings.notes_on([*(tests.names[term] for term in terms)])
    return paper_text(methods, results, [*about, *notes.messages])


def report_joint(found: JointTests, notes: Sequence[str]) -> Summary:
    findings, tests = found.findings, found.table

    def describe(term: int, outcomes: Array) -> Iterator[str]:
        return (_test(tests, (term, k), f"Q({tests.df[term, k]})") for k in outcomes)

    family, own = describe_family(tests)
    question = [f"Terms were tested with all their columns together, {found.given}.", *family]
    methods = describe_methods(
        findings, tests.scores, None, question, [*[_JOINT] * int(tests.df.max() > 1), *own]
    )
    results = [_sentence(findings, tests, k, name, describe) for k, name in enumerate(tests.names)]
    return paper_text(methods, results, notes)


def report_chain(chain: Chain, notes: Sequence[str]) -> Summary:
    table, models = chain.table, chain.models
    several, largest = len(models[0].overview.outcomes) > 1, models[-1]
    formulas = "; ".join(shortened(each.overview.formulas[0]) for each in models)
    question = [f"These models were compared in turn: {formulas}."]
    if (table["test"] == LIKELIHOOD).any():
        question.append(
            "Random parts were compared by the likelihood ratio of fits by maximum likelihood, "
            "which "
            "rests on the mixed model"
            + "; across outcomes, it was adjusted (Holm, 1979)" * several
            + "."
        )
    methods = [*question, f"The analysis used clipformula {VERSION}."]
    if scores := chain.scores:
        question += [
            "Flip tests were adjusted across outcomes by max-T (Westfall & Young, 1993)."
        ] * several
        methods = list(describe_methods(largest, scores, None, question, [_JOINT]))
    results = [
        f"Adding {row.term}{f', in {row.outcome}' * several}: "
        f"{'chi-square' if row.test == LIKELIHOOD else 'Q'}({row.df}) = {row.statistic:.2f}, "
        f"{apa_p(row.p_adjusted, several)}."
        for row in table.dropna(subset="p_value").itertuples()
    ]
    return paper_text(methods, results, notes)


def report_clusters(
    findings: Findings, found: Sequence[ClusterFindings], table: pd.DataFrame, notes: Sequence[str]
) -> Summary:
    thresholds = dict.fromkeys(f"{'t' if k.is_signed else 'F'} = {k.threshold:.3g}" for k in found)
    question = [
        f"Neighbouring outcomes ({found[0].neighbours}) beyond {' or '.join(thresholds)} were "
        "joined, "
        "and each such cluster's mass was compared with the largest of each flip, for each term by "
        "itself (Maris & Oostenveld, 2007). A cluster's p-value shows that something in it has an "
        f"effect, not where or when; with {1 - found[0].alpha:.0%} confidence, at least the share "
        "given has one (Andreella et al., 2023)."
    ]
    results = []
    for each in found:
        own = table[table["term"] == each.term]
        shown = own[own["p_value"] <= ALPHA]
        described = [
            f"{row.extent} ({row.size} outcomes, mass = {row.mass:.1f}, {apa_p(row.p_value)}, at "
            f"least {np.floor(100 * row.tdp + 1e-9):.0f}% with an effect)"
            for row in (shown if len(shown) else own[:1]).itertuples()
        ]
        start = f"{len(shown)} of {len(own)} clusters were significant at .05"
        joint = ": " if len(shown) else "; the strongest was " * bool(described)
        results.append(f"For {each.term}, {start}{joint}{listing(described, 5)}.")
    scores, own_parts = (
        {each.term: each.score for each in found},
        ["applying cluster mass to these flips"],
    )
    alternative = findings.table.alternative if all(k.is_signed for k in found) else None
    return paper_text(
        describe_methods(findings, scores, alternative, question, own_parts), results, notes
    )


def _sentence(
    findings: Findings,
    tests: TestTable,
    term: int,
    name: str,
    describe: Callable[[int, Array], Iterator[str]],
    *,
    counts: bool = True,
) -> str:
    """Describe each outcome of a term if they are few. Else count them, and give the strongest."""
    grid, p_values = findings.overview.grid, tests.p_adjusted[term]
    known = ~np.isnan(p_values if counts else findings.estimate[term])
    if not len(ran := np.flatnonzero(known)):
        return f"{name} could not be tested."
    start = f"{name}: "
    if len(ran) > _MOST_NAMED and counts:
        found = (p_values <= ALPHA).sum()
        start += f"{found:,} of {len(ran):,} outcomes were significant at .05. Strongest: "
        ran = np.lexsort((-np.abs(tests.observed[term]), p_values))[:3]
    elif len(ran) > _MOST_NAMED:
        start, ran = (
            f"{name}, in the first {_MOST_NAMED} of {len(ran):,} outcomes: ",
            ran[:_MOST_NAMED],
        )
    labels = [f"{label}, " * (len(grid.names) > 1) for label in display_names(grid, ran)]
    return start + "; ".join(map(str.__add__, labels, describe(term, ran))) + "."


def _test(tests: TestTable, at: tuple[int, int], symbol: str) -> str:
    return f"{symbol} = {tests.observed[at]:.2f}, {apa_p(tests.p_adjusted[at], is_adjusted(tests))}"


def _rounded(values: Array) -> list[str]:
    """Use two decimals, or as many as show the interval's width to two digits."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs([values[0], values[2] - values[1]])
    size = sizes[np.isfinite(sizes) & (sizes > 0)][-1:].min(initial=1)
    decimals = max(2, 1 - int(np.floor(np.log10(size))))
    return [
        "NA"
        if np.isnan(value)
        else f"{value:.3g}"
        if decimals > 6 or abs(value) > 1e7
        else f"{value:.{decimals}f}"
        for value in values
    ]
