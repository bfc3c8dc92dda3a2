"""Piecewise and where. A piece may be undefined where it is not chosen."""

from contextlib import nullcontext

import numpy as np

from cmo_engine.arrays import Indices
from cmo_engine.graph.algebra import Form, undefined_allowed
from cmo_engine.language.expanding.conditions import condition
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.reductions import by_owner
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array
from cmo_engine.language.reading.syntax import Call, ExpressionError, Group, Node


def piecewise(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    pieces = [piece.operands for piece in node.operands if isinstance(piece, Group) and len(piece.operands) == 2]
    if len(pieces) < len(node.operands):
        raise ExpressionError("Write each piece as (value, condition): Piecewise((x, x > 0), (0, True)).")
    return _first_that_holds(expander, pieces, scope)


def where(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    test, chosen, other = node.operands
    return _first_that_holds(expander, [[chosen, test], [other, "True"]], scope)


def _first_that_holds(expander: Evaluator, pieces: list[list[Node]], scope: Scope) -> Operand:
    """A condition on indices and data is settled here, so its piece is only expanded for the members it covers."""
    passed: list[tuple[Operand, Operand | tuple[Indices, Indices]]] = []
    result: Operand | None = None
    is_by_entry = False  # then a piece is expanded for all entries, and only those that are chosen must be defined
    for expression, test in pieces:
        holds = condition(expander, test, scope)
        if not isinstance(holds, Form | Array) and np.isnan(holds).any():
            holds = Array(holds, ())  # it is missing for some members, and so is the result
        is_by_entry |= isinstance(holds, Array) and type(holds.value) is not Form
        with undefined_allowed() if is_by_entry else nullcontext():
            if isinstance(holds, Form | Array):
                passed.append((expander.value(expression, scope), holds))
            elif np.all(holds):
                result = expander.value(expression, scope)
                break
            elif np.any(holds):
                chosen, others = np.flatnonzero(holds), np.flatnonzero(holds == 0)
                passed.append((expander.value(expression, scope.subset(chosen)), (chosen, others)))
                scope = scope.subset(others)
    if result is None:
        if all(isinstance(choice, tuple) for _, choice in passed):
            raise ExpressionError(f"No piece applies{scope.describe(0)}. End with (value, True).")
        waits = any(type(as_array(choice).value) is Form for _, choice in passed if not isinstance(choice, tuple))
        result = expander.algebra.undefined() if waits else np.nan
    for place, (value, choice) in reversed(list(enumerate(passed))):
        with undefined_allowed() if is_by_entry and place else nullcontext():
            if isinstance(choice, tuple):
                result = by_owner(expander, "sum", [(value, choice[0]), (result, choice[1])], sum(map(len, choice)))
            else:
                result = expander.entrywise(expander.algebra.select, [choice, value, result])
    return result
