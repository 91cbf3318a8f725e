"""Parse R's expression grammar by precedence climbing."""

from collections.abc import Collection

from ..errors import ClipError, listing
from ..tools.limits import MAX_NESTING
from .hints import function_hint
from .lexer import Token, syntax_error, tokenize
from .syntax import (
    CONSTANTS,
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Number,
    Range,
    String,
    Symbol,
    Unary,
)

_NEGATION, _COMPARISON, _SIGN, _POWER = 3, 4, 9, 10
_PRECEDENCE = {
    **dict.fromkeys(("|", "||"), 1),
    **dict.fromkeys(("&", "&&"), 2),
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    ":": 8,
    "^": _POWER,
}
_NAMESPACES = ("base", "stats", "splines", "lme4", "car", "boot", "MASS")


def parse_sides(source: str, functions: Collection[str]) -> tuple[Node | None, Node]:
    """Parse `left ~ right`; the left side may be absent. Only `functions` may be called."""
    parser = _Parser(source, functions)
    left = None if parser.at("~") else parser.expression()
    if not parser.take("~"):
        raise parser.unexpected("A formula needs a ~, as in 'y ~ x + (1 | subject)'.")
    return left, parser.finish(parser.expression())


def parse_expression(source: str, functions: Collection[str] = ()) -> Node:
    """Parse one R expression."""
    parser = _Parser(source, functions)
    return parser.finish(parser.expression())


class _Parser:
    def __init__(self, source: str, functions: Collection[str]) -> None:
        self.source = source
        self.functions = functions
        self.tokens = tokenize(source)
        self.index = 0
        self.depth = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.index + ahead, len(self.tokens) - 1)]

    def advance(self) -> Token:
        self.index += 1
        return self.peek(-1)

    def at(self, symbol: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind == "symbol" and token.text == symbol

    def take(self, symbol: str) -> bool:
        found = self.at(symbol)
        self.index += found
        return found

    def error(self, token: Token, message: str) -> ClipError:
        return syntax_error(self.source, token.position, message)

    def unexpected(self, hint: str) -> ClipError:
        token = self.peek()
        if self.at("<-"):
            hint = "Pass the formula alone. To compare with a negative number, write x < -1."
        what = (
            "The formula ends too early." if token.kind == "end" else f"Unexpected '{token.text}'."
        )
        return self.error(token, f"{what} {hint}")

    def finish(self, node: Node) -> Node:
        if self.peek().kind != "end":
            raise self.unexpected(
                "Check the brackets and operators; a name with spaces needs `backticks`."
            )
        return node

    def precedence(self) -> int:
        token = self.peek()
        return _PRECEDENCE.get(token.text, 0) if token.kind == "symbol" else 0

    def deepen(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(
                self.peek(),
                f"The formula is nested past the limit of {MAX_NESTING} levels. Simplify it.",
            )

    def expression(self, lowest: int = 1) -> Node:
        depth = self.depth
        self.deepen()
        node = self.indexed(self.operand())
        while (level := self.precedence()) >= lowest:
            steps: list[tuple[str, Node]] = []
            while self.precedence() == level:
                if level == _COMPARISON and steps:
                    raise self.unexpected("Join two comparisons with &.")
                operator = self.advance().text
                steps.append((operator, self.expression(level + (level != _POWER))))
            node = Chain(node, tuple(steps))
        self.depth = depth
        return node

    def indexed(self, node: Node) -> Node:
        """Read the one form of indexing that keeps every row: a column, as in x[, 1]."""
        while self.at("["):
            if not (self.at(",", 1) and self.peek(2).kind == "number" and self.at("]", 3)):
                raise self.error(
                    self.peek(),
                    "Indexing is not supported, but for a column as in x[, 1]. Make the column in "
                    "the data first, or choose rows with subset=.",
                )
            self.deepen()
            node = Call("[", ((None, node), (None, _number(self.peek(2).text))))
            self.index += 4
        return node

    def operand(self) -> Node:
        token = self.peek()
        if self.take("-") or self.take("+"):
            return Unary(token.text, self.expression(_SIGN))
        if self.take("!"):
            return Unary("!", self.expression(_NEGATION))
        if self.take("("):
            self.deepen()
            inner = self.expression()
            self.close(token)
            return Brackets(inner)
        if token.kind == "number":
            return _number(self.advance().text)
        if token.kind == "string":
            return String(self.advance().text)
        if token.kind in ("name", "quoted"):
            return self.named()
        raise self.unexpected("A name, a number or a bracket should come here.")

    def close(self, opening: Token) -> None:
        if self.peek().kind == "end":
            raise self.error(opening, "This bracket is never closed. Add a ')'.")
        if not self.take(")"):
            raise self.unexpected("An operator or a ')' should come here.")

    def named(self) -> Node:
        token = self.advance()
        namespace = ""
        if token.text in _NAMESPACES and self.take("::"):
            namespace, token = token.text, self.advance()
        if namespace or self.at("(") or self.at("::"):
            return self.call(token, namespace)
        if token.kind == "name" and token.text in CONSTANTS:
            return Constant(token.text)
        return self.range_from(token) or Name(token.text)

    def range_from(self, token: Token) -> Range | None:
        """Read a..b where spaces or backticks split it over several tokens."""
        following = self.peek()
        if token.kind == "name" and token.text.endswith("..") and len(token.text) > 2:
            first, last = token.text[:-2], ""
        elif following.kind == "name" and following.text.startswith(".."):
            first, last = token.text, self.advance().text[2:]
        else:
            return None
        if not last and self.peek().kind in ("name", "quoted"):
            last = self.advance().text
        return Range(first, last) if last else None

    def call(self, name: Token, namespace: str) -> Call:
        opening = self.peek()
        if name.text not in self.functions or not self.take("("):
            written = name.text + ("::" + self.peek(1).text if self.at("::") else "")
            raise self.error(
                name,
                f"Unknown function '{written}'. {function_hint(written, self.functions)}"
                + (
                    f" Known functions: {listing(sorted(self.functions), 99)}."
                    if self.functions
                    else ""
                ),
            )
        self.deepen()
        arguments: list[tuple[str | None, Node]] = []
        while not self.at(")") and self.peek().kind != "end":
            if arguments and not self.take(","):
                raise self.unexpected("A comma or a ')' should come here.")
            keyword = None
            if self.peek().kind in ("name", "quoted", "string") and self.at("=", 1):
                keyword = self.advance().text
                self.advance()
            names_function = (name.text == "C" and len(arguments) == 1) or keyword == "FUN"
            if names_function and self.peek().kind == "name" and not self.at("(", 1):
                prefix = self.advance().text + self.advance().text if self.at("::", 1) else ""
                arguments.append((keyword, Symbol(prefix + self.advance().text)))
            else:
                arguments.append((keyword, self.expression()))
        self.close(opening)
        return Call(name.text, tuple(arguments), namespace)


def _number(text: str) -> Number:
    digits = text.removesuffix("L")
    value = float(int(digits, 16)) if digits[:2].lower() == "0x" else float(digits)
    return Number(value, text.endswith("L") and value.is_integer())
