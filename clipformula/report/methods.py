"""The methods paragraph of a report, true of the fit in hand."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from ..analysis.p_values import TestTable
from ..analysis.run import Findings
from ..errors import Caution, listing
from ..inference.adjust import ADJUSTMENTS
from ..inference.scores.score import Score
from ..version import VERSION
from .blocks import Lines
from .document import Summary
from .references import REFERENCES
from .shared_blocks import FAMILIES, describe_codings, describe_working, is_adjusted, shortened

_SCORES = {
    "standardized": "the standardized score (De Santis et al., 2025)",
    "effective": "the effective score (Hemerik et al., 2020)",
    "sandwich": "a score studentized by each flip's own cluster sandwich (after Cameron et al., "
    "2008)",
    "skewed": "a sandwich score (after Cameron et al., 2008) corrected for the outcomes' skewness",
}
_SOURCES = {
    "maxT": "Westfall & Young, 1993",
    "minp": "Westfall & Young, 1993",
    "holm": "Holm, 1979",
    "bonferroni": "Dunn, 1961",
    "sidak": "Sidak, 1967",
    "BH": "Benjamini & Hochberg, 1995",
    "tfce": "Smith & Nichols, 2009",
}


def paper_text(methods: Iterable[str], results: Iterable[str], notes: Iterable[str]) -> Summary:
    """Join the sentences, and add the cautions among the `notes` and the works that are cited."""
    paragraph, cautions = " ".join(methods), [n for n in notes if isinstance(n, Caution)]
    parts: dict[str, Sequence[str]] = {
        "Methods": [paragraph],
        "Results": list(results),
        "Cautions": cautions,
        "References": sorted(full for short, full in REFERENCES.items() if short in paragraph),
    }
    blocks = [
        Lines([f"{name}. {lines[0]}", *lines[1:]], is_prose=True)
        for name, lines in parts.items()
        if lines
    ]
    return Summary("Report", blocks)


def describe_methods(
    findings: Findings,
    scores: Mapping[str, Score],
    alternative: str | None,
    question: Sequence[str],
    own: Sequence[str] = (),
) -> Iterator[str]:
    """`question` says what was asked of the fit, and `own` which parts of that are not published.

    Tests without a direction have no `alternative`.
    """
    overview, flips = findings.overview, findings.tester.flips
    yield from _model(findings)
    test = "clusterwise sign-flip score test (Andreella & Finos, 2026)"
    if overview.first_stage:
        test = "two-stage sign-flip test (Andreella et al., 2025)"
    flipped = " and ".join(f"the {overview.groups[k]} levels of {k}" for k in overview.flipped)
    yield (
        f"Effects were tested with the {test}, flipping the signs of the score contributions of "
        f"{flipped} ({len(flips):,} flips; {flips.origin})."
    )
    reach = f"Conclusions generalise to new levels of {' and of '.join(overview.flipped)}"
    fixed = [name for name in overview.groups if name in overview.held_fixed]
    yield f"{reach}, but hold only for these levels of {listing(fixed)}." if fixed else f"{reach}."
    if not overview.first_stage:
        yield (
            "The test assumes a correct mean and independent clusters, but no correct covariance "
            "within them. The working covariance was: "
            f"{describe_working(overview, findings.fits.full)}."
        )
    by_score: dict[str, list[str]] = {}
    for name, score in scores.items():
        by_score.setdefault(score.name, []).append(name)
    used = " and ".join(
        _SCORES.get(kind, f"the {kind} score") + f" for {listing(names, 4)}" * (len(by_score) > 1)
        for kind, names in by_score.items()
    )
    sides = {None: "", "two-sided": "were two-sided and "}.get(
        alternative, f"were one-sided ({alternative}) and "
    )
    yield f"Tests {sides}used {used}."
    yield from question
    own = [
        *["flipping two crossed factors"] * (len(overview.flipped) > 1),
        *["the use of a generalised model"] * (not overview.options.family.is_linear),
        *["the pooled working covariance"] * (findings.request.working == "pooled"),
        *(f"the {kind} score" for kind in by_score if kind not in ("standardized", "effective")),
        *own,
    ]
    yield f"The analysis used clipformula {VERSION}."
    if own:
        yield f"That package's own extensions, checked by simulation, are: {'; '.join(own)}."


def _model(findings: Findings) -> Iterator[str]:
    overview, record = findings.overview, findings.overview.rows
    family, count = overview.family, len(overview.outcomes)
    formulas = listing(map(shortened, overview.formulas), 5)
    kind = "linear" if family.is_linear else f"{family.name} ({family.link} link)"
    where = f" within each level of {overview.flipped[0]}" * bool(overview.first_stage)
    each = f", for each of {count:,} outcomes" * (count > 1)
    yield f"We fitted the {kind} model {formulas}{where} to {overview.n_obs:,} rows{each}."
    losses = {
        "were outside the subset": len(record.index) - record.n_chosen,
        "were dropped as incomplete or unusable": record.n_chosen - overview.n_obs,
    }
    if lost := [f"{number:,} {why}" for why, number in losses.items() if number]:
        yield f"Of the data's {len(record.index):,} rows, {' and '.join(lost)}."
    if (fewest := overview.outcome_n_obs.min()) < (most := overview.outcome_n_obs.max()):
        yield f"Each outcome kept all the rows that it had, from {fewest:,} to {most:,}."
    yield from describe_codings(findings.tester.models)
    if not overview.options.family.is_linear:
        yield "The model is marginal, so estimates are population averages (Liang & Zeger, 1986)."


def describe_family(tests: TestTable) -> tuple[list[str], list[str]]:
    """Give the sentences on the adjustment, and any part of it that is the package's own."""
    if not is_adjusted(tests):
        return ["P-values were not adjusted for multiplicity."] * (tests.rows.size > 1), []
    source = _SOURCES[tests.method.split("-")[0]]
    said = [
        f"P-values were adjusted {FAMILIES[tests.by]} by {ADJUSTMENTS[tests.method]} ({source})."
    ]
    said += [f"Neighbours were: {tests.neighbours.description}."] if tests.neighbours else []
    own = {
        "BH-pooled": ["pooling the flips of all tests"],
        "tfce": ["applying TFCE to these flips"],
    }
    return said, own.get(tests.method, [])
