"""A whole model formula: outcomes, fixed terms and lme4's bars."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ..errors import ClipError, Notes
from ..expressions.parser import parse_sides
from ..expressions.syntax import (
    Brackets,
    Call,
    Chain,
    Name,
    Node,
    Unary,
    deparse,
    names_in,
    plain_label,
    unbracket,
    walk,
)
from ..tools.limits import MAX_RANDOM_COLUMNS
from .ranges import expand_ranges
from .terms import Terms, expand_terms, is_bar

Grouping = tuple[Node, ...]
_DIAGONAL = "diag"


@dataclass(frozen=True)
class Bar:
    """One `(effects | group)` after `||` and `/` are expanded; `group` lists the parts of a:b.

    In a `diagonal` one no two columns are correlated, not even a factor's.
    """

    effects: Terms
    group: Grouping
    diagonal: bool = False


@dataclass(frozen=True)
class Formula:
    """`dotted` lists the columns that a `.` stood for."""

    text: str
    response: Node | None
    fixed: Terms
    bars: tuple[Bar, ...]
    dotted: tuple[str, ...]

    @property
    def predictors(self) -> dict[str, Node]:
        """All the variables of the fixed and random effects, by label."""
        merged = dict(self.fixed.variables)
        for bar in self.bars:
            merged |= bar.effects.variables
        return merged


def grouping_name(group: Grouping) -> str:
    return ":".join(map(plain_label, group))


def read_formula(
    text: str, columns: Mapping[str, int], functions: Collection[str], notes: Notes
) -> Formula:
    """Parse a formula. The names in `columns` serve only to expand ranges and the dot."""
    written, right = parse_sides(text, {*functions, _DIAGONAL})
    response = expand_ranges(written, columns) if written is not None else None
    if isinstance(response, Chain) and all(
        operator == "+" and isinstance(operand, Name) for operator, operand in response.steps
    ):
        notes.warn(
            f"As in R, {deparse(response)} is one outcome, the sum. For separate outcomes write "
            f"cbind({', '.join(names_in(response))})."
        )
    dotted: list[str] = []

    def dot() -> list[str]:
        taken = set(names_in(response)) if response is not None else set()
        dotted[:] = [column for column in columns if column not in taken]
        return dotted

    written_bars: list[tuple[Chain, bool]] = []
    if is_bar(right):
        raise ClipError("A random-effects term needs its own brackets: y ~ x + (1 | subject).")
    rest = _take_bars(right, written_bars)
    for part in filter(None, [response, rest, *(node for node, _ in written_bars)]):
        if any(isinstance(call, Call) and call.function == _DIAGONAL for call in walk(part)):
            raise ClipError("diag() takes one bar, and is added with +: y ~ x + diag(f | subject).")
    fixed = expand_terms(rest, notes, dot, response)
    bars = tuple(
        replace(bar, diagonal=diagonal)
        for node, diagonal in written_bars
        for bar in _expand_bar(node, notes)
    )
    _check_bar_count(len(bars))
    left = f"{deparse(written)} " if written is not None else ""
    return Formula(f"{left}~ {deparse(right)}", response, fixed, bars, tuple(dotted))


def expand_grouping(node: Node) -> list[Grouping]:
    """Expand `a/b` to b:a and a, in lme4's order."""
    node = unbracket(node)
    if isinstance(node, Name | Call):
        return [(node,)]
    if isinstance(node, Chain) and {operator for operator, _ in node.steps} in ({":"}, {"/"}):
        groups = expand_grouping(node.first)
        for operator, operand in node.steps:
            inner = expand_grouping(operand)
            if operator == "/":
                groups = [group + groups[0] for group in inner] + groups
            else:
                groups = [left + right for left in groups for right in inner]
            _check_bar_count(max(len(groups), len(groups[0])))
        return groups
    raise ClipError(
        f"'{deparse(node)}' is not a grouping factor. After the bar write a column, a:b or a/b; "
        "give crossed factors a bar each: (1 | a) + (1 | b)."
    )


def _check_bar_count(count: int) -> None:
    if count > MAX_RANDOM_COLUMNS:
        raise ClipError(
            f"The random part expands past the limit of {MAX_RANDOM_COLUMNS} terms. Simplify it: "
            "the test stays valid."
        )


def _take_bars(node: Node, bars: list[tuple[Chain, bool]]) -> Node | None:
    """Move the bars of a formula into `bars`, marked if diagonal, and return what is left."""
    match node:
        case Chain() if is_bar(node):
            bars.append((node, False))
            return None
        case Call("diag", ((None, Chain() as bar),)) if is_bar(bar):
            bars.append((bar, True))
            return None
    if isinstance(node, Brackets) or (isinstance(node, Unary) and node.operator == "+"):
        inner = _take_bars(node.inner if isinstance(node, Brackets) else node.operand, bars)
        return Brackets(inner) if inner is not None else None
    if not (isinstance(node, Chain) and node.steps[0][0] in ("+", "-")):
        return node
    kept = []
    for operator, operand in (("+", node.first), *node.steps):
        rest = _take_bars(operand, bars) if operator == "+" else operand
        if rest is not None:
            kept.append((operator, rest))
    if not kept:
        return None
    first = Unary(*kept[0])
    return Chain(first, tuple(kept[1:])) if len(kept) > 1 else first


def _expand_bar(node: Chain, notes: Notes) -> list[Bar]:
    def no_dot() -> list[str]:
        raise ClipError(f"A '.' cannot stand in ({deparse(node)}). Name the slopes.")

    if len(node.steps) > 1:
        raise ClipError(f"({deparse(node)}) has two bars. For nesting write (1 | outer/inner).")
    operator, group = node.steps[0]
    effects = expand_terms(node.first, notes, no_dot)
    if effects.offsets:
        raise ClipError(f"An offset cannot stand in ({deparse(node)}). Move it to the fixed part.")
    blocks = [effects]
    if operator == "||" and effects.terms:
        blocks = [Terms({}, (), True, ())] if effects.intercept else []
        blocks += [
            Terms({label: effects.variables[label] for label in term}, (term,), False, ())
            for term in effects.terms
        ]
    return [Bar(block, parts) for block in blocks for parts in expand_grouping(group)]
