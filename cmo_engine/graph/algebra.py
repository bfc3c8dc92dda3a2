"""Arithmetic that builds the graph, folding constants, sums and constant factors as it goes.

Every number and node here is either one value or an array, as for the members of a sum or family, and all mix by
broadcasting. So an expression is walked once, however many members it stands for.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from operator import neg
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray

from cmo_engine.arrays import Floats, Indices, add_up, concatenate, largest_by, owners, ranges, where, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.matrices import LARGE_MATRIX
from cmo_engine.graph.missing import is_missing, passed_on
from cmo_engine.graph.model import RunningTotals
from cmo_engine.graph.nodes import Curve, GraphBuilder, each_on_its_curve
from cmo_engine.graph.operations import Operation


class UndefinedConstant(ArithmeticError):
    """A part with no variable in it has no finite real value."""


class Form:
    """constant + Σ weight·node, not yet a node itself. `depth` is that of the deepest node."""

    __slots__ = ("constant", "depth", "nodes", "weights")

    def __init__(self, nodes: tuple[Any, ...], depth: int, weights: tuple[Any, ...] = (1.0,), constant: Any = 0.0):
        self.nodes, self.depth, self.weights, self.constant = nodes, depth, weights, constant


Value: TypeAlias = Form | float | Floats
_SPECIAL_POWERS = {2.0: op.SQUARE, -1.0: op.RECIPROCAL, 0.5: op.SQRT}


_ALLOWS_UNDEFINED = ContextVar("allows_undefined", default=False)
_NODE_OF_ONE = ContextVar[int | None]("node_of_one", default=None)
FAR_SMALLER = 1e-6  # added to a number, one this much smaller would keep only ten digits


@contextmanager
def undefined_allowed() -> Iterator[None]:
    """For values of which only some entries will be chosen."""
    token = _ALLOWS_UNDEFINED.set(True)
    try:
        yield
    finally:
        _ALLOWS_UNDEFINED.reset(token)


@contextmanager
def constants_kept_apart(algebra: "Algebra") -> Iterator[None]:
    """Within this, a constant beside a far larger one is a term of its own. In s + p - M*(1 - z), M cancels at z = 1,
    and p must still be there."""
    token = _NODE_OF_ONE.set(algebra.node(1.0)[0])
    try:
        yield
    finally:
        _NODE_OF_ONE.reset(token)


def checked(constant: Any) -> Any:
    """Refuses what is neither finite nor missing."""
    if type(constant) is ndarray and constant.ndim:
        is_finite = np.isfinite(constant)
        if is_finite.all() or _ALLOWS_UNDEFINED.get() or (is_finite | is_missing(constant)).all():
            return constant
    elif math.isfinite(constant) or _ALLOWS_UNDEFINED.get() or is_missing(constant):
        return float(constant)
    raise UndefinedConstant


def _fingerprint(values: Any) -> bytes:
    if (values := np.asarray(values)).size < 100:
        return bytes(values.tobytes())
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()


def _is(value: Any, number: float) -> bool:
    return type(value) is float and value == number


def scale(value: Value, factor: Any) -> Value:
    if type(value) is not Form:
        return checked(value * factor)  # type: ignore[no-any-return]
    weights, constant = value.weights, value.constant
    weights = (weights[0] * factor,) if len(weights) == 1 else tuple([weight * factor for weight in weights])
    return Form(value.nodes, value.depth, weights, 0.0 if _is(constant, 0.0) else constant * factor)


def add(values: Sequence[Value], signs: Sequence[float]) -> Value:
    """Σ sign·value, where each sign is 1 or −1."""
    nodes: list[Any] = []
    weights: list[Any] = []
    constant: Any = 0.0
    depth = 0
    for place, value in enumerate(values):
        sign = signs[place]
        if type(value) is Form:
            nodes += value.nodes
            weights += value.weights if sign > 0 else map(neg, value.weights)
            constant = constant + sign * value.constant
            if value.depth > depth:
                depth = value.depth
        else:
            constant = constant + sign * value  # type: ignore[operator]
    if not nodes:
        return checked(constant)  # type: ignore[no-any-return]
    if (one := _NODE_OF_ONE.get()) is not None and (apart := _large_and_small_constants(values, signs)):
        return Form((*nodes, one), depth, (*weights, apart[1]), apart[0])
    return Form(tuple(nodes), depth, tuple(weights), constant)


def _large_and_small_constants(values: Sequence[Value], signs: Sequence[float]) -> tuple[Any, Any] | None:
    """Returns the sums of the largest constants and of those far below them; None if all are alike in size."""
    given = [sign * each for each, sign in zip(map(_constant_of, values), signs, strict=True) if not _is(each, 0.0)]
    if len(given) < 2:
        return None
    constants = np.array(np.broadcast_arrays(*given))
    is_small = abs(constants) < FAR_SMALLER * abs(constants).max(axis=0)
    large, small = (where(is_taken, constants, 0.0).sum(axis=0) for is_taken in (~is_small, is_small))
    return ((large, small) if small.ndim else (float(large), float(small))) if small.any() else None


def subtract(left: Value, right: Value) -> Value:
    return add((left, right), (1.0, -1.0))


def _side_by_side(columns: Sequence[Any], shape: tuple[int, ...], dtype: type) -> Any:
    table: Any = np.empty((*shape, len(columns)), dtype)
    for index, column in enumerate(columns):
        table[..., index] = column
    return table.ravel()


def _are_same(left: Any, right: Any) -> bool:
    if type(left) is ndarray:
        return left is right or (type(right) is ndarray and left.shape == right.shape and np.array_equal(left, right))
    return type(right) is int and left == right


class Algebra:
    """The operations that add nodes to a graph."""

    def __init__(self) -> None:
        self.builder = GraphBuilder()
        self._batches: dict[tuple[Any, ...], Indices] = {}
        self._matrices: list[Floats] = []
        self.running_totals: list[RunningTotals] = []
        self.has_missing = False  # in the data

    def missing(self, value: Value) -> Any:
        """Returns, for each entry, a missing value that it is computed from, or 0."""
        if not self.has_missing:
            return 0.0
        if type(value) is not Form:
            return passed_on(0.0, [value])
        by_node = self.builder.missing()
        return passed_on(0.0, [value.constant, *value.weights, *(by_node[nodes] for nodes in value.nodes)])

    def _make(
        self, operation: Operation, depth: int, children: tuple[Any, ...], parameter: Any, weights: tuple[Any, ...] = ()
    ) -> Any:
        try:
            return self.builder.node(operation, depth, children, parameter, weights)
        except TypeError:  # an array cannot be hashed; asking first would slow the common case
            shapes = {entry.shape for entry in (*children, parameter, *weights) if type(entry) is ndarray}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        edges = _side_by_side(children, shape, np.intp)
        factors = _side_by_side(weights, shape, float) if weights else 0.0
        parameter = _side_by_side([parameter], shape, float) if type(parameter) is ndarray else parameter
        key = (operation.code, count := math.prod(shape), *map(_fingerprint, (edges, parameter, factors)))
        if key not in self._batches:  # so that (x[k] − 1)*(x[k] − 1) is a square
            arity = np.full(count, len(children))
            self._batches[key] = self.builder.batch(operation, depth, arity, edges, parameter, factors)
        return self._batches[key].reshape(shape)

    def node(self, value: Value) -> tuple[Any, int]:
        """Returns the node, or array of nodes, that holds the value, and its depth."""
        if type(value) is not Form:
            return self._make(op.LINEAR, 0, (), value), 0
        if len(value.nodes) == 1 and _is(value.weights[0], 1.0) and _is(value.constant, 0.0):
            return value.nodes[0], value.depth
        depth = value.depth + 1
        return self._make(op.LINEAR, depth, value.nodes, value.constant, value.weights), depth

    def shared(self, value: Value) -> Value:
        """Returns the same value in a form that is cheap to use many times."""
        if type(value) is not Form or len(value.nodes) <= 4:
            return value
        node, depth = self.node(value)
        return Form((node,), depth)

    def apply(self, operation: Operation, *arguments: Value, parameter: Any = 0.0) -> Value:
        if Form not in map(type, arguments):
            result = operation.value(*arguments)
            return checked(passed_on(result, arguments) if self.has_missing else result)  # type: ignore[no-any-return]
        children, depths = zip(*map(self.node, arguments), strict=True)
        depth = max(depths) + 1
        return Form((self._make(operation, depth, children, parameter),), depth)

    def undefined(self) -> Value:
        """NaN, as the value of a Piecewise outside all its pieces."""
        return self.apply(op.SQRT, Form((self.node(-1.0)[0],), 0))

    def select(self, condition: Any, chosen: Value, other: Value) -> Value:
        if type(condition) is Form:
            return self.apply(op.SELECT, condition, chosen, other)
        if self.has_missing and np.any(is_missing(condition)):
            return add([self.select(condition == 1, chosen, other), self.missing(condition)], [1, 1])
        if Form not in (type(chosen), type(other)):
            return checked(where(condition, chosen, other))  # type: ignore[no-any-return]
        if np.ndim(condition) == 0:
            return chosen if condition else other
        (first, first_depth), (second, second_depth) = self.node(chosen), self.node(other)
        return Form((where(condition, first, second),), max(first_depth, second_depth))

    def curve(self, curve: Curve) -> float:
        """Its number, for `on_curves`."""
        self.builder.curves.append(curve)
        return len(self.builder.curves) - 1.0

    def on_curves(self, x: Value, numbers: Any) -> Value:
        if type(x) is Form:
            return self.apply(op.SPLINE, x, parameter=numbers)
        points, numbers = np.broadcast_arrays(x, numbers)  # type: ignore[arg-type]
        values = each_on_its_curve(self.builder.curves, numbers.ravel())(points.ravel(), 0)
        return checked(passed_on(values.reshape(points.shape), [points]))  # type: ignore[no-any-return]

    def matrix_times(self, matrix: Floats, vectors: Indices, depth: int) -> Indices:
        """Returns the nodes of a matrix times each column of `vectors`, which are nodes of at most this depth."""
        (rows, width), count = matrix.shape, vectors.shape[1]
        key = ("@", matrix.ctypes.data, matrix.shape, matrix.strides, _fingerprint(vectors))
        if key in self._batches:
            return self._batches[key]
        self._matrices.append(matrix)  # so that its address is not used again
        if (
            depth == 0
            and matrix.size >= LARGE_MATRIX
            and 2 * np.count_nonzero(sample := matrix[:: 1 + rows // 500]) > sample.size
        ):
            # Its zeros are kept, so that it can be found again as a matrix.
            arity, weights = np.full(rows, width), matrix.ravel()
            children: Any = np.broadcast_to(vectors.T[:, None], (count, rows, width))
        else:
            places = matrix.nonzero()
            arity, children, weights = np.bincount(places[0], minlength=rows), vectors.T[:, places[1]], matrix[places]
        weights = weights if count == 1 else np.tile(weights, count)
        nodes = self.builder.batch(op.LINEAR, depth + 1, np.tile(arity, count), children, 0.0, weights)
        self._batches[key] = nodes.reshape(count, rows).T
        return self._batches[key]

    def maximum_by(self, value: Value, counts: Indices) -> Value:
        """Returns the largest of each run of members."""
        total = int(counts.sum())
        if type(value) is not Form:
            values, firsts = np.full(total, value), counts.cumsum() - counts
            gaps = [np.add.reduceat(np.full(total, self.missing(values)), firsts)] if total else []
            return passed_on(np.maximum.reduceat(values, firsts) if total else np.zeros(0), gaps)  # type: ignore[no-any-return]
        return self.reduced(op.MAXIMUM, value, counts)

    def reduced(self, operation: Operation, value: Value, counts: Indices, parameter: float = 0.0) -> Form:
        """Returns a node over each run of members."""
        node, depth = self.node(value)
        nodes = self.builder.batch(operation, depth + 1, counts, np.full(int(counts.sum()), node), parameter)
        return Form((nodes,), depth + 1)

    def running(self, operation: Operation, nodes: Indices, depth: int) -> tuple[Indices, int]:
        """Returns the sums or the maxima of the first 1, 2, ... rows, and their depth. Brent and Kung's scan takes two
        nodes an entry, and a depth that grows with the logarithm of the length."""
        if len(nodes) < 2:
            return nodes, depth
        weights, result = (1.0, 1.0) * (operation is op.LINEAR), nodes.copy()
        pairs = self._make(operation, depth + 1, (nodes[:-1:2], nodes[1::2]), 0.0, weights)
        result[1::2], depth = self.running(operation, pairs, depth + 1)
        if len(nodes) > 2:
            result[2::2] = self._make(operation, depth := depth + 1, (result[1:-1:2], nodes[2::2]), 0.0, weights)
        return result, depth

    def maximum(self, values: Sequence[Value]) -> Value:
        if Form not in map(type, values):
            return checked(passed_on(np.max(np.broadcast_arrays(*values), axis=0), values))  # type: ignore[no-any-return,arg-type]
        return values[0] if len(values) == 1 else self.apply(op.MAXIMUM, *values)

    def multiply(self, factors: Sequence[Value], divisors: Sequence[Value] = ()) -> Value:
        coefficient: Any = 1.0
        forms = []
        for factor in factors:
            if type(factor) is Form:
                forms.append(factor)
            else:
                coefficient = coefficient * factor
        for divisor in divisors:
            if type(divisor) is Form:
                forms.append(self.apply(op.RECIPROCAL, divisor))  # type: ignore[arg-type]
            elif _is(divisor, 0.0):
                raise UndefinedConstant
            else:
                coefficient = coefficient / divisor
        coefficient = checked(coefficient)
        if len(forms) <= 1:
            return scale(forms[0], coefficient) if forms else coefficient
        nodes = []
        for form in forms:
            if len(form.nodes) == 1 and _is(form.constant, 0.0):
                coefficient = coefficient * form.weights[0]
                nodes.append((form.nodes[0], form.depth))
            else:
                nodes.append(self.node(form))
        # Taking pairs from the front and putting products at the back gives a balanced tree.
        for index in range(0, 2 * len(forms) - 2, 2):
            (left, left_depth), (right, right_depth) = nodes[index], nodes[index + 1]
            depth = (left_depth if left_depth > right_depth else right_depth) + 1
            if _are_same(left, right):
                nodes.append((self._make(op.SQUARE, depth, (left,), 0.0), depth))
            else:
                nodes.append((self._make(op.PRODUCT, depth, (left, right), 0.0), depth))
        return Form((nodes[-1][0],), depth, (coefficient,))

    def power(self, base: Value, exponent: Value) -> Value:
        if type(exponent) is Form:
            if type(base) is not Form and np.all(np.greater(base, 0)):  # type: ignore[arg-type]
                return self.apply(op.EXP, scale(exponent, self.apply(op.LOG, base)))
            if type(base) is not Form and np.any(np.less(base, 0)):  # type: ignore[arg-type]
                raise UndefinedConstant
            return self.apply(op.VARIABLE_POWER, base, exponent)
        if type(base) is not Form:
            return self.apply(op.POWER, base, exponent)
        if type(exponent) is float:
            if exponent in (0.0, 1.0):
                return base if exponent else 1.0
            return self.apply(_SPECIAL_POWERS.get(exponent, op.POWER), base, parameter=exponent)
        # The formulas of POWER would give 0·∞ at x = 0 for the members x⁰ and x¹.
        node, depth = self.node(base)
        powers = self._make(op.POWER, depth + 1, (node,), exponent)
        powers = where(exponent == 1, node, where(exponent == 0, self.node(1.0)[0], powers))
        return Form((powers,), depth + 1)

    def sum_by(self, parts: Sequence[tuple[Value, Indices]], count: int) -> Value:
        """Add up members: each part is a value and, for each of its members, the result that it belongs to."""
        constants = [(np.full(len(owner), _constant_of(value)), owner) for value, owner in parts]
        forms = [(value, owner) for value, owner in parts if type(value) is Form]
        if forms and (one := _NODE_OF_ONE.get()) is not None:
            values, places = (concatenate(each) for each in zip(*constants, strict=True))
            is_small = abs(values) < FAR_SMALLER * largest_by(places, values, count)[places]
            forms.append((Form((one,), 0, (add_up(places, values * is_small, count),)), np.arange(count)))
            constants = [(where(is_small, 0.0, values), places)]
        constant = sum(add_up(owner, values, count) for values, owner in constants)
        if not forms:
            return checked(constant)  # type: ignore[no-any-return]
        parents = concatenate([owner.repeat(len(form.nodes)) for form, owner in forms])
        children = concatenate([_side_by_side(form.nodes, owner.shape, np.intp) for form, owner in forms])
        weights = concatenate([_side_by_side(form.weights, owner.shape, float) for form, owner in forms])
        # A zero in the data leaves no edge, so that a sparse matrix given in full stays sparse.
        edges = where_true(
            (weights != 0) | np.isnan(self.builder.missing()[children]) if self.has_missing else weights != 0
        )
        edges = edges[parents[edges].argsort(kind="stable")]
        depth = max(form.depth for form, _ in forms) + 1
        arity = np.bincount(parents[edges], minlength=count)
        return Form((self.builder.batch(op.LINEAR, depth, arity, children[edges], constant, weights[edges]),), depth)

    def product_by(self, value: Value, owner: Indices, count: int) -> Value:
        """Multiply members, which are in the order of the results that they belong to."""
        if type(value) is not Form:
            result = np.ones(count)
            np.multiply.at(result, owner, value)  # type: ignore[arg-type]
            return checked(result)  # type: ignore[no-any-return]
        node, depth = self.node(value)
        nodes, counts = np.full(len(owner), node), np.bincount(owner, minlength=count)
        while counts.max(initial=0) > 1:
            rank = ranges(np.zeros(count, np.intp), counts)
            seconds = where_true(rank % 2 == 1)
            depth += 1
            nodes[seconds - 1] = self._make(op.PRODUCT, depth, (nodes[seconds - 1], nodes[seconds]), 0.0)
            nodes, counts = nodes[rank % 2 == 0], (counts + 1) // 2
        return self.sum_by([(Form((nodes,), depth), owners(counts)), (1.0, where_true(counts == 0))], count)


def _constant_of(value: Value) -> Any:
    return value.constant if type(value) is Form else value
