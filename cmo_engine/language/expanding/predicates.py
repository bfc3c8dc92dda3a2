"""Conditions on whole arrays: any, all, isin and alldifferent."""

from functools import partial
from operator import itemgetter

import numpy as np

from cmo_engine.graph.algebra import Form, subtract
from cmo_engine.language.expanding import reductions
from cmo_engine.language.expanding.conditions import as_number, at_most, equals
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array, flattened, operand
from cmo_engine.language.reading.syntax import Call, ExpressionError, Group, Listing, Node, place_of

NEEDS_INTEGERS = 'needs whole numbers. Declare its variables with "integer": true, or ask for a gap: Abs(a - b) >= 0.1.'
_VALUES_AN_ENTRY = 4  # up to which alldifferent counts the entries that have each value; with more, it compares pairs


def quantifier(is_all: bool) -> reductions.Special:
    """They take what `sum` takes: an axis, or ranges."""

    def expand(expander: Evaluator, node: Call, scope: Scope) -> Operand:
        term: Node = Call(node.position, node.operands[:1], "Not" if is_all else "And")
        count = reductions.reduction("sum")(expander, Call(node.position, [term, *node.operands[1:]], node.name), scope)
        is_none = expander.entrywise(partial(at_most, expander.algebra), [count, 0.0])
        return as_number(expander, is_none if is_all else expander.entrywise(subtract, [1.0, is_none]))

    return expand


def isin(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    given, values = node.operands
    array = as_array(expander.value(given, scope))
    values = Listing(node.position, values.operands) if isinstance(values, Group) else values
    choices = flattened(as_array(expander.value(values, scope)))
    beside = array.rearranged(lambda part: np.expand_dims(part, -2), (*array.shape, 1)) if array.axes else array
    expander.charge(array.size * choices.size * scope.size)
    axes = (*array.axes, choices.size)
    differs = Array(subtract(1.0, equals(expander.algebra, as_array(beside).value, choices.value)), axes)
    is_none = reductions.along(expander, "product", differs, [len(array.axes)])
    return as_number(expander, expander.entrywise(subtract, [1.0, is_none]))


def alldifferent(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    given = node.operands[0] if len(node.operands) == 1 else Listing(node.position, node.operands)
    array, algebra = flattened(as_array(expander.value(given, scope))), expander.algebra
    low, high = -np.inf, np.inf
    if type(array.value) is Form:
        expander.need_whole(array.value, ExpressionError(f"alldifferent {NEEDS_INTEGERS}", place_of(node)))
        low, high = expander.span(array.value)
    if high - low < _VALUES_AN_ENTRY * array.size:
        values = np.arange(np.floor(low), high + 1)
        expander.charge(len(values) * array.size * scope.size)
        has_value = Array(equals(algebra, array.value, values[:, None, None]), (len(values), array.size))
        counts = as_array(reductions.along(expander, "sum", has_value, [1]))
        faults = Array(subtract(1.0, at_most(algebra, counts.value, 1.0)), counts.axes)
    else:
        expander.charge(array.size**2 * scope.size)
        pairs = np.triu_indices(array.size, 1)
        sides = (as_array(array.rearranged(itemgetter(each), (len(each),))).value for each in pairs)
        faults = Array(equals(algebra, *sides), (len(pairs[0]),))
    total = as_array(reductions.along(expander, "sum", faults, [0]))
    return as_number(expander, operand(at_most(algebra, total.value, 0.0), ()))
