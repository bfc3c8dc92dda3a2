"""How arrays meet entry by entry: by NumPy's rules, and labelled axes by their sets."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from cmo_engine.graph.algebra import Value
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.values import NEW_AXIS, Array, Axis, Operand, as_array, each_part, in_order_of
from cmo_engine.language.reading.syntax import ExpressionError
from cmo_engine.spec.faults import quoted

Axes = tuple[Axis, ...]


def aligned(operands: Sequence[Operand], warnings: dict[str, None] | None = None) -> tuple[list[Value], Axes]:
    """Returns their values, which then broadcast entry by entry, and the axes of the result."""
    arrays = [as_array(each) for each in operands]
    given = list({each.axes: each for each in arrays if each.axes}.values())
    if len(given) < 2:
        return [each.value for each in arrays], max((each.axes for each in arrays), key=len)
    _refuse_a_column_beside_a_vector(arrays)
    axes: Axes = ()
    places: dict[Axes, list[int]] = {}
    for array in sorted(given, key=lambda each: -len(each.axes)):
        axes, places[array.axes] = _met(axes, array.axes, {} if warnings is None else warnings)
    return [_placed(each, places[each.axes], axes) if each.axes else each.value for each in arrays], axes


def refuse_a_matrix_times_a_vector(factors: Sequence[Operand]) -> None:
    arrays = [each for each in factors if isinstance(each, Array)]
    vector = next((each for each in arrays if len(each.axes) == 1), None)
    for matrix in arrays if vector else ():
        if len(matrix.axes) == 2 and all(type(axis) is int and axis > 1 for axis in matrix.axes):
            spread = "x[:, None]" if vector and vector.shape == matrix.shape[:1] != matrix.shape[1:] else "x[None, :]"
            raise ExpressionError(
                f"A matrix of shape {matrix} times a vector of shape {vector} could mean two things. For the matrix "
                f"product write {'x @ A' if spread == 'x[:, None]' else 'A @ x'}, and to go entry by entry A*{spread}."
            )


def _refuse_a_column_beside_a_vector(arrays: list[Array]) -> None:
    vector = next((each for each in arrays if len(each.axes) == 1 and each.size > 1), None)
    for column in arrays if vector else ():
        if len(column.axes) == 2 and column.size == column.shape[0] > 1 and column.axes[1] is not NEW_AXIS:
            raise ExpressionError(
                f"A column of shape {column} beside a vector of shape {vector} would give all pairs of their entries. "
                "To go entry by entry, write y[:, 0] for the column y. For all pairs, write x[None, :] for the vector."
            )


def _length(axis: Axis) -> int:
    return axis if isinstance(axis, int) else len(axis)


def _are_alike(one: Axis, other: Axis) -> bool:
    return isinstance(one, Set) and isinstance(other, Set) and one.is_like(other)


def _fit(one: Axis, other: Axis) -> bool:
    if isinstance(one, Set) and isinstance(other, Set):
        return one.is_like(other)
    return _length(one) == _length(other) or 1 in (one, other)


def _met(axes: Axes, own: Axes, warnings: dict[str, None]) -> tuple[Axes, list[int]]:
    """Returns the axes so far, joined by those of an array that has no more; and the place of each of its own."""
    if not axes:
        return own, list(range(len(own)))
    places = list(range(len(axes) - len(own), len(axes)))
    pairs = [(axes[place], axis) for place, axis in zip(places, own, strict=True)]
    # A set does not stand for a plain length while it has its like elsewhere.
    strays = [axis for pair in pairs for axis, other in (pair, pair[::-1]) if type(other) is int and other > 1]
    is_astray = len(own) < len(axes) and any(
        sum(_are_alike(axis, each) for each in (*axes, *own)) > 1 for axis in strays
    )
    if is_astray or not all(_fit(*pair) for pair in pairs):
        places = _by_set(axes, own, warnings)
    if len(own) == 1 and sum(_are_alike(own[0], axis) for axis in axes) > 1:
        warnings[
            f"Two axes of an array of shape {Array(0.0, axes)} have the same labels, so a vector v meets the last. "
            "Write v[:, None] for the first, or v[None, :] to say that the last is meant."
        ] = None
    joined = list(axes) + [NEW_AXIS] * (max(places) + 1 - len(axes))
    for place, axis in zip(places, own, strict=True):
        known = joined[place]
        if place >= 0 and not isinstance(known, Set) and (known == 1 or _length(axis) == known) and axis != known:
            joined[place] = axis
    return tuple(joined), places


def _by_set(axes: Axes, own: Axes, warnings: dict[str, None]) -> list[int]:
    """Returns the places of its axes. A set that the others lack gets a new one."""
    free, places = list(range(len(axes))), dict[int, int]()
    for place, axis in reversed(list(enumerate(own))):
        if like := [each for each in free if _are_alike(axes[each], axis)]:
            free.remove(places.setdefault(place, like[-1]))
    left = [place for place in range(len(own)) if place not in places]
    plain, own_plain = ([each for each in rest if type(of[each]) is int] for rest, of in ((free, axes), (left, own)))
    sets, own_sets = (
        [of[each] for each in rest if isinstance(of[each], Set)] for rest, of in ((free, axes), (left, own))
    )
    pairs = list(zip(own_plain[::-1], plain[::-1], strict=False))
    is_unclear = (len(own_plain) > len(plain) and sets) or (own_sets and len(plain) > len(own_plain))
    if (
        is_unclear
        or not (places or (sets and own_sets))
        or not all(_fit(own[one], axes[other]) for one, other in pairs)
    ):
        one, other = Array(0.0, axes), Array(0.0, own)
        fix = "Their last lengths must be equal, or 1. x[:, None] makes a column of x."
        fix += " For a transpose write A.T." * (one.shape == other.shape[::-1])
        raise ExpressionError(f"The shapes {one} and {other} do not match entry by entry. {fix}")
    _refuse_a_subset(sets, own_sets)
    warnings |= dict.fromkeys(_of_near_sets(sets, own_sets, share_an_axis=bool(places)))
    places |= pairs
    new = iter(range(len(axes), len(axes) + len(own)))
    return [
        places[place] if place in places else -1 if own[place] is NEW_AXIS else next(new) for place in range(len(own))
    ]


def _refuse_a_subset(sets: list[Any], others: list[Any]) -> None:
    for small, large in (sorted((one, other), key=len) for one in sets for other in others):
        if small.is_within(large):
            raise ExpressionError(
                f"The set {quoted(small.name)} meets the set {quoted(large.name)}, of which it is a part. Run over the "
                f"smaller one, as in Sum(a[i]*b[i], (i, {small.name[:60]}))."
            )


def _of_near_sets(sets: list[Any], others: list[Any], share_an_axis: bool) -> Iterator[str]:
    """Yields a warning for each pair that may be one set, spelt in two ways. Labelled data makes a set of each."""
    for one, other in product(sets, others):
        words, own_words = ({label.casefold() for label in each.labels if each.has_text} for each in (one, other))
        if words & own_words or (share_an_axis and len(one) == len(other)):
            first, second = (
                quoted(each.labels[int(np.argmin(rest.positions(each.codes)))])
                for each, rest in ((one, other), (other, one))
            )
            yield (
                f"The set {quoted(one.name)} has {first} and the set {quoted(other.name)} has {second}, so they are "
                "two axes, and give all pairs of their entries. If they are meant to be one, spell their labels alike."
            )


def _placed(array: Array, places: list[int], axes: Axes) -> Value:
    """Returns its value with its axes at these places, and with their labels in that order. −1 drops a new axis."""
    for own, place in enumerate(places):
        array = in_order_of(array, own, axes[place]) if place >= 0 else array
    if places == list(range(len(axes) - len(places), len(axes))):
        return array.value
    lengths = dict(zip(places, array.shape, strict=True))
    order, shape = [*np.argsort(places).tolist(), len(places)], [lengths.get(place, 1) for place in range(len(axes))]
    return each_part(array.value, lambda part: array.in_full(part).transpose(order).reshape(*shape, part.shape[-1]))
