"""Say where the random part does more than buy power."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ...design.matrix import INTERCEPT
from ...errors import Notes, examples
from ...fitting.batch import Batch
from ...fitting.records import ScoredHypothesis, WorkingFits
from .design import ALPHA

_MUCH_WIDER = 2


def check_weighting(
    scored: Sequence[ScoredHypothesis],
    fits: WorkingFits,
    batches: Sequence[Batch],
    outcomes: Sequence[str],
    notes: Notes,
    *,
    nulls_matter: bool,
) -> None:
    terms = [each for each in scored if each.name != INTERCEPT or len(scored) == 1]
    if nulls_matter and any(batch.has_unflipped_effects for batch in batches):
        _check_lost_power(terms, notes)
    by_name = {each.name: each for each in terms}
    found = {key: each for key, each in fits.without_bars.items() if key[0] in by_name}
    if not found:
        return
    most_df, tail = min(batches[0].units.n_levels) - 1, ALPHA / 2 / len({k for _, k in found})
    differing = []
    for (name, outcome), (change, error, df) in found.items():
        estimate, own_error = by_name[name].estimate[outcome], by_name[name].std_error[outcome]
        if abs(change) > np.maximum(-stdtrit(min(df, most_df), tail) * error, own_error):
            where = f" in {outcomes[outcome]}" * (len(outcomes) > 1)
            differing.append(f"{name}{where} ({estimate:.3g} against {estimate - change:.3g})")
    if differing:
        notes.add(
            "The random part also weights the estimate, and under working independence these "
            f"differ by more than chance: {examples(differing)}. The effect may differ between "
            "large and small clusters, or between and within them."
        )


def _check_lost_power(scored: Sequence[ScoredHypothesis], notes: Notes) -> None:
    """Compare the score's spread under the null's weights with that under the full model's."""
    weakened = []
    for each in scored:
        if (scores := each.scores) is not None and each.hypothesis.is_about_a_number:
            spread = (
                np.sqrt(np.einsum("mjk,mjk->m", scores.residual, scores.residual)) * scores.unit
            )
            if (spread > _MUCH_WIDER * each.std_error[scores.outcomes]).any():
                weakened.append(each.name)
    if weakened:
        notes.warn(
            f"The test of {examples(weakened)} has lost power: under its null, the effect passes "
            "for the variance of a factor that is not flipped. The intervals do not suffer from "
            'this. Flip that factor too, or pass working="independence".'
        )
