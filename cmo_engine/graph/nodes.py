"""The expression graph as arrays, and the builder that grows it a node or a whole batch at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmo_engine.arrays import (
    NO_INDICES,
    Floats,
    Indices,
    Mask,
    all_true,
    any_true,
    concatenate,
    filled,
    owners,
    ranges,
    running_total,
    tally,
    where,
    where_true,
)
from cmo_engine.graph.missing import is_missing
from cmo_engine.graph.operations import LINEAR, OPERATIONS, POWER, RECIPROCAL, SQRT, SQUARE, VARIABLE, Operation
from cmo_engine.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Matrix:
    """The nodes are their parameters + values·columns, where the columns are nodes of variables."""

    nodes: Indices
    columns: Indices
    values: Floats

    @cached_property
    def sizes(self) -> Floats:
        return np.abs(self.values)

    def on_columns(self, is_kept: Mask) -> "Matrix":
        return self if is_kept.all() else Matrix(self.nodes, self.columns[is_kept], self.values[:, is_kept])


Curve = Callable[[Floats, int], Floats]  # takes the points, and the order of the derivative


def each_on_its_curve(curves: Sequence[Curve], numbers: Floats) -> Curve:
    groups = [(curves[int(number)], where_true(numbers == number)) for number in np.unique(numbers)]

    def evaluate(x: Floats, derivative: int) -> Floats:
        result = np.empty(len(x))
        for curve, members in groups:
            result[members] = curve(x[members], derivative)
        return result

    return evaluate


@dataclass(frozen=True)
class Graph:
    """Node k applies `operation[k]` to its `arity[k]` arguments, which are listed node after node in `child`.

    A linear node is parameter + Σ weight·child, and a constant is one with no arguments. A node's depth is greater
    than that of its arguments, so all nodes of one depth and operation can be evaluated in one NumPy call.
    """

    operation: Indices
    parameter: Floats
    depth: Indices
    arity: Indices
    child: Indices
    weight: Floats
    curves: tuple[Curve, ...] = ()  # the parameter of a SPLINE node is a place in this list
    matrices: tuple[Matrix, ...] = ()

    def __len__(self) -> int:
        return len(self.operation)

    @cached_property
    def parent(self) -> Indices:
        """Returns, for each edge, like `child`."""
        return owners(self.arity)

    @cached_property
    def first_edge(self) -> Indices:
        firsts: Indices = running_total(self.arity) - self.arity
        return firsts

    def forget(self) -> None:
        """Frees what can be worked out again."""
        for name in ("parent", "first_edge"):
            vars(self).pop(name, None)

    def is_a(self, *operations: Operation) -> Mask:
        is_chosen = np.zeros(len(OPERATIONS), bool)
        is_chosen[[operation.code for operation in operations]] = True
        return is_chosen[self.operation]

    @cached_property
    def _operations(self) -> set[Operation]:
        return {OPERATIONS[code] for code in tally(self.operation, 0).nonzero()[0].tolist()}

    def has(self, *operations: Operation) -> bool:
        return not self._operations.isdisjoint(operations)

    @property
    def is_linear(self) -> bool:
        return self._operations <= {VARIABLE, LINEAR}

    def edges_of(self, nodes: Indices) -> Indices:
        return ranges(self.first_edge[nodes], self.arity[nodes])

    def argument(self, nodes: Indices, place: int = 0) -> Indices:
        return self.child[self.first_edge[nodes] + place]

    @property
    def exponents(self) -> Floats:
        """Returns, for each node, its exponent if it is a power with a constant one, else 0."""
        exponents = where(self.operation == POWER.code, self.parameter, 0.0)
        for operation, exponent in ((SQUARE, 2.0), (SQRT, 0.5), (RECIPROCAL, -1.0)):
            exponents[self.operation == operation.code] = exponent
        return exponents

    def edges_by_depth(self) -> list[Indices]:
        depths = self.depth[self.parent]
        order = depths.argsort(kind="stable")
        return np.split(order, where_true(np.diff(depths[order])) + 1)

    def spread_upward(self, marks: Mask, through: Mask | None = None) -> Mask:
        """Returns the marked nodes and all that depend on them, by way of the nodes in `through`."""
        marks, parent = marks.copy(), self.parent
        is_open = np.ones(len(parent), bool) if through is None else through[parent]
        while len(reached := parent[marks[self.child] & is_open & ~marks[parent]]):
            marks[reached] = True
        return marks

    def with_children(self, child: Indices) -> "Graph":
        """With other arguments, and depths to match."""
        depth, inner = self.depth.copy(), where_true(self.arity > 0)
        firsts = self.first_edge[inner]
        while any_true((least := np.maximum.reduceat(depth[child], firsts) + 1) > depth[inner]):
            depth[inner] = np.maximum(least, depth[inner])
        return replace(self, child=child, depth=depth)

    def needed_for(self, outputs: Indices) -> Mask:
        """Returns the nodes that the outputs depend on."""
        children = self.child
        while True:
            needed = np.zeros(len(self), bool)
            needed[outputs] = True
            needed[children] = True
            if all_true(needed) or self.arity[needed].sum() == len(children):
                return needed
            children = self.child[needed[self.parent]]

    def with_leaves(self, nodes: Indices, operation: Operation, parameter: Floats | float = 0.0) -> "Graph":
        """Returns the graph with these nodes made variables or constants, and cut off from their arguments."""
        is_kept = np.ones(len(self), bool)
        is_kept[nodes] = False
        edges = self.edges_of(where_true(is_kept)) if np.count_nonzero(self.arity[nodes]) else slice(None)
        operations, parameters = self.operation.copy(), self.parameter.copy()
        operations[nodes], parameters[nodes] = operation.code, parameter
        columns = operations, parameters, self.depth * is_kept, self.arity * is_kept
        return Graph(*columns, self.child[edges], self.weight[edges], self.curves, self.matrices)


_FEW = 10_000  # nodes or edges; more are not copied until the graph is finished
_FEW_VARIABLES = 50  # more go in sooner as a batch
_COLUMN_TYPES = (np.intp, float, np.intp, np.intp, np.intp, float)


class GraphBuilder:
    """Single nodes go into lists, and equal ones are shared. Batches go in as arrays, with no Python loop."""

    def __init__(self, graph: Graph | None = None) -> None:
        self.size = len(graph) if graph else 0
        self.curves, self._matrices = ([*graph.curves], graph.matrices) if graph else ([], ())
        self._batches: list[tuple[Any, ...]] = []
        if graph:
            self._batches.append(
                (graph.operation, graph.parameter, graph.depth, graph.arity, graph.child, graph.weight)
            )
        self._singles: list[tuple[int, float, int, int]] = []
        self._children: list[int] = []
        self._weights: list[float] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._missing: Floats = np.zeros(0)

    def variable(self) -> int:
        self._singles.append((VARIABLE.code, 0.0, 0, 0))
        self.size += 1
        return self.size - 1

    def variables(self, count: int) -> Indices:
        if count > _FEW_VARIABLES:
            return self.batch(VARIABLE, 0, np.zeros(count, np.intp), NO_INDICES)
        self._singles += [(VARIABLE.code, 0.0, 0, 0)] * count
        self.size += count
        return np.arange(self.size - count, self.size)

    def node(
        self,
        operation: Operation,
        depth: int,
        children: tuple[int, ...],
        parameter: float = 0.0,
        weights: tuple[float, ...] = (),
    ) -> int:
        node = self._known.setdefault((operation.code, children, parameter, weights), self.size)
        if node == self.size:
            self.size += 1
            self._singles.append((operation.code, parameter, depth, len(children)))
            self._children += children
            self._weights += weights if operation is LINEAR else (0.0,) * len(children)
        return node

    def batch(
        self,
        operation: Operation | Indices,
        depth: int | Indices,
        arity: Indices,
        children: Indices,
        parameter: Floats | float = 0.0,
        weights: Floats | float = 0.0,
    ) -> Indices:
        self._flush()
        count = len(arity)
        code = operation.code if isinstance(operation, Operation) else operation
        if count > _FEW:
            nodes = [np.broadcast_to(each, count) for each in (code, np.asarray(parameter, float), depth)]
        else:
            nodes = [filled(count, code, np.intp), filled(count, parameter), filled(count, depth, np.intp)]
        edges = children.size
        weights = np.broadcast_to(weights, edges) if edges > _FEW else filled(edges, weights)
        self._batches.append((*nodes, arity, children if edges > _FEW else children.ravel(), weights))
        self.size += count
        return np.arange(self.size - count, self.size)

    def _flush(self) -> None:
        if self._singles:
            columns = (*zip(*self._singles, strict=True), self._children, self._weights)
            self._batches.append(tuple(map(np.array, columns, _COLUMN_TYPES)))
            self._singles, self._children, self._weights = [], [], []

    def missing(self) -> Floats:
        """Returns, for each node, a missing value that it is computed from, or 0. Only new nodes are looked at."""
        self._flush()
        known, first, fresh = len(self._missing), self.size, list[tuple[Any, ...]]()
        for batch in reversed(self._batches):
            if first <= known:
                break
            first, fresh = first - len(batch[0]), [batch, *fresh]
        if fresh:
            _, parameter, _, arity, child, weight = (
                concatenate(parts, axis=None) for parts in zip(*fresh, strict=True)
            )
            marks, parent = (
                np.append(self._missing[:first], where(is_missing(parameter), parameter, 0.0)),
                owners(arity) + first,
            )
            marks[parent[is_missing(weight)]] = weight[is_missing(weight)]
            while len(edges := where_true(np.isnan(marks[child]) & ~np.isnan(marks[parent]))):
                marks[parent[edges]] = marks[child[edges]]
            self._missing = marks
        return self._missing

    def finish(self) -> Graph:
        self._flush()
        if len(self._batches) > 1:
            self._batches = [tuple(concatenate(parts, axis=None) for parts in zip(*self._batches, strict=True))]
        operation, parameter, depth, arity, child, weight = self._batches[0]
        return Graph(operation, parameter, depth, arity, child, weight, tuple(self.curves), self._matrices)
