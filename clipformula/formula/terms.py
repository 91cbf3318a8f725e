"""R's term algebra: expand `a * b - a:b` into an ordered list of terms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import or_

from ..errors import ClipError, Notes
from ..expressions.syntax import (
    Brackets,
    Call,
    Chain,
    Name,
    Node,
    Number,
    String,
    Unary,
    deparse,
    unbracket,
)
from ..tools.limits import MAX_TERM_PRODUCTS, MAX_TERMS

_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^", "%in%")


@dataclass(frozen=True)
class Terms:
    """An expanded right-hand side.

    `variables` maps R's label to each expression in order of appearance, those of removed terms
    included. Each of `terms` is a tuple of labels in that order.
    """

    variables: dict[str, Node]
    terms: tuple[tuple[str, ...], ...]
    intercept: bool
    offsets: tuple[str, ...]


def is_bar(node: Node) -> bool:
    return isinstance(node, Chain) and node.steps[0][0] in ("|", "||")


def expand_terms(
    node: Node | None, notes: Notes, dot: Callable[[], list[str]], response: Node | None = None
) -> Terms:
    """Expand a right-hand side without bars. `dot` gives the columns that `.` stands for."""
    algebra = _Algebra(notes, dot)
    response_bit = algebra.variable(response)[0] if response is not None else 0
    masks = algebra.expand(node) if node is not None else []
    if response is not None and any(mask & response_bit for mask in masks):
        if any(mask & response_bit and mask != response_bit for mask in masks):
            raise ClipError(
                f"The outcome {deparse(response)} is in an interaction on the right-hand side. "
                "Remove it there."
            )
        notes.warn(f"The outcome {deparse(response)} was dropped from the right-hand side.")
    variables = dict(list(algebra.variables.items())[bool(response_bit) :])
    offsets = tuple(
        label
        for label, variable in variables.items()
        if isinstance(variable, Call) and variable.function == "offset"
    )
    unwanted = reduce(or_, (algebra.bits[label] for label in offsets), response_bit)
    labels = list(algebra.variables)
    terms = tuple(
        tuple(labels[index] for index in _set_bits(mask))
        for mask in sorted(masks, key=int.bit_count)
        if not mask & unwanted
    )
    return Terms(variables, terms, algebra.intercept, offsets)


def _set_bits(mask: int) -> Iterable[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class _Algebra:
    """A term is a bit mask over the variables."""

    def __init__(self, notes: Notes, dot: Callable[[], list[str]]) -> None:
        self.notes = notes
        self.dot = dot
        self.variables: dict[str, Node] = {}
        self.bits: dict[str, int] = {}
        self.intercept = True
        self.adding = True
        self.products = 0

    def variable(self, node: Node) -> list[int]:
        label = deparse(node)
        if label not in self.bits:
            if len(self.bits) > MAX_TERMS:
                raise _too_many_terms()
            self.bits[label] = 1 << len(self.bits)
            self.variables[label] = node
        return [self.bits[label]]

    def expand(self, node: Node) -> list[int]:
        match node:
            case Brackets(inner) | Unary("+", inner):
                return self.expand(inner)
            case Unary("-", inner):
                return self.remove([], inner)
            case Number(value) if value in (0, 1):
                self.intercept = self.adding == (value == 1)
                return []
            case Number() | String():
                raise ClipError(
                    f"{deparse(node)} is not a model term. Put arithmetic inside I(), as in "
                    "I(2 * x), and a column's name in `backticks`, not quotes."
                )
            case Name("."):
                return [self.variable(Name(column))[0] for column in self.dot()]
            case Chain(first, steps) if steps[0][0] in _TERM_OPERATORS:
                return self.chain(first, steps)
            case Chain(first, steps) if _last_remainder(steps):
                return self.chain(first, steps)
        if is_bar(node):
            raise ClipError(
                f"The random-effects term ({deparse(node)}) must be added to the rest with +. "
                "For a logical 'or', use I()."
            )
        return self.variable(node)

    def chain(self, first: Node, steps: tuple[tuple[str, Node], ...]) -> list[int]:
        # %% shares its precedence with %in%, but makes all that stands before it one variable.
        cut = _last_remainder(steps)
        terms = self.variable(Chain(first, steps[:cut])) if cut else self.expand(first)
        for operator, operand in steps[cut:]:
            if operator == "-":
                terms = self.remove(terms, operand)
            elif operator == "^":
                terms = self.power(terms, first, operand)
            else:
                terms = self.join(terms, operator, self.expand(operand))
        return terms

    def remove(self, terms: list[int], node: Node) -> list[int]:
        self.adding = not self.adding
        unwanted = set(self.expand(node))
        self.adding = not self.adding
        return [term for term in terms if term not in unwanted]

    def join(self, left: list[int], operator: str, right: list[int]) -> list[int]:
        if operator == "+" and len(right) == 1 and len(left) < MAX_TERMS:
            return left if right[0] in left else left + right
        if operator == "+":
            return _distinct([*left, *right])
        if operator == ":":
            return self.interact(left, right)
        if operator == "%in%":
            return self.interact(left, [reduce(or_, right, 0)])
        if not left:
            if right:
                self.notes.warn(
                    f"As in R, a number before '{operator}' cancels the terms after it. "
                    "For arithmetic use I(), as in I(1/x)."
                )
            return []
        if operator == "*":
            return _distinct([*left, *right, *self.interact(left, right)])
        return _distinct([*left, *self.interact([reduce(or_, left)], right)])

    def interact(self, left: list[int], right: list[int]) -> list[int]:
        self.products += len(left) * len(right)
        if self.products > MAX_TERM_PRODUCTS:
            raise _too_many_terms()
        return _distinct(a | b for a in left for b in right)

    def power(self, base: list[int], written: Node, exponent: Node) -> list[int]:
        if not isinstance(exponent, Number) or not 2 <= exponent.value < 2**31:
            raise ClipError(
                f"'^{deparse(exponent)}' is not a valid power of model terms, which needs a whole "
                f"number from 2 up. For arithmetic write I({deparse(written)}^{deparse(exponent)})."
            )
        if len(base) == 1:
            text = f"{deparse(unbracket(written))}^{deparse(exponent)}"
            self.notes.warn(
                f"As in R, {text} means the term itself, not its power. For that write I({text})."
            )
        terms = base
        for _ in range(min(int(exponent.value), len(base) + 2) - 1):
            terms = self.interact(base, terms)
        return terms


def _last_remainder(steps: tuple[tuple[str, Node], ...]) -> int:
    """Count the steps up to and including the last %% or %/%."""
    return max((i + 1 for i, step in enumerate(steps) if step[0] in ("%%", "%/%")), default=0)


def _distinct(masks: Iterable[int]) -> list[int]:
    # Keyed by their bytes: Python's hash of an integer gives single bits only 61 values.
    terms: dict[bytes, int] = {}
    for mask in masks:
        terms.setdefault(mask.to_bytes(mask.bit_length() // 8 + 1), mask)
        if len(terms) > MAX_TERMS:
            raise _too_many_terms()
    return list(terms.values())


def _too_many_terms() -> ClipError:
    return ClipError(
        f"The formula expands past the limit of {MAX_TERMS:,} terms. Use fewer variables, or "
        "bound the order of the interactions, as in (a + b + c)^2."
    )
