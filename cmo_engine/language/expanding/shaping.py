"""Making arrays and changing their shapes, with NumPy's meaning."""

from collections.abc import Callable
from operator import itemgetter

import numpy as np

from cmo_engine.graph.algebra import Form, add, scale, subtract
from cmo_engine.language.expanding.arguments import axis_of, count, flag, items, options
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import (
    NEW_AXIS,
    Array,
    Axis,
    Operand,
    as_array,
    flattened,
    in_order_of,
    numeric,
)
from cmo_engine.language.reading.syntax import DERIVATIVE, Call, ExpressionError, Group, Listing, Node
from cmo_engine.spec.numbers import MOST_DIMENSIONS


def _axes(expander: Evaluator, nodes: list[Node], scope: Scope, least: int = 0) -> tuple[Axis, ...]:
    """Returns a shape of lengths and sets, written as one list or as several arguments."""
    given, sets = [each for node in nodes for each in items(node)], expander.names.sets
    if len(given) > MOST_DIMENSIONS:
        raise ExpressionError(f"This is past the limit of {MOST_DIMENSIONS} dimensions.")
    axes = [
        sets[each] if isinstance(each, str) and each in sets else count(expander, each, scope, least) for each in given
    ]
    return tuple(NEW_AXIS if axis == 1 else axis for axis in axes)


def filled_with(value: float) -> Callable[[Evaluator, Call, Scope], Operand]:
    def expand(expander: Evaluator, node: Call, scope: Scope) -> Operand:
        array = Array(value, _axes(expander, node.operands, scope))
        expander.charge(array.size)
        return Array(array.in_full(value), array.axes)

    return expand


def eye(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    columns, offset = options(expander, node, "M", "k")
    shape = Array(0.0, _axes(expander, [node.operands[0], node.operands[0] if columns is None else columns], scope))
    if len(shape.axes) != 2:
        raise ExpressionError("Write eye(n), where n is a length or a set.")
    expander.charge(shape.size)
    rows, width = shape.shape
    return Array(np.eye(rows, width, 0 if offset is None else count(expander, offset, scope))[..., None], shape.axes)


def arange(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    given = [numeric(expander.data(each, scope)) for each in node.operands]
    if any(each.axes for each in given):
        raise ExpressionError("arange takes numbers: arange(stop), or arange(start, stop, step).")
    values = [np.asarray(each.value, float) for each in given]
    start, stop, step = (
        np.array(0.0) if len(values) == 1 else values[0],
        values[:2][-1],
        (*values[2:], np.array(1.0))[0],
    )
    if not np.isfinite(lengths := np.maximum(np.ceil((stop - start) / step), 0)).all():
        raise ExpressionError("The step of arange cannot be 0, and none of its numbers can be missing.")
    length = expander.one_length(lengths)
    expander.charge(length * max(start.size, step.size))
    return Array(start + step * np.arange(length)[:, None], (length,))


def linspace(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    points, has_end = options(expander, node, "num", "endpoint", after=2)
    length = 50 if points is None else count(expander, points, scope, 0)
    expander.charge(length)
    ends = [numeric(expander.value(each, scope)) for each in node.operands[:2]]
    shares = np.linspace(0, 1, length, flag(expander, has_end, scope, True))
    widest = max(len(each.axes) for each in ends)
    along = Array(shares.reshape(length, *[1] * widest, 1), (length, *[NEW_AXIS] * widest))
    return expander.entrywise(
        lambda share, first, last: add([scale(first, 1 - share), scale(last, share)], [1, 1]), [along, *ends]
    )


def reshape(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    array, axes = as_array(expander.value(node.operands[0], scope)), _axes(expander, node.operands[1:], scope, -1)
    known = Array(0.0, tuple(axis for axis in axes if axis != -1)).size
    axes = tuple((array.size // max(known, 1)) if axis == -1 and axes.count(-1) == 1 else axis for axis in axes)
    if (shape := Array(0.0, axes)).size != array.size or -1 in axes:
        raise ExpressionError(f"The {array.size:,} entries of the shape {array} do not fill the shape {shape}.")
    return array.rearranged(lambda part: part.reshape(*shape.shape, part.shape[-1]), axes)


def roll(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    """The labels stay where they are."""
    [axis], array = options(expander, node, "axis", after=2), as_array(expander.value(node.operands[0], scope))
    shift = np.ravel(expander.whole(node.operands[1], scope)).astype(np.intp)
    rolled, place = (flattened(array), 0) if axis is None else (array, axis_of(expander, array, axis, scope))
    length = rolled.shape[place]
    sources = ((np.arange(length)[:, None] - shift) % max(length, 1)).reshape(
        length, *[1] * len(rolled.axes[place + 1 :]), len(shift)
    )
    expander.charge(array.size * max(array.members, len(shift)))

    def moved(part: np.ndarray) -> np.ndarray:
        found = np.take_along_axis(part.reshape(*rolled.shape, part.shape[-1]), sources[(None,) * place], place)
        return found.reshape(*array.shape, found.shape[-1])

    return array.rearranged(moved, array.axes)


def diff(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    (times, axis), array = options(expander, node, "n", "axis"), numeric(expander.value(node.operands[0], scope))
    if not array.axes or (times is not None and type(as_array(expander.value(times, scope)).value) is Form):
        raise ExpressionError(f"diff(x) has the differences of an array. {DERIVATIVE}")
    place = len(array.axes) - 1 if axis is None else axis_of(expander, array, axis, scope)
    for _ in range(min(1 if times is None else count(expander, times, scope, 0), array.shape[place])):
        axes = (*array.axes[:place], array.shape[place] - 1, *array.axes[place + 1 :])
        parts = [array.rearranged(itemgetter((*[slice(None)] * place, cut)), axes) for cut in np.s_[1:, :-1]]
        array = as_array(expander.shared(expander.entrywise(subtract, parts)))
    return array


def outer(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    left, right = (flattened(numeric(expander.value(each, scope))) for each in node.operands)
    axes = (*left.axes, *right.axes)
    factors = left.rearranged(lambda part: part[:, None], axes), right.rearranged(lambda part: part[None], axes)
    return expander.entrywise(lambda *values: expander.algebra.multiply(values), factors)


def concatenate(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    """A number counts as a vector of one entry."""
    if not isinstance(node.operands[0], Group | Listing):
        raise ExpressionError("Give the arrays as one list: concatenate([a, b]).")
    [axis], arrays = (
        options(expander, node, "axis"),
        [numeric(expander.value(each, scope)) for each in items(node.operands[0])],
    )
    is_flat = axis is None and len(node.operands) > 1
    arrays = [each if each.axes and not is_flat else flattened(each) for each in arrays]
    place = 0 if axis is None else axis_of(expander, arrays[0], axis, scope)
    others = [(len(each.shape), *each.shape[:place], *each.shape[place + 1 :]) for each in arrays]
    if odd := next((each for each, own in zip(arrays, others, strict=True) if own != others[0]), None):
        raise ExpressionError(f"The shapes {arrays[0]} and {odd} differ on another axis than that of the join.")
    axes = [
        sum(each.shape[place] for each in arrays) if own == place else axis for own, axis in enumerate(arrays[0].axes)
    ]
    for own, wanted in enumerate(axes):
        arrays = [in_order_of(each, own, wanted) for each in arrays]
    members = max(each.members for each in arrays)
    expander.charge(Array(0.0, tuple(axes)).size * members)
    if all(type(each.value) is not Form for each in arrays):
        return Array(np.concatenate([each.in_full(each.value, members) for each in arrays], place), tuple(axes))
    nodes, depths = zip(*(expander.algebra.node(each.value) for each in arrays), strict=True)
    joined = np.concatenate([each.in_full(own, members) for each, own in zip(arrays, nodes, strict=True)], place)
    return Array(Form((joined,), max(depths)), tuple(axes))
