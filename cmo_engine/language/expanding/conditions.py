"""Conditions. A condition is a value that is 1 where it holds and 0 elsewhere."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Form, Value, add, checked, subtract
from cmo_engine.language.expanding.arguments import options
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Operand, as_array, operand
from cmo_engine.language.reading.syntax import CONNECTIVES, Call, Comparison, ExpressionError, Node, place_of

_NEEDED = "A condition is needed here: a comparison such as x > 0, several joined by &, | and ~, a binary, or True."


def condition(expander: Evaluator, node: Node, scope: Scope) -> Operand:
    algebra = expander.algebra
    if node in ("True", "true", "False", "false"):
        return float(node in ("True", "true"))
    if isinstance(node, Comparison):
        sides = [expander.value(side, scope) for side in node.operands]
        return expander.entrywise(partial(_chain, algebra, node.signs), _comparable(node.signs, sides))
    if isinstance(node, Call) and node.name in CONNECTIVES and len(node.operands) in CONNECTIVES[node.name]:
        parts = [condition(expander, part, scope) for part in node.operands]
        return expander.entrywise(partial(_joined, algebra, node.name), parts)
    if expander.is_condition(node):
        return expander.value(node, scope)
    if type(value := as_array(given := expander.value(node, scope)).value) is Form:
        expander.need_whole(value, ExpressionError(_NEEDED, place_of(node)))
        return expander.entrywise(lambda each: _holds(algebra, each, "!=", 0.0), [given])
    if as_array(given).is_label or not np.all((value == 0) | (value == 1) | np.isnan(value)):  # type: ignore[arg-type]
        raise ExpressionError(_NEEDED, place_of(node))
    return given


def as_number(expander: Evaluator, holds: Operand) -> Operand:
    """It is a node of its own, so that 1e20*(x <= 5) adds exactly 0 where it fails."""
    if type((array := as_array(holds)).value) is not Form:
        return holds
    expander.has_logic = True
    node, depth = expander.algebra.node(array.value)
    return operand(Form((node,), depth), array.axes)


def connective(name: str) -> Callable[[Evaluator, Call, Scope], Operand]:
    def expand(expander: Evaluator, node: Call, scope: Scope) -> Operand:
        parts = [condition(expander, part, scope) for part in node.operands]
        return as_number(expander, expander.entrywise(partial(_joined, expander.algebra, name), parts))

    return expand


def settled(expander: Evaluator, node: Node, scope: Scope) -> Operand:
    """A condition that chooses members, and so cannot wait for the variables."""
    found = condition(expander, node, scope)
    if type(as_array(found).value) is Form:
        raise ExpressionError(
            "A condition that picks members cannot depend on a variable. Use indices and 'parameters', "
            "or write where(condition, a, b) in the term.",
            place_of(node),
        )
    expander.refuse_missing(found, "a condition that picks members", node)
    return found


def isnan(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    array = as_array(expander.value(node.operands[0], scope))
    return operand(checked(1.0 * np.isnan(expander.algebra.missing(array.value))), array.axes)


def nan_to_num(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    [given], algebra = options(expander, node, "nan"), expander.algebra
    values = [expander.value(node.operands[0], scope), 0.0 if given is None else expander.value(given, scope)]
    return expander.entrywise(lambda value, other: algebra.select(algebra.missing(value) == 0, value, other), values)


def _comparable(signs: list[str], sides: list[Operand]) -> list[Operand]:
    """Labels are equal where their codes are. Beside an index of a set of text, they are in that set's order, and a
    plain number is a place."""
    arrays = list(map(as_array, sides))
    over = next((each.over for each in arrays if each.over and not each.over.has_numbers), None)
    if set(signs) <= {"=", "!="} and (not over or all(each.is_label for each in arrays)):
        return [operand(each.value, each.axes) for each in arrays]
    if over and all(np.all(over.positions(each.value) >= 0) for each in arrays if each.is_label):
        return [operand(1.0 * over.positions(each.value), each.axes) if each.is_label else each for each in arrays]
    return sides


def _chain(algebra: Algebra, signs: list[str], *sides: Value) -> Value:
    return _all(algebra, [_holds(algebra, *link) for link in zip(sides, signs, sides[1:], strict=False)])


def _joined(algebra: Algebra, name: str, *parts: Value) -> Value:
    if name == "And":
        return _all(algebra, parts)
    if name == "ITE":
        return add([algebra.multiply(parts[:2]), algebra.multiply([_not(parts[0]), parts[2]])], [1, 1])
    if name == "Implies":
        return _not(_all(algebra, [parts[0], _not(parts[1])]))
    if name in ("Xor", "Equivalent"):
        same = _all(algebra, [_joined(algebra, "Implies", *pair) for pair in (parts, parts[::-1])])
        return same if name == "Equivalent" else _not(same)
    return _not(_all(algebra, [_not(part) for part in parts]) if name == "Or" else parts[0])


def _all(algebra: Algebra, parts: Sequence[Value]) -> Value:
    """A part that fails settles it, even if another is missing."""
    product = algebra.multiply(parts)
    for part in parts if algebra.has_missing else ():
        product = product if type(part) is Form else algebra.select(np.asarray(part) != 0, product, 0.0)
    return product


def _not(condition: Value) -> Value:
    return subtract(1.0, condition)


def _holds(algebra: Algebra, left: Value, sign: str, right: Value) -> Value:
    if sign in (">", "<"):
        return algebra.apply(op.IS_POSITIVE, subtract(left, right) if sign == ">" else subtract(right, left))
    if sign == "=":
        return _all(algebra, [_holds(algebra, left, "<=", right), _holds(algebra, left, ">=", right)])
    return _not(_holds(algebra, left, {"<=": ">", ">=": "<", "!=": "="}[sign], right))


def equals(algebra: Algebra, left: Value, right: Value) -> Value:
    return _holds(algebra, left, "=", right)


def at_most(algebra: Algebra, left: Value, right: Value) -> Value:
    return _holds(algebra, left, "<=", right)
