"""Running totals and maxima, and reductions of a slice whose length depends on an index."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Form, UndefinedConstant, Value, checked, scale
from cmo_engine.graph.missing import passed_on
from cmo_engine.graph.model import RunningTotals
from cmo_engine.language.expanding.arguments import axis_of, options
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, as_array, each_part, flattened, numeric, operand
from cmo_engine.language.reading.syntax import Call, Entry, ExpressionError, Factors, Node, Power, Slice, Terms


def cumulative(kind: str) -> Callable[[Evaluator, Call, Scope], Operand]:
    """`kind` is sum or max."""

    def expand(expander: Evaluator, node: Call, scope: Scope) -> Operand:
        [axis], array = options(expander, node, "axis"), numeric(expander.value(node.operands[0], scope))
        if axis is None:
            return _scanned(expander, kind, flattened(array), 0)
        return _scanned(expander, kind, array, axis_of(expander, array, axis, scope))

    return expand


def _scanned(expander: Evaluator, kind: str, array: Array, axis: int) -> Array:
    algebra = expander.algebra
    expander.charge(3 * array.size * array.members)
    if type(array.value) is not Form:
        values = array.in_full(array.value)
        totals = values.cumsum(axis)
        return Array(
            checked(totals if kind == "sum" else passed_on(np.maximum.accumulate(values, axis), [totals])), array.axes
        )
    nodes, depth = algebra.node(array.value)
    terms = np.moveaxis(array.in_full(nodes), axis, 0)
    found, depth = algebra.running(op.LINEAR if kind == "sum" else op.MAXIMUM, terms, depth)
    if kind == "sum" and terms.size:
        algebra.running_totals.append(RunningTotals(*(each.reshape(len(terms), -1).T for each in (terms, found))))
    return Array(Form((np.moveaxis(found, 0, axis),), depth), array.axes)


def of_growing_slice(expander: Evaluator, kind: str, node: Call, scope: Scope) -> Operand | None:
    """Returns sum(f(x[:t])), max(x[t:]) and the like as entries of one scan; None if the argument has another form."""
    if scope.size < 2 or kind not in ("sum", "mean", "max", "min"):
        return None
    with suppress(_NotOne, UndefinedConstant):  # the longest slice may take in entries that some members leave out
        widening = _Widening(expander, scope)
        longest = widening.of(node.operands[0])
        if widening.reaches:
            return _picked(expander, kind, longest, widening, scope)
    return None


class _NotOne(Exception):
    pass


class _Widening:
    """Puts the longest of its slices in the place of each that has one fixed end, in an expression that goes entry by
    entry. By member, `reaches` has how many entries each slice has, or else how many it leaves out at its start."""

    def __init__(self, expander: Evaluator, scope: Scope) -> None:
        self._expander, self._scope = expander, scope
        self.reaches: list[Floats] = []
        self.grows: set[bool] = set()

    def of(self, node: Node) -> Node:
        if isinstance(node, Factors):
            return replace(node, operands=list(map(self.of, node.operands)), divisors=list(map(self.of, node.divisors)))
        if isinstance(node, Terms | Power) or (isinstance(node, Call) and self._expander.is_entrywise(node)):
            return replace(node, operands=list(map(self.of, node.operands)))
        if isinstance(node, Entry) and any(isinstance(each, Slice) for each in node.operands):
            base, *indices = node.operands
            if len(indices) > len(axes := as_array(self._expander.value(base, self._scope)).axes):
                raise _NotOne
            pairs = zip(indices, axes, strict=False)
            indices = [
                self._slice(each, self._scope.along(axis)) if isinstance(each, Slice) else each for each, axis in pairs
            ]
            return replace(node, operands=[base, *indices])
        return node

    def _slice(self, node: Slice, scope: Scope) -> Slice:
        start, stop, step = (None if part is None else self._expander.whole(part, scope) for part in node.parts)
        moves = [isinstance(end, np.ndarray) and bool(np.ptp(end)) for end in (start, stop)]
        if not any(moves):
            return node
        first, end = np.asarray(0.0 if start is None else start), np.asarray(np.inf if stop is None else stop)
        if all(moves) or step is not None or first.min() < 0 or (moves[1] and end.min() < 0):
            raise _NotOne
        self.grows.add(moves[1])
        self.reaches.append(np.maximum(end - first, 0) if moves[1] else first - first.min())
        return Slice(node.position, [float(first.min()), float(end.max()) if moves[1] else node.parts[1], None])


def _picked(expander: Evaluator, kind: str, longest: Node, widening: _Widening, scope: Scope) -> Operand:
    reach, *others = widening.reaches
    if len(widening.grows) > 1 or not all(np.array_equal(reach, each) for each in others):
        raise _NotOne
    # Members that agree in the indices that are left share a scan.
    keys = [as_array(scope.indices[name]) for name in sorted(expander.free_names(longest) & scope.indices.keys())]
    if any(key.axes or type(key.value) is Form for key in keys):
        raise _NotOne
    table = np.array([np.zeros(scope.size), *(np.full(scope.size, key.value) for key in keys)])
    _, firsts, group = np.unique(table, axis=1, return_index=True, return_inverse=True)
    try:
        array = numeric(expander.value(longest, scope.subset(firsts)))
    except ExpressionError:
        raise _NotOne from None
    if len(array.axes) != 1 or not array.size:
        raise _NotOne
    grows, sign = True in widening.grows, -1.0 if kind == "min" else 1.0
    counts: Indices = np.clip(reach if grows else array.size - reach, 0, array.size).astype(np.intp)
    if kind != "sum" and not counts.all():
        raise _NotOne
    ordered = as_array(array.rearranged(lambda part: part[:: 1 if grows else -1], array.shape))
    totals = _scanned(
        expander, "max" if kind in ("max", "min") else "sum", Array(scale(ordered.value, sign), array.shape), 0
    )
    value: Value = each_part(totals.value, lambda part: totals.in_full(part, len(firsts))[counts - 1, group])
    value = scale(value, 1 / counts if kind == "mean" else sign)
    return operand(value if counts.all() else expander.algebra.select(counts > 0, value, 0.0), ())
