"""The nodes of an R expression, and R's way of printing them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .lexer import is_name_character

CONSTANTS = ("TRUE", "FALSE", "NA", "NA_real_", "NA_integer_", "NULL", "Inf", "NaN")
_RESERVED = {*CONSTANTS, "if", "else", "repeat", "while", "function", "for", "next", "break", "in"}
_UNSPACED = ("^", ":", "/", "%%", "%/%")


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Number:
    value: float
    integer: bool = False


@dataclass(frozen=True)
class String:
    text: str


@dataclass(frozen=True)
class Constant:
    text: str


@dataclass(frozen=True)
class Symbol:
    """A function given as an argument, as contr.sum is in C(f, contr.sum)."""

    text: str


@dataclass(frozen=True)
class Range:
    """`first..last`, written with spaces or backticks; a bare a..b is a Name, as in R."""

    first: str
    last: str


@dataclass(frozen=True)
class Brackets:
    inner: Node


@dataclass(frozen=True)
class Unary:
    operator: str
    operand: Node


@dataclass(frozen=True)
class Chain:
    """Operators of one precedence, applied from the left. Flat, so long sums do not recurse."""

    first: Node
    steps: tuple[tuple[str, Node], ...]


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[tuple[str | None, Node], ...]
    namespace: str = ""


Node = Name | Number | String | Constant | Symbol | Range | Brackets | Unary | Chain | Call


def children(node: Node) -> list[Node]:
    match node:
        case Brackets(inner) | Unary(_, inner):
            return [inner]
        case Chain(first, steps):
            return [first, *(operand for _, operand in steps)]
        case Call(_, arguments):
            return [argument for _, argument in arguments]
    return []


def walk(node: Node) -> Iterator[Node]:
    """Yield the node and all below it, from left to right."""
    yield node
    for child in children(node):
        yield from walk(child)


def names_in(node: Node) -> list[str]:
    return [part.text for part in walk(node) if isinstance(part, Name)]


def unbracket(node: Node) -> Node:
    while isinstance(node, Brackets):
        node = node.inner
    return node


def format_number(value: float) -> str:
    """Print as R does: 15 significant digits, in the shorter of the two notations."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    mantissa, exponent = f"{value + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    fixed, scientific = f"{value + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def _quoted(text: str, mark: str) -> str:
    escapes = {"\\": "\\\\", mark: "\\" + mark, "\n": "\\n", "\t": "\\t", "\r": "\\r"}
    return mark + "".join(escapes.get(character, character) for character in text) + mark


def quote_name(text: str) -> str:
    """Put a name in backticks if R would."""
    starts_well = text[:1].isalpha() or (text[:1] == "." and not text[1:2].isdigit())
    plain = starts_well and text not in _RESERVED and all(map(is_name_character, text))
    return text if plain else _quoted(text, "`")


def deparse(node: Node) -> str:
    """Print an expression as R does, which is how coefficients get their names."""
    match node:
        case Name(text):
            return quote_name(text)
        case Number(value, integer):
            return f"{value:.0f}" if integer else format_number(value)
        case String(text):
            return _quoted(text, '"')
        case Constant(text) | Symbol(text):
            return text
        case Call("[", ((_, matrix), (_, column))):
            return f"{deparse(matrix)}[, {deparse(column)}]"
        case Range(first, last):
            return f"{quote_name(first)} .. {quote_name(last)}"
        case Brackets(inner):
            return f"({deparse(inner)})"
        case Unary(operator, operand):
            return operator + deparse(operand)
        case Chain(first, steps):
            return deparse(first) + "".join(
                (operator if operator in _UNSPACED else f" {operator} ") + deparse(operand)
                for operator, operand in steps
            )
    arguments = ", ".join(
        (f"{quote_name(name)} = " if name else "") + deparse(argument)
        for name, argument in node.arguments
    )
    prefix = f"{node.namespace}::" if node.namespace else ""
    return f"{prefix}{quote_name(node.function)}({arguments})"


def plain_label(node: Node) -> str:
    """Name an outcome or a grouping factor: a bare column goes without backticks."""
    return node.text if isinstance(node, Name) else deparse(node)
