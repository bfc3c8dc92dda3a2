"""Matrix products, transposes, diagonals and lists, with NumPy's meaning."""

import numpy as np

from cmo_engine.graph.algebra import Form, checked
from cmo_engine.language.expanding.broadcasting import aligned
from cmo_engine.language.expanding.evaluator import Evaluator
from cmo_engine.language.expanding.reductions import along, by_owner
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import (
    Array,
    Operand,
    as_array,
    each_part,
    in_order_of,
    numeric,
    operand,
)
from cmo_engine.language.reading.syntax import Call, ExpressionError, Listing

FLOPS_A_TERM = 1000  # a product of data makes no nodes, but takes time


def dot(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    left, right = (numeric(expander.value(each, scope)) for each in node.operands)
    if not (left.axes and right.axes) and node.name != "@":
        return expander.entrywise(lambda *values: expander.algebra.multiply(values), [left, right])
    if not (0 < len(left.axes) < 3 and 0 < len(right.axes) < 3):
        raise ExpressionError(
            f"@ takes vectors and matrices, not the shapes {left} and {right}. For a number, write *."
        )
    if left.shape[-1] != right.shape[0]:
        raise ExpressionError(
            f"The shapes {left} and {right} do not fit a matrix product: the last length of the first must be "
            "the first length of the second. For a transpose write A.T."
        )
    right = in_order_of(right, 0, left.axes[-1])
    axes = (*left.axes[:-1], *right.axes[1:])
    rows, columns = (left.shape[0] if len(left.axes) == 2 else 1), (right.shape[1] if len(right.axes) == 2 else 1)
    found = product(expander, as_matrix(left, rows, left.shape[-1]), as_matrix(right, right.shape[0], columns))
    return found.rearranged(lambda part: part.reshape(*Array(0.0, axes).shape, part.shape[-1]), axes)


def as_matrix(array: Array, *shape: int) -> Array:
    return as_array(array.rearranged(lambda part: part.reshape(*shape, part.shape[-1]), shape))


def product(expander: Evaluator, left: Array, right: Array) -> Array:
    (rows, inner), columns = left.shape, right.shape[1]
    count = left.members if left.members != 1 else right.members
    is_data = type(left.value) is not Form, type(right.value) is not Form
    if all(is_data):
        expander.charge(rows * columns * count * (1 + inner / FLOPS_A_TERM))
        first, second = (np.moveaxis(each.in_full(each.value), -1, 0) for each in (left, right))
        return Array(checked(np.moveaxis(first @ second, 0, -1)), (rows, columns))
    if is_data[0] and left.members == 1:
        matrix = left.in_full(left.value)[..., 0]
        nodes, depth = expander.algebra.node(right.value)
        vectors = right.in_full(nodes, count).reshape(inner, columns * count)
        if columns > 1 and 2 * len((places := (vectors != expander.algebra.node(0.0)[0]).nonzero())[0]) < vectors.size:
            expander.charge(rows * len(places[0]))  # as for diag(w), whose zeros take no terms
            scattered = Form((np.tile(vectors[places], rows),), depth, (matrix[:, places[0]].ravel(),))
            owner = (np.arange(rows)[:, None] * columns * count + places[1]).ravel()
            total = expander.algebra.sum_by([(scattered, owner)], rows * columns * count)
            return Array(each_part(total, lambda part: part.reshape(rows, columns, count)), (rows, columns))
        expander.charge(min(matrix.size, 2 * int(np.count_nonzero(matrix))) * columns * count)
        sums = expander.algebra.matrix_times(matrix, vectors, depth).reshape(rows, columns, count)
        return Array(Form((sums,), depth + 1), (rows, columns))
    if is_data[1] and right.members == 1:
        return transposed(product(expander, transposed(right), transposed(left)))
    factors = (
        left.rearranged(lambda part: part[:, :, None], (rows, inner, columns)),
        right.rearranged(lambda part: part[None], (rows, inner, columns)),
    )
    terms = expander.entrywise(lambda *values: expander.algebra.multiply(values), factors)
    return as_array(along(expander, "sum", as_array(terms), [1]))


def transposed(array: Array) -> Array:
    order = [*reversed(range(len(array.axes))), len(array.axes)]
    return as_array(array.rearranged(lambda part: part.transpose(order), array.axes[::-1]))


def transpose(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    value = expander.value(node.operands[0], scope)
    return transposed(value) if isinstance(value, Array) and len(value.axes) > 1 else value


def length(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    if isinstance(name := node.operands[0], str) and name in expander.names.sets and name not in scope.indices:
        return float(len(expander.names.sets[name]))
    if not (array := as_array(expander.value(node.operands[0], scope))).axes:
        raise ExpressionError("len takes an array or a set. This is one value.")
    return float(array.shape[0])


def diag(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    array = numeric(expander.value(node.operands[0], scope))
    if len(array.axes) != 1:
        return _diagonal(array, "diag takes a vector or a matrix")
    return expander.entrywise(
        expander.algebra.select,
        [_identity(expander, array), array.rearranged(lambda part: part[:, None], array.axes * 2), 0.0],
    )


def _identity(expander: Evaluator, vector: Array) -> Array:
    expander.charge(vector.size**2)
    return Array(np.eye(vector.size)[..., None], vector.axes * 2)


def trace(expander: Evaluator, node: Call, scope: Scope) -> Operand:
    return along(expander, "sum", _diagonal(numeric(expander.value(node.operands[0], scope)), "trace takes a matrix"))


def _diagonal(array: Array, rule: str) -> Array:
    if len(array.axes) != 2:
        raise ExpressionError(f"{rule}, not the shape {array}.")
    places, is_square = np.arange(min(array.shape)), array.shape[0] == array.shape[1]
    array = in_order_of(array, 1, array.axes[0]) if is_square else array
    return as_array(
        array.rearranged(lambda part: part[places, places], array.axes[:1] if is_square else (len(places),))
    )


def listing(expander: Evaluator, node: Listing, scope: Scope) -> Operand:
    entries = [as_array(expander.value(each, scope)) for each in node.operands]
    if len(shapes := {each.shape for each in entries}) > 1:
        one, other = sorted(shapes)[:2]
        raise ExpressionError(
            f"This list has entries of the shapes {list(one)} and {list(other)}. Give them one shape."
        )
    values, axes = aligned(entries)
    if Array(0.0, axes).shape != entries[0].shape:
        raise ExpressionError("The entries of this list have other sets on their axes. Give them one shape.")
    count = next((each.members for each in entries if each.members != 1), 1)
    shape = (len(entries), *entries[0].shape, count)
    expander.charge(entries[0].size * count * len(entries))
    if Form not in map(type, values):
        table = np.array([entries[0].in_full(value, count) for value in values]).reshape(shape)
        return Array(table, (len(entries), *axes), any(each.is_label for each in entries))
    parts = [
        (operand(value, axes, entry.is_label), np.arange(count) + count * place)
        for place, (value, entry) in enumerate(zip(values, entries, strict=True))
    ]
    joined = as_array(by_owner(expander, "sum", parts, count * len(entries)))
    stacked = each_part(joined.value, lambda part: np.moveaxis(part.reshape(*joined.shape, len(entries), count), -2, 0))
    return Array(stacked, (len(entries), *axes))
