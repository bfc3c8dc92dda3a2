"""A recursive-descent parser.

From loosest to tightest: `>>`, `|`, `&`, comparisons, `+ -`, `* / // % @`, signs, powers.
"""

import math
import sys
from collections.abc import Callable

from cmo_engine.language.reading import mistakes
from cmo_engine.language.reading.syntax import (
    AT,
    PRIME,
    Call,
    Comparison,
    Entry,
    ExpressionError,
    Factors,
    Group,
    Label,
    Listing,
    Node,
    Power,
    Slice,
    Terms,
)
from cmo_engine.language.reading.tokens import END, FROM_SUPERSCRIPT, is_label, is_name, is_superscript

_RELATIONS = {"=": "=", "==": "=", "!=": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
RELATION_CALLS = {"Eq": "=", "Ne": "!=", "Lt": "<", "Le": "<=", "Gt": ">", "Ge": ">="}
_AFTER_A_SUM = frozenset({END, ")", "]", ",", ":"})
_AFTER_A_TERM = _AFTER_A_SUM | {"+", "-", "&", "|", ">>", *_RELATIONS}
_AFTER_A_FACTOR = _AFTER_A_TERM | {"*", "/", "%", "@"}
_CALLED = {"%": "Mod", "@": "@", "//": "//"}
_NUMBER_STARTS = frozenset("0123456789")
_FRAMES_A_LEVEL = 20  # the most that parsing, expanding or typesetting one level of nesting takes


def parse(tokens: list[str], depth_limit: int) -> Node:
    parser = _Parser(tokens, depth_limit)
    tree = parser.expression()
    if tokens[parser.position] != END:
        raise mistakes.unexpected(tokens, parser.position)
    return tree


def make_room_for(depth: int) -> None:
    """Let Python recurse through this much nesting. Its own limit is only raised when a request needs that."""
    needed = 700 + _FRAMES_A_LEVEL * depth
    if needed > sys.getrecursionlimit():
        sys.setrecursionlimit(needed)


def _applied(position: int, name: str, left: Factors, right: Node) -> Node:
    is_alone = len(left.operands) == 1 and not left.divisors
    return Call(position, [left.operands[0] if is_alone else left, right], name)


def _takes_a_point(node: Node) -> bool:
    return isinstance(node, Entry) or (isinstance(node, Call) and node.name == PRIME)


class _Parser:
    def __init__(self, tokens: list[str], depth_limit: int) -> None:
        self.tokens = tokens
        self.position = 0
        self.depth = 0
        self.deepest = 0
        self.depth_limit = depth_limit

    def _descend(self) -> None:
        self.depth += 1
        if self.depth > self.deepest:
            if self.depth > self.depth_limit:
                raise ExpressionError(
                    f"The nesting is past the limit of {self.depth_limit:,} levels. Name inner parts as definitions.",
                    self.position - 1,
                )
            self.deepest = self.depth
            make_room_for(self.depth)

    def expression(self) -> Node:
        start = self.position
        first = self.sum()
        if self.tokens[self.position] in _AFTER_A_SUM:
            return first
        options = [[self.comparison(first)]]
        while (token := self.tokens[self.position]) in ("&", "|"):
            self.position += 1
            if token == "|":
                options.append([])
            options[-1].append(self.comparison(self.sum()))
        joined = [parts[0] if len(parts) == 1 else Call(start, parts, "And") for parts in options]
        premise = joined[0] if len(joined) == 1 else Call(start, joined, "Or")
        if token != ">>":
            return premise
        self.position += 1
        self._descend()
        conclusion = self.expression()
        self.depth -= 1
        return Call(start, [premise, conclusion], ">>")

    def comparison(self, first: Node) -> Node:
        result = Comparison(self.position, [first], [])
        while sign := _RELATIONS.get(self.tokens[self.position]):
            self.position += 1
            result.signs.append(sign)
            result.operands.append(self.sum())
        return result if result.signs else first

    def sum(self) -> Node:
        start, tokens = self.position, self.tokens
        first = self.product()
        token = tokens[self.position]
        if token != "+" and token != "-":
            return first
        operands, signs = [first], [1.0]
        while token == "+" or token == "-":
            self.position += 1
            signs.append(1.0 if token == "+" else -1.0)
            operands.append(self.product())
            token = tokens[self.position]
        return Terms(start, operands, signs)

    def product(self) -> Node:
        start, tokens = self.position, self.tokens
        factor = self.factor()
        token = tokens[self.position]
        if token in _AFTER_A_TERM:
            return factor
        result = Factors(start, [factor], [])
        divides, depth = False, self.depth
        while token not in _AFTER_A_TERM:
            if token in _AFTER_A_FACTOR:
                self.position += 1
                divides = token in "/%"
                if token == "%":
                    mistakes.check_modulo(tokens, self.position - 1)
                elif token == "/" == tokens[self.position]:
                    self.position, token = self.position + 1, "//"
            else:
                mistakes.check_implied_product(tokens, self.position, factor, divides)
            position = self.position
            factor = self.factor()
            if token in _CALLED:
                self._descend()
                result = Factors(start, [_applied(position - 1, _CALLED[token], result, factor)], [])
            else:
                (result.divisors if divides else result.operands).append(factor)
            token = tokens[self.position]
        self.depth = depth
        return result

    def factor(self) -> Node:
        """An atom with its signs before it and its power after it."""
        start, tokens = self.position, self.tokens
        token = tokens[start]
        self.position += 1
        base: Node
        if token.isidentifier() and token.isascii():
            if (following := tokens[start + 1]) in _AFTER_A_FACTOR:
                return token
            base = token if following != "(" else self.call(start)
        elif token[:1] in _NUMBER_STARTS:
            base = self.number(start)
        elif token == "(":
            items = self.bracketed(")")
            base = items[0] if len(items) == 1 else Group(start, items)
        elif token in ("-", "+", "~", "√"):
            return self.prefixed(start)
        elif token[:1] == "." and len(token) > 1:
            base = self.number(start)
        elif is_name(token):
            base = token if tokens[start + 1] != "(" else self.call(start)
        elif token == "[":
            base = Listing(start, self.bracketed("]"))
        elif is_label(token):
            base = Label(start, token[1:-1])
        else:
            raise mistakes.missing_operand(tokens, start)
        if tokens[self.position] in _AFTER_A_FACTOR:
            return base
        return self.raised(base if type(base) is float else self.indexed(base, start))

    def number(self, position: int) -> float:
        value = float(self.tokens[position])
        if value == math.inf:
            raise ExpressionError("This number overflows: the largest is about 1.8e308. Rescale it.", position)
        return value

    def prefixed(self, start: int) -> Node:
        token = self.tokens[start]
        self._descend()
        if token == "√" and self.tokens[self.position] == "(":
            self.position += 1
            self.depth -= 1
            return self.raised(Call(start, self.bracketed(")"), "sqrt"))
        operand = self.factor()
        self.depth -= 1
        if token == "√":
            if isinstance(operand, Power) or self.tokens[self.position] not in _AFTER_A_FACTOR:
                raise ExpressionError("It is unclear how far this root reaches. Write √(...) with brackets.", start)
            return Call(start, [operand], "sqrt")
        if token == "~":
            return Call(start, [operand], "Not")
        if token == "+":
            return operand
        return -operand if type(operand) is float else Terms(start, [operand], [-1.0])

    def raised(self, base: Node) -> Node:
        position = self.position
        token = self.tokens[position]
        if token == "**" or token == "^":
            self.position += 1
            self._descend()
            exponent = self.factor()
            self.depth -= 1
            if self.tokens[self.position] not in _AFTER_A_FACTOR:
                raise mistakes.after_exponent(self.tokens, self.position)
            return Power(position, [base, exponent])
        if is_superscript(token):
            self.position += 1
            digits = token.translate(FROM_SUPERSCRIPT)
            if not digits[digits[0] in "+-" :].isdigit() or len(digits) > 9:
                raise ExpressionError("This superscript is not a small whole number. Write **(...).", position)
            return Power(position, [base, float(digits)])
        return base

    def indexed(self, base: Node, start: int) -> Node:
        """With the indices, transposes and primes that follow it."""
        tokens, depth = self.tokens, self.depth
        while (token := tokens[self.position]) in ("[", ".", PRIME) or (token == "(" and _takes_a_point(base)):
            self._descend()
            self.position += 1
            if token == PRIME:
                base = Call(self.position - 1, [base], PRIME)
            elif token == "(":
                base = Call(self.position - 1, [base, *self.bracketed(")")], AT)
            elif token == "[":
                base = Entry(start, [base, *self.bracketed("]", self.index)])
            elif tokens[self.position] == "T" and tokens[self.position + 1] != "(":
                base = Call(self.position, [base], ".T")
                self.position += 1
            else:
                raise mistakes.attribute(tokens, self.position - 1)
        self.depth = depth
        return base

    def index(self) -> Node:
        start, tokens = self.position, self.tokens
        parts: list[Node | None] = [None if tokens[start] == ":" else self.expression()]
        while tokens[self.position] == ":" and len(parts) < 3:
            self.position += 1
            parts.append(None if tokens[self.position] in _AFTER_A_SUM else self.expression())
        return parts[0] if len(parts) == 1 and parts[0] is not None else Slice(start, [*parts, None][:3])

    def call(self, start: int) -> Node:
        name = self.tokens[start]
        self.position += 1
        arguments = self.bracketed(")")
        if name in RELATION_CALLS and len(arguments) == 2:
            return Comparison(start, arguments, [RELATION_CALLS[name]])
        return Call(start, arguments, name)

    def bracketed(self, closing: str, item: Callable[[], Node] | None = None) -> list[Node]:
        """The expressions between a bracket that has just been passed and its partner."""
        opening, tokens = self.position - 1, self.tokens
        self._descend()
        item = item or self.expression
        items = [item()]
        while tokens[self.position] == ",":
            self.position += 1
            if tokens[self.position] == ")" and tokens[opening - 1] in ("(", ","):  # a shape such as (3,)
                break
            items.append(item())
        if tokens[self.position] != closing:
            raise mistakes.unclosed(tokens, opening, self.position)
        self.position += 1
        self.depth -= 1
        return items
