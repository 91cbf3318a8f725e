"""Read how a formula transforms an outcome, so that means can be taken back to its own scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import ClipError
from ..expressions.evaluate import Scope, constant
from ..expressions.operators import as_vector
from ..expressions.syntax import Call, Chain, Node, Unary, deparse, names_in, unbracket, walk
from ..expressions.values import single_number

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_CURVES = {name: name for name in ("log1p", "sqrt", "exp", "asin", "atanh", "logit")}
_CURVES["qlogis"] = "logit"
_CONVERSIONS = ("I", "as.numeric", "as.integer", "as.character", "as.factor", "factor", "relevel")
_DEFINITIONS = ("ifelse", "is.na", "as.logical", "ordered", "cut")
_ARITHMETIC = ("+", "-", "*", "/", "^")


@dataclass(frozen=True)
class Step:
    """factor * curve(value) + constant."""

    curve: str
    factor: float = 1.0
    constant: float = 0.0


@dataclass(frozen=True)
class Transformation:
    """The `steps`, from the outermost in, that made the outcome `name`.

    Unless it `can_be_undone`, they do not lead all the way back.
    """

    name: str = ""
    steps: tuple[Step, ...] = ()
    can_be_undone: bool = True


def read_transformations(
    response: Node, n_columns: int, scopes: Sequence[Scope]
) -> dict[int, Transformation]:
    """Number the outcomes by column and then by scope, and leave out the untransformed ones."""
    is_list = isinstance(response, Call) and response.function == "cbind"
    parts = (
        [node for _, node in response.arguments]
        if isinstance(response, Call) and is_list
        else [response]
    )
    if len(parts) != n_columns:  # a function of a matrix
        whole = Transformation(deparse(response), can_be_undone=False)
        return dict.fromkeys(range(n_columns * len(scopes)), whole)
    found = {}
    for column, node in enumerate(parts):
        if _is_plain(node):
            continue
        is_scaled = any(isinstance(part, Call) and part.function == "scale" for part in walk(node))
        each = [_read(node, scope) for scope in (scopes if is_scaled else scopes[:1])]
        for place in range(len(scopes)):
            found[column * len(scopes) + place] = each[place % len(each)]
    return found


def _read(node: Node, scope: Scope) -> Transformation:
    try:
        with np.errstate(all="ignore"):
            return Transformation(deparse(node), tuple(_steps(node, scope, Step("identity"))))
    except (ClipError, KeyError, ValueError, ZeroDivisionError):
        return Transformation(deparse(node), can_be_undone=False)


def _is_plain(node: Node) -> bool:
    """Tell whether an expression defines an outcome, as post - pre does, and transforms none."""
    match node := unbracket(node):
        case Call(function, ((_, first), *_)) if function in _CONVERSIONS:
            return _is_plain(first)
        case Call(function):
            return function in _DEFINITIONS
        case Unary(operator, operand):
            return operator == "!" or _is_plain(operand)
        case Chain(first, steps) if steps[0][0] in _ARITHMETIC and names_in(node):
            inverts = not names_in(first) and any(o == "/" and names_in(n) for o, n in steps)
            operands = [first, *(operand for _, operand in steps)]
            plain = all(_is_plain(operand) or not names_in(operand) for operand in operands)
            return plain and not inverts and steps[0][0] != "^"
    return True


def _steps(node: Node, scope: Scope, outer: Step) -> list[Step]:
    """Peel one function or constant at a time; `outer` holds the constants around `node`."""
    node = unbracket(node)
    is_sum = isinstance(node, Chain) and node.steps[0][0] in ("+", "-")
    if _is_plain(node) and not (is_sum and len(names_in(node)) == 1):
        return [] if outer == Step("identity") else [outer]
    if isinstance(node, Call) and node.function not in ("scale", "["):
        (_, inner), *others = node.arguments
        if node.function == "I":
            return _steps(inner, scope, outer)
        if node.function in _BASES:
            base = _number(others[0][1]) if others else _BASES[node.function]
            step = Step("log", outer.factor / math.log(base), outer.constant)
        else:
            step = replace(outer, curve=_CURVES[node.function])
        return [step, *_steps(inner, scope, Step("identity"))]
    inner, factor, shift = _as_line(node, scope)
    return _steps(
        inner, scope, Step("identity", outer.factor * factor, outer.constant + outer.factor * shift)
    )


def _as_line(node: Node, scope: Scope) -> tuple[Node, float, float]:
    """Write `node` as factor * inner + shift."""
    match node:
        case Unary(operator, operand):
            return operand, -1.0 if operator == "-" else 1.0, 0.0
        case Call("[", ((_, matrix), _)):
            return matrix, 1.0, 0.0
        case Call("scale", ((_, inner), *_)):
            scope = replace(scope, rows=scope.visible_rows()[0], visible=None)
            before, after = (as_vector(scope.variable(part)) for part in (inner, node))
            seen = np.isfinite(after)
            ends = np.flatnonzero(seen)[[before[seen].argmin(), before[seen].argmax()]]
            factor = float(np.diff(after[ends])[0] / np.diff(before[ends])[0])
            return inner, factor, float(after[ends[0]] - factor * before[ends[0]])
        case Chain(first, steps) if steps[0][0] in ("+", "-", "*", "/"):
            is_sum = steps[0][0] in ("+", "-")
            operands = [("+" if is_sum else "*", first), *steps]
            ((operator, inner),) = [pair for pair in operands if names_in(pair[1])]
            signed = [
                (-1 if each in "-/" else 1, _number(operand))
                for each, operand in operands
                if operand is not inner
            ]
            if is_sum:
                return inner, -1.0 if operator == "-" else 1.0, sum(s * v for s, v in signed)
            if operator == "*":
                return inner, math.prod(value**sign for sign, value in signed), 0.0
    raise ValueError(node)


def _number(node: Node) -> float:
    return single_number(constant(node), "a constant")
