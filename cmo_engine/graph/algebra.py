"""Arithmetic that builds the graph, folding constants, sums and constant factors as it goes.

Every number and node here is either one value or an array with an entry for each member of a sum or family, and the
two mix by broadcasting. So an expression is walked once, however many members it stands for.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray

from cmo_engine.arrays import Floats, Indices, add_up, owners, ranges, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.nodes import GraphBuilder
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


def _checked(constant: Any) -> Any:
    if type(constant) is ndarray:
        if np.isfinite(constant).all():
            return constant
    elif math.isfinite(constant):
        return float(constant)
    raise UndefinedConstant


def _is(value: Any, number: float) -> bool:
    return type(value) is float and value == number


def scale(value: Value, factor: Any) -> Value:
    if type(value) is not Form:
        return _checked(value * factor)  # type: ignore[no-any-return]
    weights = tuple([weight * factor for weight in value.weights])
    return Form(value.nodes, value.depth, weights, 0.0 if _is(value.constant, 0.0) else value.constant * factor)


def add(values: Sequence[Value], signs: Sequence[float]) -> Value:
    """Σ sign·value, where each sign is 1 or −1."""
    nodes: list[Any] = []
    weights: list[Any] = []
    constant: Any = 0.0
    depth = 0
    for value, sign in zip(values, signs, strict=True):
        if type(value) is Form:
            nodes += value.nodes
            weights += value.weights if sign > 0 else [-weight for weight in value.weights]
            constant = constant + sign * value.constant
            if value.depth > depth:
                depth = value.depth
        else:
            constant = constant + sign * value  # type: ignore[operator]
    return Form(tuple(nodes), depth, tuple(weights), constant) if nodes else _checked(constant)


def subtract(left: Value, right: Value) -> Value:
    return add((left, right), (1.0, -1.0))


def _side_by_side(columns: Sequence[Any], count: int, dtype: type) -> Any:
    table: Any = np.empty((count, len(columns)), dtype)
    for index, column in enumerate(columns):
        table[:, index] = column
    return table.ravel()


class Algebra:
    """The operations that add nodes to a graph."""

    def __init__(self) -> None:
        self.builder = GraphBuilder()
        self._batches: dict[tuple[Any, ...], Indices] = {}

    def _make(
        self, operation: Operation, depth: int, children: tuple[Any, ...], parameter: Any, weights: tuple[Any, ...] = ()
    ) -> Any:
        try:
            return self.builder.node(operation, depth, children, parameter, weights)
        except TypeError:  # an array cannot be hashed; asking first would slow the common case
            count = next(len(entry) for entry in (*children, parameter, *weights) if type(entry) is ndarray)
        edges = _side_by_side(children, count, np.intp)
        factors = _side_by_side(weights, count, float) if weights else 0.0
        key = (operation.code, count, *(np.asarray(part).tobytes() for part in (edges, parameter, factors)))
        if key not in self._batches:  # so that (x[k] − 1)*(x[k] − 1) is a square
            self._batches[key] = self.builder.batch(
                operation, depth, np.full(count, len(children)), edges, parameter, factors
            )
        return self._batches[key]

    def node(self, value: Value) -> tuple[Any, int]:
        """The node, or array of nodes, that holds the value, and its depth."""
        if type(value) is not Form:
            return self._make(op.LINEAR, 0, (), value), 0
        if len(value.nodes) == 1 and _is(value.weights[0], 1.0) and _is(value.constant, 0.0):
            return value.nodes[0], value.depth
        depth = value.depth + 1
        return self._make(op.LINEAR, depth, value.nodes, value.constant, value.weights), depth

    def shared(self, value: Value) -> Value:
        """The same value in a form that is cheap to use many times."""
        if type(value) is not Form or len(value.nodes) <= 4:
            return value
        node, depth = self.node(value)
        return Form((node,), depth)

    def apply(self, operation: Operation, *arguments: Value, parameter: Any = 0.0) -> Value:
        if Form not in map(type, arguments):
            return _checked(operation.value(*arguments))  # type: ignore[no-any-return]
        children, depths = zip(*map(self.node, arguments), strict=True)
        depth = max(depths) + 1
        return Form((self._make(operation, depth, children, parameter),), depth)

    def undefined(self) -> Value:
        """NaN, as the value of a Piecewise outside all its pieces."""
        return self.apply(op.SQRT, Form((self.node(-1.0)[0],), 0))

    def maximum(self, values: Sequence[Value]) -> Value:
        if Form not in map(type, values):
            return _checked(np.max(np.broadcast_arrays(*values), axis=0))  # type: ignore[no-any-return,arg-type]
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
        coefficient = _checked(coefficient)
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
            if left is right or (type(left) is type(right) is int and left == right):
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
        powers = np.where(exponent == 1, node, np.where(exponent == 0, self.node(1.0)[0], powers))
        return Form((powers,), depth + 1)

    def sum_by(self, parts: Sequence[tuple[Value, Indices]], count: int) -> Value:
        """Add up members: each part is a value and, for each of its members, the result that it belongs to."""
        constant = sum(add_up(owner, np.full(len(owner), _constant_of(value)), count) for value, owner in parts)
        forms = [(value, owner) for value, owner in parts if type(value) is Form]
        if not forms:
            return _checked(constant)  # type: ignore[no-any-return]
        parents = np.concatenate([owner.repeat(len(form.nodes)) for form, owner in forms])
        children = np.concatenate([_side_by_side(form.nodes, len(owner), np.intp) for form, owner in forms])
        weights = np.concatenate([_side_by_side(form.weights, len(owner), float) for form, owner in forms])
        # A zero in the data leaves no edge, so that a sparse matrix given in full stays sparse.
        edges = where_true(weights != 0)
        edges = edges[parents[edges].argsort(kind="stable")]
        depth = max(form.depth for form, _ in forms) + 1
        arity = np.bincount(parents[edges], minlength=count)
        return Form((self.builder.batch(op.LINEAR, depth, arity, children[edges], constant, weights[edges]),), depth)

    def product_by(self, value: Value, owner: Indices, count: int) -> Value:
        """Multiply members, which are in the order of the results that they belong to."""
        if type(value) is not Form:
            result = np.ones(count)
            np.multiply.at(result, owner, value)  # type: ignore[arg-type]
            return _checked(result)  # type: ignore[no-any-return]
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


def only_member(value: Value) -> Value:
    """The result of `sum_by` or `product_by` with a count of 1, as a single value."""
    if type(value) is Form:
        return Form((int(value.nodes[0][0]),), value.depth)
    return float(value[0])  # type: ignore[index]


def members_of(value: Any, members: Indices) -> Any:
    """Some members of an array of numbers or of variables."""
    return Form((value.nodes[0][members],), value.depth) if type(value) is Form else value[members]
