"""Terms, bars and ranges."""

import pytest

from clipformula import ClipError, ClipWarning, clip
from clipformula.errors import Notes
from clipformula.expressions.syntax import names_in
from clipformula.formula.formula import grouping_name, read_formula

COLUMNS = ["y", "a", "b", "c", "g", "h", "Fp1-F7", "mid", "O2", "p..q", "p", "q"]


def parse(text):
    return read_formula(
        text, {name: i for i, name in enumerate(COLUMNS)}, ["I", "cbind", "log"], Notes()
    )


def labels(terms):
    return " ".join(["1"] * terms.intercept + [":".join(term) for term in terms.terms])


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("a * b * c", "1 a b c a:b a:c b:c a:b:c"),
        ("b:a + a", "1 a b:a"),
        ("(a + b + c)^2 - a:b", "1 a b c a:c b:c"),
        ("a / b / c", "1 a a:b a:b:c"),
        ("(a + b) / c", "1 a b a:b:c"),
        ("a + b %in% a", "1 a a:b"),
        ("-1 + a", "a"),
        ("0 + a + 1", "1 a"),
        ("a - (b - 1)", "1 a"),
        ("(1 | g) - 1 + a", "a"),
        ("(1 | g)", "1"),
        ("0 + (a + b) + (1 | g)", "a b"),
        ("(a + b) - 1 + (c + (1 | g))", "a b c"),
        ("a +  # the dose\n\tb\u00a0*\u200b c\r\n", "1 a b c b:c"),
    ],
)
def test_term_algebra(right, expected):
    assert labels(parse(f"y ~ {right}").fixed) == expected


@pytest.mark.parametrize(
    ("bar", "expected"),
    [
        ("(1 + a*b | g)", ["1 a b a:b | g"]),
        ("(0 + a | g)", ["a | g"]),
        ("(a + b || g)", ["1 | g", "a | g", "b | g"]),
        ("(0 + a || g)", ["a | g"]),
        ("(1 | g/h/c)", ["1 | c:h:g", "1 | h:g", "1 | g"]),
        ("((1 | g:h))", ["1 | g:h"]),
        ("(0 | g)", [" | g"]),
    ],
)
def test_bars(bar, expected):
    bars = parse(f"y ~ a + {bar}").bars
    assert [f"{labels(each.effects)} | {grouping_name(each.group)}" for each in bars] == expected


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("cbind(y8..y11)", ["y8", "y9", "y10", "y11"]),
        ("cbind(y08..y10, a)", ["y08", "y09", "y10", "a"]),
        ("a..c", ["a", "b", "c"]),
        ("cbind(`Fp1-F7`..O2)", ["Fp1-F7", "mid", "O2"]),
        ("cbind(h..`Fp1-F7`)", ["h", "Fp1-F7"]),
        ("cbind(a .. c)", ["a", "b", "c"]),
        ("cbind(p..q)", ["p..q"]),
    ],
)
def test_ranges(left, expected):
    assert names_in(parse(f"{left} ~ 1").response) == expected


def test_traps_act_as_in_r_and_warn(awkward):
    with pytest.warns(ClipWarning, match=r"cbind\(y, pre\)"):
        total = clip("y + pre ~ 1", awkward, "id").tidy()
    assert total["estimate"].item() == pytest.approx((awkward["y"] + awkward["pre"]).mean())
    with pytest.warns(ClipWarning, match=r"I\(x\^2\)"):
        assert list(clip("y ~ x + x^2", awkward, "id").tidy()["term"]) == ["(Intercept)", "x"]
    with pytest.warns(ClipWarning, match="swapped"):
        clip("y ~ dose + (id | dose)", awkward)
    with pytest.warns(ClipWarning, match=r"\. - id"):
        clip("y ~ .", awkward[["y", "x", "id"]], "id")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "x + " * 60_000 + "x",
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
        "y ~ " + "-" * 5000 + "x",
        "y ~ I(" + "x^" * 5000 + "x)",
        "y ~ " + "log(" * 5000 + "x" + ")" * 5000,
        "cbind(y1..y999999999999) ~ x",
        "y ~ " + " * ".join(f"v{i}" for i in range(40)),
        "y ~ (" + " + ".join(f"v{i}" for i in range(200)) + ")^999999",
        "y ~ factor(x):factor(pre):factor(C):factor(lambda)",
        "y ~ poly(x, 1e9, raw = TRUE)",
        "y ~ I(x %in% 1:1e12)",
        "y ~ (1 | " + "/".join("a" * 3000) + ")",
        "y ~ (factor(x) | a)",
    ],
    ids=range(13),
)
def test_limits_refuse(awkward, formula):
    with pytest.raises(ClipError, match=r"limit|at most|from 1 to"):
        clip(formula, awkward, "id")
