"""R's grammar, its errors, and a fuzzer."""

import os
import random
import time
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clipformula import ClipError, clip
from clipformula.errors import Notes
from clipformula.expressions.functions import FUNCTIONS
from clipformula.expressions.parser import parse_expression
from clipformula.expressions.syntax import deparse
from clipformula.formula.pasted import read_call


def labels(terms):
    return " ".join(["1"] * terms.intercept + [":".join(term) for term in terms.terms])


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
        ("d$y ~ df$x", "one data frame"),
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


PIECES = "lmer( glmmTMB( lme( brm( summary( y1~x +(1|id) ,d ,data= random=~1|id "
PIECES += ") ) ( [ ] , %>% |> -> m <- ;"


@given(
    st.lists(st.sampled_from([*PIECES.split(), "na.omit(", "-1", "zi=~x", '"', "s(x)"]), max_size=9)
)
def test_any_pasted_text_runs_or_is_refused(pieces):
    for text in "".join(pieces), f"lmer(y1 ~ x + (1 | id){''.join(pieces)})":
        with suppress(ClipError):
            assert read_call(text, Notes(), bool) is None or "(" in text
