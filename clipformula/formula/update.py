"""Change a formula as R's update() does."""

from collections.abc import Collection, Iterator, Mapping

from ..errors import ClipError, Notes, unknown_names
from ..expressions.lexer import tokenize
from ..expressions.parser import parse_sides
from ..expressions.syntax import Call, Chain, Node, Unary, deparse, names_in, unbracket
from .formula import read_formula
from .terms import is_bar


def updated_formula(
    old: str, change: str, columns: Mapping[str, int], functions: Collection[str]
) -> str:
    """In `change`, a dot stands for the same side of `old`. Bars can be added and subtracted."""
    (old_left, old_right), (left, right) = (
        parse_sides(text, {*functions, "diag"}) for text in (old, change)
    )
    bars = [deparse(node) for _, node in _summands(old_right) if _is_random(node)]
    bars *= any(token.text == "." for token in tokenize(deparse(right)))
    fixed = ""
    for sign, node in _summands(right):
        known = [*columns, *names_in(old_right), "."]
        if sign == "-" and (unknown := [name for name in names_in(node) if name not in known]):
            raise unknown_names("column", unknown, list(columns))
        if not _is_random(node):
            fixed += f" {sign} {deparse(node)}"
        elif sign == "+":
            bars.append(deparse(node))
        elif deparse(node) in bars:
            bars.remove(deparse(node))
        else:
            raise ClipError(
                f"The formula has no {deparse(node)} to remove. Write the bar as it stands there: "
                f"{', '.join(bars) or 'it has none'}."
            )
    before = _expanded(old, columns, functions)
    after = _expanded("~ " + _with_dot(fixed or "1", f"({before})"), columns, functions)
    outcome = "" if old_left is None else deparse(old_left)
    outcome = outcome if left is None else _with_dot(deparse(left), outcome)
    return f"{outcome} ~ {' + '.join([after, *dict.fromkeys(bars)])}"


def _summands(node: Node) -> Iterator[tuple[str, Node]]:
    if isinstance(node, Chain) and node.steps[0][0] in ("+", "-"):
        yield from _summands(node.first)
        yield from node.steps
    elif isinstance(node, Unary) and node.operator in ("+", "-"):
        yield node.operator, node.operand
    else:
        yield "+", node


def _is_random(node: Node) -> bool:
    return is_bar(unbracket(node)) or (isinstance(node, Call) and node.function == "diag")


def _with_dot(text: str, meaning: str) -> str:
    return " ".join(
        meaning if (token.kind, token.text) == ("name", ".") else text[token.position : token.end]
        for token in tokenize(text, whole=True)[:-1]
    )


def _expanded(text: str, columns: Mapping[str, int], functions: Collection[str]) -> str:
    """Write out a formula's fixed terms."""
    fixed = read_formula(text, columns, functions, Notes()).fixed
    terms = [
        ":".join(map(_operand, map(fixed.variables.__getitem__, term))) for term in fixed.terms
    ]
    return " + ".join([*terms, *fixed.offsets] or ["1"]) + " - 1" * (not fixed.intercept)


def _operand(node: Node) -> str:
    return f"({deparse(node)})" if isinstance(node, Chain | Unary) else deparse(node)
