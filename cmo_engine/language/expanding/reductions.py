"""Sums, products, means and extremes: over ranges, or along the axes of an array."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from cmo_engine.arrays import Indices, owners, ranges
from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Form, Value, checked, scale
from cmo_engine.graph.evaluation.matrices import LARGE_MATRIX
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.ranges import Range, members, outermost_first
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Array, Operand, aligned, each_part, numeric, operand
from cmo_engine.language.reading.syntax import Call, Comparison, ExpressionError, Factors, Node, ranges_of, walk
from cmo_engine.spec.faults import quoted

Special = Callable[[Evaluator, Call, Scope], Operand]
_INFINITY = ("inf", "oo", "Inf", "infinity")


def reduction(kind: str) -> Special:
    """`kind` is sum, product, mean, max or min."""

    def expand(expander: Evaluator, node: Call, scope: Scope) -> Operand:
        if groups := ranges_of(node):
            if not expander.free_names(node) & scope.indices.keys():
                scope = expander.root  # the same for every member, so once is enough
            order = outermost_first(expander, list(map(Range.of, groups)), scope)
            return _over_ranges(expander, kind, node.operands[0], order, scope)
        if kind in ("max", "min") and len(node.operands) > 1 and not isinstance(node.operands[1], Comparison):
            values = [expander.value(each, scope) for each in node.operands]
            return expander.entrywise(partial(_extreme, expander.algebra, kind), values)
        array, (axis,) = _arguments(expander, node, scope, "axis")
        if not array.axes and kind not in ("max", "min"):
            raise ExpressionError(
                f"{node.name[:20]} takes an array, or a term and its range: Sum(x[k], (k, 0, 9)). This is one number."
            )
        return along(expander, kind, array, _axis(expander, array, axis, scope))

    return expand


def _extreme(algebra: Algebra, kind: str, *values: Value) -> Value:
    if kind == "max":
        return algebra.maximum(values)
    return scale(algebra.maximum([scale(value, -1.0) for value in values]), -1.0)


def _over_ranges(expander: Evaluator, kind: str, term: Node, order: list[Range], scope: Scope) -> Operand:
    if not order:
        return expander.value(term, scope)
    given, inner_ranges = order[0], order[1:]
    inner = members(
        expander, given, scope, 1 if inner_ranges else sum(isinstance(part, float | str) for part in walk(term))
    )
    common: list[Node] = []
    is_matrix = kind == "sum" and not inner_ranges and scope.size > 1 and inner.scope.size >= LARGE_MATRIX
    if is_matrix and isinstance(term, Factors) and np.bincount(inner.owners, minlength=scope.size).all():
        # Σⱼ aᵢ·Sᵢⱼ·xⱼ is aᵢ·Σⱼ Sᵢⱼ·xⱼ: a product for each row, and not for each entry.
        common = [factor for factor in term.operands if given.index not in expander.free_names(factor)]
        term = Factors(term.position, [each for each in term.operands if each not in common] or [1.0], term.divisors)
    if kind == "mean" and inner_ranges:  # of all the terms, and not of the inner means
        totals = [_over_ranges(expander, "sum", each, order, scope) for each in (term, 1.0)]
        return expander.entrywise(lambda total, count: expander.algebra.multiply([total], [count]), totals)
    value = _over_ranges(expander, kind, term, inner_ranges, inner.scope)
    if inner.is_reversed.any():
        value = _inverted(expander, kind, given.index, value, np.where(inner.is_reversed, -1.0, 1.0)[inner.owners])
    result = by_owner(expander, kind, [(value, inner.owners)], scope.size)
    if common:
        factors = [result, *(expander.value(factor, scope) for factor in common)]
        return expander.entrywise(lambda *values: expander.algebra.multiply(values), factors)
    return result


def _inverted(expander: Evaluator, kind: str, index: str, value: Operand, signs: Value) -> Operand:
    if kind not in ("sum", "product"):
        raise ExpressionError(f"The range of {quoted(index)} runs backwards. Swap its ends.")
    expander.warnings[
        f"The range of '{index[:60]}' runs backwards. As in SymPy, that gives the "
        f"{'negative of the sum' if kind == 'sum' else 'reciprocal of the product'} over the values in between."
    ] = None
    return expander.entrywise(scale if kind == "sum" else expander.algebra.power, [value, signs])


def by_owner(expander: Evaluator, kind: str, parts: Sequence[tuple[Operand, Indices]], count: int) -> Operand:
    """Each part is a value and, for each of its members, the result that it belongs to. Only a sum takes several."""
    values, axes = aligned([numeric(value) for value, _ in parts])
    flat = [(value, owner) for value, (_, owner) in zip(values, parts, strict=True)]
    whole = Array(0.0, axes)
    if axes:
        expander.charge(whole.size * sum(len(owner) for _, owner in parts))
        offsets = count * np.arange(whole.size)[:, None]
        flat = [(_flat(Array(value, axes), len(owner)), (offsets + owner).ravel()) for value, owner in flat]
    result = _reduced(expander.algebra, kind, flat, whole.size * count)
    return operand(each_part(result, lambda part: part.reshape(*whole.shape, count)), axes)


def _flat(array: Array, members: int, order: list[int] | None = None) -> Value:
    axes = order or range(len(array.axes) + 1)
    return each_part(array.value, lambda part: array.in_full(part, members).transpose(axes).ravel())


def _reduced(algebra: Algebra, kind: str, parts: list[tuple[Value, Indices]], count: int) -> Value:
    if kind == "sum":
        return algebra.sum_by(parts, count)
    [(value, owner)] = parts
    if kind == "product":
        return algebra.product_by(value, owner, count)
    if not (counts := np.bincount(owner, minlength=count)).all():
        raise ExpressionError(f"There is no {kind} of nothing. Check the range or the slice.")
    if kind == "mean":
        return scale(algebra.sum_by(parts, count), 1 / counts)
    sign = 1.0 if kind == "max" else -1.0
    return scale(algebra.maximum_by(scale(value, sign), counts), sign)


def along(expander: Evaluator, kind: str, array: Array, axis: int | None = None) -> Operand:
    """Along one axis, or over all entries."""
    dimensions, count = len(array.axes), array.members
    if not dimensions:
        return array.value
    gone = list(range(dimensions)) if axis is None else [axis]
    kept = [place for place in range(dimensions) if place not in gone]
    shape = (*(array.shape[place] for place in kept), count)
    expander.charge(array.size * count)
    owner = np.arange(math.prod(shape)).repeat(math.prod(array.shape[place] for place in gone))
    result = _reduced(
        expander.algebra, kind, [(_flat(array, count, [*kept, dimensions, *gone]), owner)], math.prod(shape)
    )
    return operand(each_part(result, lambda part: part.reshape(shape)), tuple(array.axes[place] for place in kept))


def _arguments(expander: Evaluator, node: Call, scope: Scope, *keys: str) -> tuple[Array, list[Node | None]]:
    """The array that comes first, and the options after it, which are given in order or as key=value."""
    options: dict[str, Node] = {}
    for place, given in enumerate(node.operands[1:]):
        is_named = isinstance(given, Comparison) and given.signs == ["="]
        key, value = (
            given.operands
            if isinstance(given, Comparison) and is_named
            else ([*keys, ""][min(place, len(keys))], given)
        )
        if key not in keys or key in options:
            usage = "".join(f", {each}=..." for each in keys)
            raise ExpressionError(f"Write {node.name[:20]}(a) or {node.name[:20]}(a{usage}), where a is one array.")
        options[str(key)] = value
    return numeric(expander.value(node.operands[0], scope)), [options.get(key) for key in keys]


def _axis(expander: Evaluator, array: Array, node: Node | None, scope: Scope) -> int | None:
    if node is None:
        return None
    if isinstance(node, str) and (over := expander.names.sets.get(node)):
        places = [place for place, axis in enumerate(array.axes) if isinstance(axis, Set) and axis.is_like(over)]
        if len(places) == 1:
            return places[0]
    elif type(axis := expander.whole(node, scope)) is float and -len(array.axes) <= axis < len(array.axes):
        return int(axis) % len(array.axes)
    raise ExpressionError(f"This is no one axis of an array of shape {array}. Axes are counted from 0.")


def cumsum(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    array, (given,) = _arguments(expander, node, scope, "axis")
    if (axis := _axis(expander, array, given, scope)) is None:
        axis, size = 0, array.size
        if len(array.axes) != 1:
            array = numeric(array.rearranged(lambda part: part.reshape(size, part.shape[-1]), (size,)))
    length, count = array.shape[axis], array.members
    if type(array.value) is not Form:
        expander.charge(array.size * count)
        return Array(checked(array.in_full(array.value).cumsum(axis)), array.axes)
    expander.charge(array.size * count * (length + 1) / 2)
    places = np.arange(array.size * count).reshape(*array.shape, count)
    counts = np.indices(places.shape)[axis].ravel() + 1
    terms = places.ravel().repeat(counts) - ranges(0 * counts, counts) * math.prod(places.shape[axis + 1 :])
    value = each_part(_flat(Array(expander.algebra.shared(array.value), array.axes), count), lambda part: part[terms])
    totals = expander.algebra.sum_by([(value, owners(counts))], places.size)
    return Array(each_part(totals, lambda part: part.reshape(places.shape)), array.axes)


def norm(expander: Evaluator, node: Call, scope: Scope, is_squared: bool = False) -> Operand:
    array, (given, axis) = _arguments(expander, node, scope, "ord", "axis")
    algebra, place = expander.algebra, _axis(expander, array, axis, scope)
    order = 2.0 if given is None else np.inf if given in _INFINITY else expander.data(given, scope)
    if not (type(order) is float and order >= 1):
        raise ExpressionError("The order of a norm is one number from 1 up, or inf.")
    if order % 2 != 0:
        array = numeric(expander.entrywise(partial(algebra.apply, op.ABS), [array]))
    power = 1.0 if order == np.inf else order
    powers = numeric(expander.entrywise(algebra.power, [array, power]))
    total = along(expander, "max" if order == np.inf else "sum", powers, place)
    return expander.entrywise(algebra.power, [total, (1 + is_squared) / power])


def logsumexp(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    """Of variables it is written out, and the stable forms keep it from overflowing."""
    array, (given,) = _arguments(expander, node, scope, "axis")
    algebra, axis = expander.algebra, _axis(expander, array, given, scope)
    if type(array.value) is not Form:
        expander.charge(array.size * array.members)
        gone = tuple(range(len(array.axes))) if axis is None else (axis,)
        kept = tuple(each for place, each in enumerate(array.axes) if place not in gone)
        return operand(checked(special.logsumexp(array.in_full(array.value), gone)), kept)
    total = along(expander, "sum", numeric(expander.entrywise(partial(algebra.apply, op.EXP), [array])), axis)
    return expander.entrywise(partial(algebra.apply, op.LOG), [total])
