import os
import random
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clipformula import ClipError, ClipWarning, clip
from clipformula.design.functions import FUNCTIONS
from clipformula.errors import Notes
from clipformula.formula.model import grouping_name, read_formula
from clipformula.formula.parser import parse_expression
from clipformula.formula.syntax import deparse, names_in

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


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | id", r"never closed.*\n    y ~ x \+ \(1 \| id\n {12}\^$"),
        ("y ~ x + foo(x)", r"(?s)Unknown function 'foo'.*\n {12}\^$"),
        ('y ~ __import__("os").getcwd()', "Unknown function '__import__'"),
        ("y ~ doze + pree + (1 | idd)", "'doze'.*'dose'.*'pree'.*'pre'.*'idd'.*'id'"),
        ("y ~ x", r"\(1 \| subject\).*cluster="),
        ("y ~ x + (id | x)", "swapped"),
        ("y ~ round(x, 1) + (id | round(x, 1))", "swapped"),
        ("y ~ x + (I(1e200 * x) | id)", "Rescale"),
        ("y ~ x + 1 | id", "own brackets"),
        ("y ~ x * (1 | id)", "must be added"),
        ("y ~ x + (1 | id + a)", "not a grouping factor"),
        ("y ~ 2 * x + (1 | id)", r"I\("),
        ("y ~ df$x", "without the data frame"),
        ("y + x", "needs a ~"),
        ("cbind(y3..y1) ~ x + (1 | id)", "backwards"),
        ("y ~ I(a == c('Drug', 'control')) + (1 | id)", "%in%"),
        ("y ~ I(gap - mean(gap)) + (1 | id)", "na.rm = TRUE"),
        ("y ~ scale(x, centre = FALSE) + (1 | id)", "'centre' is unknown"),
        ("y ~ 0 + (1 | id)", "no fixed effect"),
    ],
)
def test_errors_name_the_cause(awkward, formula, message):
    with pytest.raises(ClipError, match=message):
        clip(formula, awkward)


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


def test_a_long_sum_does_not_recurse(awkward):
    fit = clip("y ~ I(" + " + ".join(["x"] * 5000) + ")", awkward, "id")
    assert 5000 * fit.tidy()["estimate"][1] == pytest.approx(
        clip("y ~ x", awkward, "id").tidy()["estimate"][1]
    )


@settings(max_examples=300)
@given(st.text(min_size=1))
def test_any_name_survives_backticks(name):
    escaped = name.replace("\\", "\\\\").replace("`", "\\`")
    node = parse_expression(f"`{escaped}`")
    assert node.text == name
    assert parse_expression(deparse(node)) == node


COLUMN_ATOMS = "y x a b flag gap dose id"
ATOMS = f"""{COLUMN_ATOMS} . 0 1 2 3 -1 0.5 1e999 1L TRUE T NA NULL Inf 'hi' 'Drug' '' `no_such`
x..dose a..b pi c() c(1,2) 1:3""".split()
OPERATORS = "+ + + - * * / : ^ %in% %% %/% | || & && == < > = , ~"
KEYWORDS = """df degree raw knots ref levels labels center scale base sep drop na.rm intercept
Boundary.knots exclude ordered x"""


def fuzz_expression(rng, depth):
    kind = rng.random()
    if depth == 0 or kind < 0.3:
        return rng.choice(COLUMN_ATOMS.split() if rng.random() < 0.6 else ATOMS)
    if kind < 0.6:
        left, right = fuzz_expression(rng, depth - 1), fuzz_expression(rng, depth - 1)
        return f"{left} {rng.choice(OPERATORS.split())} {right}"
    if kind < 0.7:
        return f"{rng.choice(['', '', '-', '!'])}({fuzz_expression(rng, depth - 1)})"
    arguments = [
        (rng.choice(KEYWORDS.split()) + " = " if i and rng.random() < 0.4 else "")
        + fuzz_expression(rng, max(depth - 1 - i, 0))
        for i in range(rng.choice([0, 1, 1, 1, 2, 2, 3]))
    ]
    return f"{rng.choice(list(FUNCTIONS))}({', '.join(arguments)})"


def test_fuzz_gives_results_or_clip_errors(awkward):
    """Set CLIPFORMULA_FUZZ to a larger count for a long run."""
    outcomes, slowest = {"result": 0, "refusal": 0}, 0.0
    for seed in range(int(os.environ.get("CLIPFORMULA_FUZZ", 1500))):
        rng = random.Random(seed)
        left = fuzz_expression(rng, 2) if rng.random() < 0.3 else "y"
        bar = (
            f" + ({fuzz_expression(rng, 1)} | {fuzz_expression(rng, 1)})"
            if rng.random() < 0.15
            else ""
        )
        formula = f"{left} ~ {fuzz_expression(rng, 3)}{bar}"
        if rng.random() < 0.2:
            at = rng.randrange(len(formula))
            formula = (
                formula[:at] + rng.choice("()`'\"\\#\n%.,~[é\0²") + formula[at + rng.randrange(2) :]
            )
        start = time.perf_counter()
        try:
            str(clip(formula, awkward, "id", n_flips=20).summary())
            outcomes["result"] += 1
        except ClipError:
            outcomes["refusal"] += 1
        except Exception as error:
            raise AssertionError(f"{formula!r} raised {error!r}") from error
        slowest = max(slowest, time.perf_counter() - start)
    print(outcomes, f"slowest {slowest:.2f} s")
    assert min(outcomes.values()) > 200
