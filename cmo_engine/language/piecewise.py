"""Piecewise and its conditions. A condition is a value that is 1 where it holds and 0 elsewhere."""

import numpy as np

from cmo_engine.arrays import Indices
from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Form, Value, add, subtract
from cmo_engine.language.evaluator import Evaluator
from cmo_engine.language.scope import Scope
from cmo_engine.language.syntax import Call, Comparison, ExpressionError, Group, Node, place_of

CONNECTIVES = ("And", "Or", "Not", "ITE")


def expand(expander: Evaluator, node: Call, scope: Scope) -> Value:
    """A condition on data alone is settled here, so its piece is only expanded for the members that it covers."""
    algebra = expander.algebra
    pieces = [piece.operands for piece in node.operands if isinstance(piece, Group) and len(piece.operands) == 2]
    if len(pieces) < len(node.operands):
        raise ExpressionError(
            "Write each piece as (value, condition): Piecewise((x, x > 0), (0, True)).", node.position
        )
    passed: list[tuple[Value, Form | tuple[Indices, Indices]]] = []
    result: Value | None = None
    for expression, test in pieces:
        condition = _condition(expander, test, scope)
        if isinstance(condition, Form):
            passed.append((expander.value(expression, scope), condition))
        elif np.all(condition):
            result = expander.value(expression, scope)
            break
        elif np.any(condition):
            chosen, others = np.flatnonzero(condition), np.flatnonzero(condition == 0)
            passed.append((expander.value(expression, scope.subset(chosen)), (chosen, others)))
            scope = scope.subset(others)
    if result is None:
        if not any(isinstance(choice, Form) for _, choice in passed):
            raise ExpressionError(f"No piece applies{scope.describe(0)}. End with (value, True).", node.position)
        result = algebra.undefined()
    for value, choice in reversed(passed):
        if isinstance(choice, Form):
            result = algebra.apply(op.SELECT, choice, value, result)
        else:
            result = algebra.sum_by([(value, choice[0]), (result, choice[1])], len(choice[0]) + len(choice[1]))
    return result


def _condition(expander: Evaluator, node: Node, scope: Scope) -> Value:
    algebra = expander.algebra
    if node in ("True", "true", "False", "false"):
        return float(node in ("True", "true"))
    if isinstance(node, Comparison):
        sides = [expander.value(operand, scope) for operand in node.operands]
        return _all(algebra, [_holds(algebra, *link) for link in zip(sides, node.signs, sides[1:], strict=False)])
    if isinstance(node, Call) and node.name in CONNECTIVES:
        parts = [_condition(expander, operand, scope) for operand in node.operands]
        if node.name == "And":
            return _all(algebra, parts)
        if node.name == "Or":
            return _not(_all(algebra, [_not(part) for part in parts]))
        if node.name == "Not" and len(parts) == 1:
            return _not(parts[0])
        if node.name == "ITE" and len(parts) == 3:
            return add([_all(algebra, parts[:2]), _all(algebra, [_not(parts[0]), parts[2]])], [1, 1])
    raise ExpressionError(
        "A condition is needed here: a comparison such as x > 0, several joined by &, | and ~, or True.", place_of(node)
    )


def _not(condition: Value) -> Value:
    return subtract(1.0, condition)


def _all(algebra: Algebra, conditions: list[Value]) -> Value:
    return algebra.multiply(conditions)


def _holds(algebra: Algebra, left: Value, sign: str, right: Value) -> Value:
    if sign in (">", "<"):
        return algebra.apply(op.IS_POSITIVE, subtract(left, right) if sign == ">" else subtract(right, left))
    if sign == "!=":
        return add([_holds(algebra, left, "<", right), _holds(algebra, left, ">", right)], [1, 1])
    return _not(_holds(algebra, left, {"<=": ">", ">=": "<", "=": "!="}[sign], right))
