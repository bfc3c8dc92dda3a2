"""Arrays as values.

A scalar has one entry for each member of the sums and families around it. An array has that axis last, where NumPy
broadcasts it against a scalar's, and with the length 1 if it is the same for all members. Its parts are left as small
as broadcasting allows.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray

from cmo_engine.arrays import Indices
from cmo_engine.graph.algebra import Form, Value
from cmo_engine.graph.layout import Level, levels_of
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.reading.syntax import ExpressionError

Axis: TypeAlias = int | Set


class _NewAxis(int):
    """A length of 1 that was asked for, as by None or keepdims, and so is meant to be spread."""


NEW_AXIS = _NewAxis(1)


class Array:
    """With `is_label`, its numbers are the codes of labels, and it may have no axes. An index runs `over` a set."""

    __slots__ = ("axes", "is_label", "over", "shape", "value")

    def __init__(self, value: Value, axes: tuple[Axis, ...], is_label: bool = False, over: Set | None = None) -> None:
        self.value, self.axes, self.is_label, self.over = value, axes, is_label, over
        self.shape = tuple([axis if isinstance(axis, int) else len(axis) for axis in axes])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def members(self) -> int:
        value = self.value
        parts = (*value.nodes, *value.weights, value.constant) if type(value) is Form else (value,)
        return next((part.shape[-1] for part in parts if type(part) is ndarray and part.shape[-1] != 1), 1)

    def levels(self, count: int = 1) -> list[Level]:
        axes = (
            (len(axis), axis.labels, axis.name) if isinstance(axis, Set) else (axis, None, None) for axis in self.axes
        )
        return levels_of(axes, count)

    def in_full(self, part: Any, members: int | None = None) -> Any:
        """One of its parts, with all its axes."""
        members = members if members is not None else part.shape[-1] if type(part) is ndarray else 1
        shape = (*self.shape, members)
        return part if type(part) is ndarray and part.shape == shape else np.broadcast_to(part, shape)

    def rearranged(self, action: Callable[[Any], Any], axes: tuple[Axis, ...]) -> "Operand":
        return operand(each_part(self.value, lambda part: action(self.in_full(part))), axes, self.is_label)

    def __str__(self) -> str:
        sizes = (f"{axis.name[:60]} ({len(axis)})" if isinstance(axis, Set) else str(axis) for axis in self.axes)
        return f"[{', '.join(sizes)}]"


Operand: TypeAlias = Value | Array


def as_array(value: Operand) -> Array:
    return value if isinstance(value, Array) else Array(value, ())


def operand(value: Value, axes: tuple[Axis, ...], is_label: bool = False) -> Operand:
    """A scalar is not wrapped, and is plain numbers if it is the same for all members."""
    if not axes:
        value = each_part(value, lambda part: part.item() if part.size == 1 else part)
    return Array(value, axes, is_label) if axes or is_label else value


def each_part(value: Value, action: Callable[[Any], Any]) -> Value:
    """The action applied to each NumPy array in the value. A plain number stands for all entries, wherever they go."""

    def applied(part: Any) -> Any:
        return action(part) if type(part) is ndarray else part

    if type(value) is not Form:
        return applied(value)  # type: ignore[no-any-return]
    return Form(
        tuple(map(applied, value.nodes)), value.depth, tuple(map(applied, value.weights)), applied(value.constant)
    )


def members_of(value: Any, members: Indices) -> Any:
    if type(value) is ndarray:
        return value[members]
    array = as_array(value)
    chosen = each_part(array.value, lambda part: part if array.axes and part.shape[-1] == 1 else part[..., members])
    return Array(chosen, array.axes, array.is_label, array.over) if array is value else chosen


def numeric(value: Operand) -> Array:
    """An index of a set of text labels counts by its place."""
    if (array := as_array(value)).over and not array.over.has_numbers:
        return Array(array.over.positions(array.value).astype(float), ())
    if array.is_label:
        raise ExpressionError("This is text, not a number. A label can only be an index, or be compared by == or !=.")
    return array


def flattened(array: Array) -> Array:
    if len(array.axes) == 1:
        return array
    return as_array(array.rearranged(lambda part: part.reshape(array.size, part.shape[-1]), (array.size,)))


def in_order_of(array: Array, place: int, wanted: Axis) -> Array:
    """With its axis at this place matched to the wanted one by label, if both are sets."""
    own = array.axes[place]
    if own is wanted or not (isinstance(own, Set) and isinstance(wanted, Set)):
        return array
    if not own.is_like(wanted):
        raise ExpressionError(
            f"The set '{wanted.name[:60]}' meets the set '{own.name[:60]}' on one axis. Check the order of the axes."
        )
    order, axes = own.positions(wanted.codes), (*array.axes[:place], wanted, *array.axes[place + 1 :])
    return as_array(array.rearranged(lambda part: part.take(order, place), axes))
