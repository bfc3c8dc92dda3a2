"""Sums, products, means and extremes: over ranges, or along the axes of an array."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from cmo_engine.arrays import Indices, sums_of_largest, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.algebra import Algebra, Form, Value, checked, scale, subtract
from cmo_engine.graph.evaluation.matrices import LARGE_MATRIX
from cmo_engine.graph.missing import passed_on
from cmo_engine.language.expanding import running
from cmo_engine.language.expanding.arguments import axes_of, count, flag, key_of, options
from cmo_engine.language.expanding.broadcasting import aligned
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.ranges import Range, members, outermost_first
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import NEW_AXIS, Array, Operand, as_array, each_part, numeric, operand
from cmo_engine.language.reading.syntax import Call, ExpressionError, Factors, Node, ranges_of, walk
from cmo_engine.spec.faults import quoted

Special = Callable[[Evaluator, Call, Scope], Operand]
_INFINITY = ("inf", "oo", "Inf", "infinity")


def reduction(kind: str) -> Special:
    """`kind` is sum, product, mean, max or min; or nansum or nanmean, which leave out what is missing."""

    def expand(expander: Evaluator, node: Call, scope: Scope) -> Operand:
        if groups := ranges_of(node):
            if not expander.free_names(node) & scope.indices.keys():
                scope = expander.root  # the same for every member, so once is enough
            order = outermost_first(expander, list(map(Range.of, groups)), scope)
            return _over_ranges(expander, kind, node.operands[0], order, scope)
        if kind in ("max", "min") and len(node.operands) > 1 and not key_of(node.operands[1], ("axis", "keepdims")):
            values = [expander.value(each, scope) for each in node.operands]
            return expander.entrywise(partial(_extreme, expander.algebra, kind), values)
        if len(node.operands) == 1 and (total := running.of_growing_slice(expander, kind, node, scope)) is not None:
            return total
        array, (axis, keeps) = _arguments(expander, node, scope, "axis", "keepdims")
        if not array.axes and kind not in ("max", "min"):
            raise ExpressionError(
                f"{node.name[:20]} takes an array, or a term and its range: Sum(x[k], (k, 0, 9)). This is one number."
            )
        return along(expander, kind, array, axes_of(expander, array, axis, scope), flag(expander, keeps, scope))

    return expand


def _extreme(algebra: Algebra, kind: str, *values: Value) -> Value:
    if kind == "max":
        return algebra.maximum(values)
    return scale(algebra.maximum([scale(value, -1.0) for value in values]), -1.0)


def clip(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    value, algebra = expander.value(node.operands[0], scope), expander.algebra
    for kind, end in zip(("max", "min"), options(expander, node, "min", "max"), strict=True):
        if end is not None:
            value = expander.entrywise(partial(_extreme, algebra, kind), [value, expander.value(end, scope)])
    return value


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
    if kind == "nanmean" and inner_ranges:
        raise ExpressionError("nanmean takes one range, or an array.")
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
    kind = kind.removeprefix("nan")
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
    if kind.startswith("nan"):
        kept = where_true(np.full(len(owner), algebra.missing(value)) == 0)
        value = each_part(value, lambda part: np.broadcast_to(part, len(owner))[kept])
        return _reduced(algebra, kind.removeprefix("nan"), [(value, owner[kept])], count)
    if kind == "product":
        return algebra.product_by(value, owner, count)
    if not (counts := np.bincount(owner, minlength=count)).all():
        raise ExpressionError(f"There is no {kind} of nothing. Check the range or the slice.")
    if kind == "mean":
        return scale(algebra.sum_by(parts, count), 1 / counts)
    sign = 1.0 if kind == "max" else -1.0
    return scale(algebra.maximum_by(scale(value, sign), counts), sign)


def along(expander: Evaluator, kind: str, array: Array, gone: list[int] | None = None, keeps: bool = False) -> Operand:
    """Along these axes, or over all entries. `keeps` leaves them with the length 1."""

    def reduce(value: Value, results: int, each: int) -> Value:
        return _reduced(expander.algebra, kind, [(value, np.arange(results).repeat(each))], results)

    return _in_runs(expander, reduce, array, gone, keeps) if array.axes else array.value


def _in_runs(
    expander: Evaluator, reduce: Callable[[Value, int, int], Value], array: Array, gone: list[int] | None, keeps: bool
) -> Operand:
    """`reduce` gets all the entries, and the count and the length of the runs in them that give one result each."""
    dimensions, count = len(array.axes), array.members
    gone = list(range(dimensions)) if gone is None else gone
    kept = [place for place in range(dimensions) if place not in gone]
    axes = tuple(NEW_AXIS if place in gone else axis for place, axis in enumerate(array.axes) if keeps or place in kept)
    shape = (*Array(0.0, axes).shape, count)
    expander.charge(array.size * count)
    entries = _flat(array, count, [*kept, dimensions, *gone])
    result = reduce(entries, math.prod(shape), math.prod(array.shape[place] for place in gone))
    return operand(each_part(result, lambda part: part.reshape(shape)), axes)


def _arguments(expander: Evaluator, node: Call, scope: Scope, *keys: str) -> tuple[Array, list[Node | None]]:
    given = options(expander, node, *keys)
    return numeric(expander.value(node.operands[0], scope)), given


def norm(expander: Evaluator, node: Call, scope: Scope, is_squared: bool = False) -> Operand:
    array, (given, axis, keeps) = _arguments(expander, node, scope, "ord", "axis", "keepdims")
    algebra, gone = expander.algebra, axes_of(expander, array, axis, scope)
    order = 2.0 if given is None else np.inf if given in _INFINITY else expander.data(given, scope)
    if not (type(order) is float and order >= 1):
        raise ExpressionError("The order of a norm is one number from 1 up, or inf.")
    if order % 2 != 0:
        array = numeric(expander.entrywise(partial(algebra.apply, op.ABS), [array]))
    power = 1.0 if order == np.inf else order
    powers = numeric(expander.entrywise(algebra.power, [array, power]))
    total = along(expander, "max" if order == np.inf else "sum", powers, gone, flag(expander, keeps, scope))
    return expander.entrywise(algebra.power, [total, (1 + is_squared) / power])


def variance(expander: Evaluator, node: Call, scope: Scope, power: float = 1.0) -> Operand:
    array, (axis, fewer, keeps) = _arguments(expander, node, scope, "axis", "ddof", "keepdims")
    gone = axes_of(expander, array, axis, scope)
    freedom = math.prod(array.shape[place] for place in gone) - (0 if fewer is None else count(expander, fewer, scope))
    if freedom <= 0 or not array.axes:
        raise ExpressionError(f"{node.name[:20]} takes an array with more entries than ddof, not the shape {array}.")
    centre = as_array(along(expander, "mean", array, gone, keeps=True))
    squares = expander.entrywise(lambda *pair: expander.algebra.power(subtract(*pair), 2.0), [array, centre])
    total = along(expander, "sum", as_array(squares), gone, flag(expander, keeps, scope))
    return expander.entrywise(lambda value: expander.algebra.power(scale(value, 1 / freedom), power), [total])


def sum_largest(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    array, (given, axis) = _arguments(expander, node, scope, "k", "axis")
    taken, algebra = None if given is None else expander.data(given, scope), expander.algebra

    def reduce(value: Value, results: int, each: int) -> Value:
        if not (type(taken) is float and 0 < taken <= each):
            raise ExpressionError(f"In sum_largest(a, k), k is one number above 0, and at most the {each:,} entries.")
        counts = np.full(results, each)
        if type(value) is Form:
            return algebra.reduced(op.SUM_LARGEST, value, counts, taken)
        return checked(sums_of_largest(np.full(results * each, value), counts, np.full(results, taken)))  # type: ignore[no-any-return]

    return _in_runs(expander, reduce, array, axes_of(expander, array, axis, scope), False)


def logsumexp(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    """Of variables it is written out, and the stable forms keep it from overflowing."""
    array, (axis, keeps) = _arguments(expander, node, scope, "axis", "keepdims")
    algebra, over = expander.algebra, (axes_of(expander, array, axis, scope), flag(expander, keeps, scope))

    def of_data(value: Value, results: int, each: int) -> Value:
        runs = np.full(results * each, value).reshape(results, each)
        return checked(passed_on(special.logsumexp(runs, 1), [runs.sum(1)]))  # type: ignore[no-any-return]

    if type(array.value) is not Form:
        return _in_runs(expander, of_data, array, *over)
    total = along(expander, "sum", numeric(expander.entrywise(partial(algebra.apply, op.EXP), [array])), *over)
    return expander.entrywise(partial(algebra.apply, op.LOG), [total])
