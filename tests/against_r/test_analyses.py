"""Generated analyses agree with R's recorded answers, and with R itself where it is installed.

CLIPFORMULA_ANALYSES sets the seeds of the live ones, as in 1000:6000, for a longer run.
"""

import os
from collections import Counter

import pytest

from against_r import models, oracle
from against_r.analyses import draw
from against_r.compare import compare

LIVE = range(*map(int, os.environ.get("CLIPFORMULA_ANALYSES", "300:400").split(":")))
AT_ONCE = 100


@pytest.mark.parametrize("seed", oracle.RECORDED_SEEDS)
def test_recorded(seed):
    analysis = draw(seed)
    compare(analysis, oracle.recorded(analysis))


def test_r_answers_nearly_all_and_every_kind():
    analyses = list(map(draw, oracle.RECORDED_SEEDS))
    answered = Counter(own.kind for own in analyses if oracle.has_answer(oracle.recorded(own)))
    assert answered.total() > 0.95 * len(analyses)
    assert len(answered) == 6 and min(answered.values()) >= 8


@pytest.mark.r_packages
@pytest.mark.parametrize("start", LIVE[::AT_ONCE])
def test_live(start):
    analyses = [draw(seed) for seed in range(start, min(start + AT_ONCE, LIVE.stop))]
    verdicts = Counter(map(compare, analyses, oracle.live(analyses)))
    assert sum(count for verdict, count in verdicts.items() if "agree" in verdict) > 0.85 * len(
        analyses
    ), verdicts


@pytest.mark.parametrize("seed", oracle.RECORDED_MODELS)
def test_recorded_models_and_pasted_calls(seed):
    case = models.draw(seed)
    models.compare(case, oracle.recorded(case))


def test_r_answers_nearly_all_of_those():
    refused = ["error" in oracle.recorded(models.draw(seed)) for seed in oracle.RECORDED_MODELS]
    assert sum(refused) < 0.15 * len(refused)


@pytest.mark.r_packages
def test_live_models_and_pasted_calls():
    cases = [models.draw(seed) for seed in LIVE[: len(LIVE) // 7]]
    verdicts = list(map(models.compare, cases, oracle.live(cases)))
    assert sum("agree" in verdict for verdict in verdicts) > 0.6 * len(cases), verdicts
