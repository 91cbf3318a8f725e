"""Compare models in turn: by flips where their fixed effects differ, and else by likelihood."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ...design.clusters import is_nested
from ...design.rank import orthonormalise
from ...errors import ClipError, Notes
from ...inference.adjust import holm
from ...inference.scores.score import Score
from ..model.mixed_fit import MixedFit, mixed_fit
from ..run import Findings
from .joint import lacking_effects, test_jointly

LIKELIHOOD = "likelihood ratio"
_SAME = "The two models have the same fixed and random effects, so there is nothing to test."


@dataclass(frozen=True)
class Chain:
    """The `table` has a row for each step between the `models`, and each outcome."""

    table: pd.DataFrame
    models: list[Findings]
    scores: dict[str, Score]


def compare_models(models: Sequence[Findings], notes: Notes) -> Chain:
    """As in lme4, they are sorted by their numbers of parameters, and each is held to the last."""
    if any(each.functions.kind != "coefficients" for each in models):
        raise ClipError("anova() compares fits, not their means or contrasts. Pass the fits.")
    steps, scores, models = [], dict[str, Score](), sorted(models, key=_size)
    for smaller, larger in itertools.pairwise(models):
        outcomes = larger.overview.outcomes
        if lacking_effects(larger, smaller)[1].statements:
            found = test_jointly(larger, smaller, notes, kind=3, balanced=False)
            table, name, test = found.table, found.table.names[0], "sign flips"
            scores |= table.scores
            values = [table.df[0], table.observed[0], table.p_value[0], table.p_adjusted[0]]
        else:
            pairs = [
                [mixed_fit(m, k, notes, reml=False) for m in (smaller, larger)] for k in outcomes
            ]
            df, statistic = np.array([_likelihood_ratio(*pair) for pair in pairs]).T
            name, test, p_value = _added_bars(*pairs[0]), LIKELIHOOD, chdtrc(df, statistic)
            values = [df.astype(int), statistic, p_value, holm(p_value)]
            notes.add(
                "A likelihood-ratio test rests on the mixed model, here fitted by ML, and is "
                "conservative for a variance of 0. The tests of fixed effects hold with either "
                "random part."
            )
        columns = dict(zip(["df", "statistic", "p_value", "p_adjusted"], values, strict=True))
        steps.append(pd.DataFrame({"outcome": outcomes, "term": name} | columns | {"test": test}))
    chain = pd.concat(steps, ignore_index=True)
    return Chain(chain, list(models), scores)


def _size(findings: Findings) -> int:
    model = findings.tester.models[0]
    widths = [len(term.layout.names) for term in model.random]
    return len(model.kept) + sum(k * (k + 1) // 2 for k in widths)


def _likelihood_ratio(smaller: MixedFit, larger: MixedFit) -> tuple[int, float]:
    def covers(wide: int, narrow: int) -> bool:
        first = larger.rows.groups[larger.rows.model.random[wide].group]
        second = smaller.rows.groups[smaller.rows.model.random[narrow].group]
        z, inside = larger.rows.matrices.z[wide], smaller.rows.matrices.z[narrow]
        basis = orthonormalise(z, z - z.mean(axis=0)).q
        rest = np.linalg.norm(inside - basis @ (basis.T @ inside)) / np.linalg.norm(inside)
        return bool(is_nested(first, second) and is_nested(second, first) and rest < 1e-8)

    wide, narrow = (range(len(each.rows.model.random)) for each in (larger, smaller))
    if not all(any(covers(w, n) for w in wide) for n in narrow):
        raise ClipError(
            "Neither random part is nested in the other, so there is no likelihood-ratio test. "
            "Compare mixed_model().aic. The tests of fixed effects hold with either."
        )
    if (df := larger.n_parameters - smaller.n_parameters) < 1:
        raise ClipError(_SAME)
    return df, max(smaller.criterion - larger.criterion, 0.0)


def _added_bars(smaller: MixedFit, larger: MixedFit) -> str:
    before, after = (
        [f"({' + '.join(term.layout.term_names)} | {term.group})" for term in fit.rows.model.random]
        for fit in (smaller, larger)
    )
    return " + ".join(bar for bar in after if bar not in before).replace("(Intercept)", "1")
