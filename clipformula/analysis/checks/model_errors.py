"""Say where a robust error is far above the one that lmer would print, and why."""

import numpy as np
from scipy.special import chdtri

from ...design.study import Study
from ...errors import Notes, examples
from ...fitting.records import WorkingFits
from ...tools.arrays import constant_within
from ..p_values import TestTable

_FAR_ABOVE = 1.3
_BY_CHANCE = 0.005  # for the whole fit, if its random part is right


def check_model_errors(study: Study, table: TestTable, fits: WorkingFits, notes: Notes) -> None:
    """Under the right model, the squared ratio is about a chi-square over its df."""
    ratios, slopes = dict[str, float](), dict[str, None]()
    by_name = {each.name: each for each in table.hypotheses}
    for (name, outcome), (error, shares) in fits.model_errors.items():
        ratio, df = by_name[name].std_error[outcome] / error, by_name[name].carriers[outcome] - 1
        chance = chdtri(max(df, 1), _BY_CHANCE / len(fits.model_errors)) / max(df, 1)
        if ratio > np.maximum(_FAR_ABOVE, np.sqrt(chance)):
            ratios[name] = max(ratio, ratios.get(name, 0))
            sides = [study.flipped[side] for side in np.argsort(-shares) if shares[side] > 0.25]
            slopes |= dict.fromkeys(
                s for g in sides if (s := _lacking_slope(study, outcome, name, g))
            )
    if ratios:
        shown = examples((f"{name} ({ratio:.1f} times)" for name, ratio in ratios.items()))
        cause = "Its variances may differ between clusters, or with the predictors."
        if slopes:
            cause = f"Its random part probably lacks {examples(slopes)}."
        notes.add(
            f"The robust error is far above the mixed model's own for {shown}, so that model's "
            f"p-values would be too small. {cause} These tests hold either way."
        )


def _lacking_slope(study: Study, outcome: int, coefficient: str, group: str) -> str | None:
    """Name the part of a coefficient's term that varies within `group`, if it has no slope."""
    design = next(design for design in study.designs if outcome in design.outcomes)
    model, codes = design.model, study.groups[group].codes[design.rows]
    within = []
    for label in model.layout.labels_in(model.layout.names.index(coefficient)):
        value = design.variables[label]
        if not constant_within(value.codes if hasattr(value, "codes") else value.values, codes):
            within.append(label)
    has = [
        {part.label for part in parts}
        for term in model.random
        if term.group == group
        for parts in term.layout.terms
    ]
    return (
        f"a slope of {':'.join(within)} by {group}" if within and set(within) not in has else None
    )
