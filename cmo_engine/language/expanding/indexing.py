"""Entries, rows, slices and picks: by position as in NumPy, and by label along a set."""

from typing import Any, NamedTuple

import numpy as np

from cmo_engine.graph.algebra import Form, add, subtract
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.arguments import is_none
from cmo_engine.language.expanding.broadcasting import aligned
from cmo_engine.language.expanding.conditions import equals, settled
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import NEW_AXIS, Array, Axis, Operand, as_array, operand
from cmo_engine.language.reading.syntax import (
    Entry,
    ExpressionError,
    Listing,
    Node,
    Slice,
    place_of,
    walk,
)
from cmo_engine.spec.faults import did_you_mean, quoted

_LARGEST_INDEX = 2.0**53


class _Index(NamedTuple):
    positions: Any  # with the axes below, and then that of the members
    axes: tuple[Axis, ...] = ()
    is_slice: bool = False
    decision: Form | None = None  # what it is, if that depends on a variable


def whole_numbers(value: Any, node: Node, scope: Scope) -> Any:
    if type(value) is float and value.is_integer() and abs(value) < _LARGEST_INDEX:
        return value
    nearest = np.rint(value)
    if len(faulty := np.flatnonzero(~(abs(value - nearest) <= 1e-9) | (abs(nearest) >= _LARGEST_INDEX))):
        number = np.ravel(value)[faulty[0]]
        fault = "past the limit of 2**53" if abs(number) >= _LARGEST_INDEX else "not a whole number"
        raise ExpressionError(f"The index {number:g}{_member(value, faulty[0], scope)} is {fault}.", place_of(node))
    return nearest if np.ndim(value) else float(nearest)


def _member(values: Any, entry: int, scope: Scope) -> str:
    return scope.describe(entry % scope.size) if np.ndim(values) and values.shape[-1] == scope.size else ""


def entry(expander: Evaluator, array: Array, groups: list[Entry], scope: Scope) -> Operand:
    """`groups` are the pairs of brackets after it. W[i][j] is read as W[i, j], which makes no rows."""
    base = groups[0].operands[0]
    name = quoted(base) if isinstance(base, str) else "This array"
    indices: list[_Index] = []
    for group in groups:
        if any(index.axes for index in indices):
            array, indices = as_array(_looked_up(expander, array, indices)), []
        for node in group.operands[1:]:
            if is_none(expander, node) and node not in scope.indices:
                array = _with_new_axis(array, len(indices))
                indices.append(_Index(np.zeros((1, 1), np.intp), (NEW_AXIS,), True))
            elif len(indices) == len(array.axes):
                count = sum(axis is not NEW_AXIS for axis in array.axes)
                most = f"{count} {'index' if count == 1 else 'indices'}"
                raise ExpressionError(f"{name} has shape {array}, so it takes {most}, not more.")
            elif expander.is_condition(node) and (mask := as_array(settled(expander, node, scope))).axes:
                indices += _mask(mask, array.axes[len(indices) :][: len(mask.axes)])
            else:
                indices.append(_index(expander, node, array.axes[len(indices)], name, scope))
    return _looked_up(expander, array, indices)


def _looked_up(expander: Evaluator, array: Array, indices: list[_Index]) -> Operand:
    """With an integer variable n as an index, it is Σ [n = k]·array[k]; and undefined where n is none of those."""
    if (place := next((at for at, index in enumerate(indices) if index.decision), None)) is None:
        return _picked(expander, array, indices)
    (_, axes, _, decision), axis, algebra = indices[place], array.axes[place], expander.algebra
    if array.is_label or (axes and (len(indices) < len(array.axes) or any(each.is_slice for each in indices))):
        raise ExpressionError("A variable picks numbers; and an array of variables, single ones. Index each axis.")
    values = axis.codes if isinstance(axis, Set) and axis.has_numbers else np.arange(array.shape[place])
    expander.charge(100 * len(values))
    tests, terms = [operand(equals(algebra, decision or 0.0, float(value)), axes) for value in values], []
    for position, test in enumerate(tests):
        index = _Index(np.full((*Array(0.0, axes).shape, 1), position) if axes else position, axes)
        chosen = _looked_up(expander, array, [*indices[:place], index, *indices[place + 1 :]])
        terms.append(expander.entrywise(lambda *factors: algebra.multiply(factors), [test, chosen]))
    is_within = expander.entrywise(lambda *each: add(each, [1] * len(each)), tests)
    total = expander.entrywise(lambda *each: add(each, [1] * len(each)), terms)
    outside = expander.entrywise(algebra.select, [is_within, 0.0, algebra.undefined()])
    return expander.entrywise(subtract, [total, outside])


def _with_new_axis(array: Array, place: int) -> Array:
    axes = (*array.axes[:place], NEW_AXIS, *array.axes[place:])
    return as_array(array.rearranged(lambda part: np.expand_dims(part, place), axes))


def _mask(mask: Array, axes: tuple[Axis, ...]) -> list[_Index]:
    """Returns paired picks along these axes, of the entries where the condition holds."""
    whole = Array(0.0, axes)
    if sorted(mask.shape) == sorted(whole.shape) and mask.members == 1:
        (_, holds), met = aligned([whole, mask])
        if Array(0.0, met).shape == whole.shape:
            return [_Index(each[:, None], (len(each),)) for each in np.nonzero(whole.in_full(holds)[..., 0])]
    raise ExpressionError(f"A condition picks from the shape {whole} if it has that shape, and no index in it.")


def _index(expander: Evaluator, node: Node, axis: Axis, name: str, scope: Scope) -> _Index:
    length, scope = axis if isinstance(axis, int) else len(axis), scope.along(axis)
    if isinstance(node, Slice):
        return _slice(expander, node, axis, length, scope)
    given = as_array(expander.value(node, scope))
    expander.refuse_missing(given, "an index", node)
    if type(given.value) is Form:
        message = 'An index cannot depend on a variable, unless that is declared with "integer": true.'
        expander.need_whole(given.value, ExpressionError(message, place_of(node)))
        expander.has_logic = True
        return _Index(None, given.axes, decision=given.value)
    values = given.in_full(given.value) if given.axes else given.value
    own = scope.sets.get(node) if type(node) is str else None
    if isinstance(axis, Set) and (given.is_label or own or axis.has_numbers):
        if own and not own.is_within(axis):
            raise ExpressionError(
                f"{quoted(node)} runs over the set {quoted(own.name)}, but {name} has the set {quoted(axis.name)} on "
                "that axis. Check the order of the indices, or map one set to the other by a parameter of labels."
            )
        return _Index(_by_label(expander, values, axis, scope), given.axes)
    if given.is_label:
        if not (own and len(own) == length):
            raise ExpressionError(
                f"{name} has {length} entries with no labels on that axis. Key it by the set's labels."
            )
        return _Index(own.positions(values))
    return _Index(_by_position(whole_numbers(values, node, scope), node, length, name, scope), given.axes)


def _by_label(expander: Evaluator, codes: Any, axis: Set, scope: Scope) -> Any:
    positions = axis.positions(codes)
    if len(missing := np.flatnonzero(positions < 0)) and scope.size:
        label = expander.names.labels.text(np.ravel(codes)[missing[0]])
        where, hint = _member(codes, missing[0], scope), did_you_mean(label, axis.labels)
        raise ExpressionError(f"The set {quoted(axis.name)} has no label {quoted(label)}{where}.{hint}")
    return positions if positions.ndim else int(positions)


def _by_position(index: Any, node: Node, length: int, name: str, scope: Scope) -> Any:
    if type(index) is float and 0 <= index < length:
        return int(index)
    is_literal = all(isinstance(part, float | Listing) for part in walk(node))
    outside = np.flatnonzero((index < (-length if is_literal else 0)) | (index >= length))
    if not len(outside):
        return int(index) if type(index) is float else index.astype(np.intp)
    if not scope.size:
        return np.zeros((*np.shape(index)[:-1], 0), np.intp)
    raise ExpressionError(
        f"The index {np.ravel(index)[outside[0]]:.0f}{_member(index, outside[0], scope)} is out of range: {name} has "
        f"{length} entries, counted from 0 to {length - 1}. Ranges include both ends."
    )


def _slice(expander: Evaluator, node: Slice, axis: Axis, length: int, scope: Scope) -> _Index:
    if not node.operands:
        return _Index(np.arange(length)[:, None], (axis,), True)
    start, stop, step = (None if part is None else expander.whole(part, scope) for part in node.parts)
    for part, value in zip(node.parts, (start, stop), strict=False):
        if value is not None and type(part) is not float and np.any(value < 0):
            raise ExpressionError(
                f"This slice has the computed end {np.min(value):.0f}. Only a plain number may be negative. "
                "To count from the end, write len(x) - n."
            )
    if isinstance(step, np.ndarray) or step == 0:
        raise ExpressionError("The step of a slice is one whole number, and not 0.")
    stride, lowest = int(step or 1), -1 if step and step < 0 else 0
    first, end = (
        default if value is None else np.clip(np.where(value < 0, value + length, value), lowest, length + lowest)
        for value, default in zip((start, stop), (length - 1, -1) if lowest else (0, length), strict=True)
    )
    count = expander.one_length(np.maximum(np.ceil((end - first) / stride), 0))
    expander.charge(count * np.size(first))
    return _Index(
        (stride * np.arange(count)[:, None] + first).astype(np.intp), (NEW_AXIS if count == 1 else count,), True
    )


def _picked(expander: Evaluator, array: Array, indices: list[_Index]) -> Operand:
    """As in NumPy, several picks are paired. Their axes come first, unless the picks stand side by side."""
    for axis, length in zip(array.axes[len(indices) :], array.shape[len(indices) :], strict=True):
        indices = [*indices, _Index(np.arange(length)[:, None], (axis,), True)]
    positions, axes = [index.positions for index in indices], []
    if any(index.axes for index in indices):
        picks = [place for place, index in enumerate(indices) if not index.is_slice]
        paired = [Array(0.0, indices[place].axes) for place in picks if indices[place].axes]
        if len({each.shape for each in paired}) > 1:
            try:
                paired[0] = Array(0.0, np.broadcast_shapes(*(each.shape for each in paired)))
            except ValueError:
                raise ExpressionError(
                    f"Picks are paired, so they need one shape, not {paired[0]} and {paired[-1]}."
                ) from None
        axes = [index.axes[0] for index in indices if index.is_slice]
        first, extra = picks[0] if picks and picks[-1] - picks[0] < len(picks) else 0, paired[0].axes if paired else ()
        axes[first:first] = extra
        slots = (slot for slot in range(len(axes)) if not first <= slot < first + len(extra))
        for place, index in enumerate(indices):
            if index.axes:
                after = len(axes) - (next(slots) + 1 if index.is_slice else first + len(extra))
                positions[place] = index.positions.reshape(
                    *index.positions.shape[:-1], *[1] * after, index.positions.shape[-1]
                )
        count = max(array.members, *(np.shape(each)[-1] if np.ndim(each) else 1 for each in positions))
        expander.charge(Array(0.0, tuple(axes)).size * count)
    return array.rearranged(lambda part: part[(*positions, np.arange(part.shape[-1]))], tuple(axes))
