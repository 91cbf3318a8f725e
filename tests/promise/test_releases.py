"""A program written against any release keeps working, with the same answers."""

import json

import pytest

import clipformula

from promise.programs import HERE, PROGRAMS, plain, signatures

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
# Defaults whose results were wrong; the changelog names each.
CORRECTED_DEFAULTS = {
    ("ClipResult.plot", "kind"): "'auto'",
    ("ClipResult.adjust", "by"): "'auto'",
    ("ClipResult.emmeans", "type"): "None",
    ("clip", "score"): "'auto'",
    ("flip2sss", "score"): "'auto'",
}
# Parts of answers that were wrong; tests/against_r checks the right ones.
CORRECTED_ANSWERS = {("0.2.0", "a_pasted_script"): 1}  # anova(type=2) with bars


def each(part):
    return [(release, name) for release, record in RELEASES.items() for name in record[part]]


def assert_holds(now, then):
    """Tables may gain columns, after the ones that they had."""
    if isinstance(then, dict):
        assert list(now)[: len(then)] == list(then)
        now, then = [now[key] for key in then], list(then.values())
    if isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old)
    else:
        assert now == (pytest.approx(then, rel=1e-5, abs=1e-7) if isinstance(then, float) else then)


@pytest.mark.parametrize(("release", "name"), each("names"))
def test_names_and_arguments(release, name):
    now, then = signatures()[name], RELEASES[release]["names"][name]
    by_name = {argument: rest for argument, *rest in now}
    for place, (argument, kind, default) in enumerate(then):
        assert by_name.pop(argument) == [kind, CORRECTED_DEFAULTS.get((name, argument), default)]
        assert kind == "KEYWORD_ONLY" or now[place][0] == argument
    assert not any("_empty" in default and "VAR" not in kind for kind, default in by_name.values())


@pytest.mark.parametrize(("release", "name"), each("answers"))
def test_answers(release, name):
    now, then = plain(PROGRAMS[name]()), RELEASES[release]["answers"][name].copy()
    if (part := CORRECTED_ANSWERS.get((release, name))) is not None:
        then[part] = then[part] | {
            key: now[part][key] for key in ("statistic", "p_value", "p_adjusted")
        }
    assert_holds(now, then)


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(clipformula.ClipError, ValueError)
    assert issubclass(clipformula.ClipWarning, UserWarning)
