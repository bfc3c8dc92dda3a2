"""Conditions. A condition is a value that is 1 where it holds and 0 elsewhere."""

from functools import partial

from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Form, Value, add, subtract
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Operand, as_array, operand
from cmo_engine.language.reading.syntax import CONNECTIVES, Call, Comparison, ExpressionError, Node, place_of


def condition(expander: Evaluator, node: Node, scope: Scope) -> Operand:
    algebra = expander.algebra
    if node in ("True", "true", "False", "false"):
        return float(node in ("True", "true"))
    if isinstance(node, Comparison):
        sides = [expander.value(side, scope) for side in node.operands]
        if set(node.signs) <= {"=", "!="}:  # labels are equal where their codes are
            sides = [operand(array.value, array.axes) for array in map(as_array, sides)]
        return expander.entrywise(partial(_chain, algebra, node.signs), sides)
    if isinstance(node, Call) and node.name in CONNECTIVES and len(node.operands) in CONNECTIVES[node.name]:
        parts = [condition(expander, part, scope) for part in node.operands]
        return expander.entrywise(partial(_joined, algebra, node.name), parts)
    raise ExpressionError(
        "A condition is needed here: a comparison such as x > 0, several joined by &, | and ~, or True.", place_of(node)
    )


def settled(expander: Evaluator, node: Node, scope: Scope) -> Operand:
    """A condition that chooses members, and so cannot wait for the variables."""
    found = condition(expander, node, scope)
    if type(as_array(found).value) is Form:
        raise ExpressionError(
            "A condition that picks members cannot depend on a variable. Use indices and 'parameters', "
            "or write where(condition, a, b) in the term.",
            place_of(node),
        )
    return found


def _chain(algebra: Algebra, signs: list[str], *sides: Value) -> Value:
    return algebra.multiply([_holds(algebra, *link) for link in zip(sides, signs, sides[1:], strict=False)])


def _joined(algebra: Algebra, name: str, *parts: Value) -> Value:
    if name == "And":
        return algebra.multiply(parts)
    if name == "ITE":
        return add([algebra.multiply(parts[:2]), algebra.multiply([_not(parts[0]), parts[2]])], [1, 1])
    return _not(algebra.multiply([_not(part) for part in parts]) if name == "Or" else parts[0])


def _not(condition: Value) -> Value:
    return subtract(1.0, condition)


def _holds(algebra: Algebra, left: Value, sign: str, right: Value) -> Value:
    if sign in (">", "<"):
        return algebra.apply(op.IS_POSITIVE, subtract(left, right) if sign == ">" else subtract(right, left))
    if sign == "!=":
        return add([_holds(algebra, left, "<", right), _holds(algebra, left, ">", right)], [1, 1])
    return _not(_holds(algebra, left, {"<=": ">", ">=": "<", "=": "!="}[sign], right))
