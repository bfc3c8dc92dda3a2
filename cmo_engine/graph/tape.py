"""The graph in evaluation order: values, the partial derivative on each edge, and adjoints.

Nodes are sorted by depth and operation, so their values take a few NumPy calls for each such group and none for each
node. A pass of the chain rule is one sweep.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, add_products, add_up, any_true, largest, owners, ranges, where_true
from cmo_engine.graph.model import NO_TIES, Ties
from cmo_engine.graph.nodes import Graph, Matrix, each_on_its_curve
from cmo_engine.graph.operations import (
    FLOOR,
    IS_POSITIVE,
    LINEAR,
    MAXIMUM,
    OPERATIONS,
    PEAK,
    POWER,
    PRODUCT,
    SELECT,
    SPLINE,
    SQUARE,
    Operation,
)
from cmo_engine.graph.sweeps import Places, sweep, times_or_zero
from cmo_engine.lazy import cached_property

_DEGREE_FACTORS = np.array([{LINEAR: 1.0, PRODUCT: 1.0, SQUARE: 2.0}.get(operation, 3.0) for operation in OPERATIONS])


class Level(NamedTuple):
    """The nodes of one depth, and their edges."""

    nodes: slice
    edges: slice


class Kind(NamedTuple):
    """The nodes of one operation, at all depths. `edges` and `arguments` have an array for each argument."""

    operation: Operation
    nodes: Indices
    edges: list[Indices]
    arguments: list[Indices]
    parameters: list[Any]  # empty, but for POWER and SPLINE


def _copying(sources: Indices, targets: Indices) -> Callable[[Floats], object]:
    return lambda values: values.put(targets, values[sources])


def _summing(
    nodes: slice, parents: Indices, children: Indices, weights: Floats, constants: Floats
) -> Callable[[Floats], object]:
    def add_terms(values: Floats) -> None:
        add_products(len(weights), parents, children, weights, values, values)

    def add_terms_and_constants(values: Floats) -> None:
        """The constant comes last, so that it is not lost in terms that cancel."""
        own = values[nodes]
        own.fill(0.0)
        add_products(len(weights), parents, children, weights, values, values)
        own += constants

    return add_terms_and_constants if largest(constants) else add_terms


class Tape:
    """Inputs are nodes 0 to n − 1, and with the rows of matrices after them, the leaves.

    `place` gives the new number of each node of the graph that is kept.
    """

    def __init__(self, graph: Graph, inputs: Indices, outputs: Indices, ties: Ties = NO_TIES) -> None:
        needed = graph.needed_for(outputs)
        matrices, leaves = [matrix for matrix in graph.matrices if needed[matrix.nodes].any()], inputs
        for matrix in matrices:
            needed[matrix.columns], leaves = True, np.concatenate([leaves, matrix.nodes])
        needed[leaves] = False
        others = where_true(needed)
        is_argument = np.zeros(len(graph), bool)
        is_argument[graph.child] = True
        # Sums that nothing else uses can all wait for the last level, and be one group there.
        can_wait = ~is_argument & (graph.operation == LINEAR.code) & (graph.arity > 0)
        depth = np.where(can_wait, graph.depth.max(), graph.depth * (graph.arity > 0))
        keys = (depth * len(OPERATIONS) + graph.operation)[others]
        by_key = keys.argsort(kind="stable")
        order, keys = np.concatenate([leaves, others[by_key]]), keys[by_key]
        self.input_count, self.leaf_count, self.size = len(inputs), len(leaves), len(order)
        self.place = np.full(len(graph), -1)
        self.place[order] = np.arange(self.size)
        self.outputs: Indices = self.place[outputs]
        self.operation, self.parameter, self.arity = graph.operation[order], graph.parameter[order], graph.arity[order]
        edges = ranges(graph.first_edge[order], self.arity)
        self.child, self.weight, self.parent = self.place[graph.child[edges]], graph.weight[edges], owners(self.arity)
        self.is_sum = self.operation == LINEAR.code
        self.first_edge = np.concatenate([[0], self.arity.cumsum()])
        self._tied, self._sources = (self.place[ties.variables], self.place[ties.sources])
        self.matrices = [Matrix(self.place[each.nodes], self.place[each.columns], each.values) for each in matrices]
        self._curves = graph.curves
        self._plan_groups(keys)
        self._plan_steps()

    def with_numbers(self, parameter: Floats, weight: Floats) -> "Tape":
        """The same plans, for sums with other constants and weights."""
        tape = copy(self)
        tape.parameter, tape.weight = parameter, weight
        tape._plan_steps()
        return tape

    def _plan_groups(self, keys: Indices) -> None:
        starts = np.concatenate([[0], where_true(keys[1:] != keys[:-1]) + 1])[: len(keys)]
        group_keys = keys[starts].tolist()
        bounds = [*(starts + self.leaf_count).tolist(), self.size]
        edge_bounds = self.first_edge[bounds].tolist()
        self._groups: list[tuple[Operation, slice, slice]] = []
        levels: dict[int, Level] = {}
        codes = set()
        for group, key in enumerate(group_keys):
            depth, code = divmod(key, len(OPERATIONS))
            if depth:  # depth 0 holds constants, whose parameter is their value
                nodes, edges = slice(*bounds[group : group + 2]), slice(*edge_bounds[group : group + 2])
                self._groups.append((OPERATIONS[code], nodes, edges))
                opened = levels.get(depth, Level(nodes, edges))
                levels[depth] = Level(slice(opened.nodes.start, nodes.stop), slice(opened.edges.start, edges.stop))
                codes.add(code)
        self.levels = list(levels.values())
        self._operations = [OPERATIONS[code] for code in sorted(codes) if code not in (LINEAR.code, PEAK.code)]
        self.is_linear = not self._operations
        self.has_kinks = any(not each.smooth and each is not SELECT for each in self._operations)
        self.has_jumps = IS_POSITIVE in self._operations or FLOOR in self._operations
        self.is_smooth = all(operation.smooth for operation in self._operations)
        self.times: Callable[[Floats, Floats], Floats] = np.multiply if self.is_smooth else times_or_zero

    def _plan_steps(self) -> None:
        self._steps: list[Callable[[Floats], object]] = []
        for operation, nodes, edges in self._groups:
            self._steps.append(self._step(operation, nodes, edges))
            if len(self._tied) and any_true(is_ready := (self._sources >= nodes.start) & (self._sources < nodes.stop)):
                self._steps.append(_copying(self._sources[is_ready], self._tied[is_ready]))

    def _step(self, operation: Operation, nodes: slice, edges: slice) -> Callable[[Floats], object]:
        children, parameters, function = self.child[edges], self.parameter[nodes], operation.value
        if operation is LINEAR:
            return _summing(nodes, self.parent[edges], children, self.weight[edges], parameters)
        if operation in (MAXIMUM, PEAK):
            firsts = self.first_edge[nodes] - edges.start
            return lambda values: np.maximum.reduceat(values[children], firsts, out=values[nodes])
        if operation is POWER:
            return lambda values: function(values[children], parameters, values[nodes])
        if operation is SPLINE:
            curves = each_on_its_curve(self._curves, parameters)
            return lambda values: np.copyto(values[nodes], function(values[children], curves))
        count = len(operation.first)
        if count == 1 and isinstance(function, np.ufunc):
            return lambda values: function(values[children], values[nodes])
        arguments = [children[index::count].copy() for index in range(count)]
        if isinstance(function, np.ufunc):
            left, right = arguments
            return lambda values: function(values[left], values[right], values[nodes])
        return lambda values: np.copyto(values[nodes], function(*[values[argument] for argument in arguments]))

    @cached_property
    def kinds(self) -> list[Kind]:
        kinds = []
        for operation in self._operations:
            nodes = where_true(self.operation == operation.code)
            firsts = self.first_edge[nodes]
            if operation is MAXIMUM:
                edges = [ranges(firsts, self.arity[nodes])]
            else:
                edges = [firsts + index for index in range(len(operation.first))]
            parameters: list[Any] = [self.parameter[nodes]] if operation is POWER else []
            if operation is SPLINE:
                parameters = [each_on_its_curve(self._curves, self.parameter[nodes])]
            kinds.append(Kind(operation, nodes, edges, [self.child[each] for each in edges], parameters))
        return kinds

    @cached_property
    def is_polynomial(self) -> bool:
        if not all(operation in (PRODUCT, SQUARE, POWER) for operation in self._operations):
            return False
        exponents = self.parameter[self.operation == POWER.code]
        return not any_true((exponents % 1 != 0) | (exponents < 0))

    @cached_property
    def degree(self) -> Floats:
        """By node: its degree as a polynomial in the inputs; above 2 for any other function of them."""
        degrees = np.zeros(self.size)
        degrees[: self.leaf_count] = 1.0
        factors = _DEGREE_FACTORS[self.operation[self.parent]]
        is_product = self.operation == PRODUCT.code
        for nodes, edges in self.levels:
            firsts, arguments = self.first_edge[nodes] - edges.start, degrees[self.child[edges]] * factors[edges]
            highest = np.where(
                is_product[nodes], np.add.reduceat(arguments, firsts), np.maximum.reduceat(arguments, firsts)
            )
            np.minimum(highest, 3.0, out=degrees[nodes])
        return degrees

    def values(self, inputs: Floats) -> Floats:
        values: Floats = self.parameter.copy()
        values[: self.input_count] = inputs
        for matrix in self.matrices:
            if largest(columns := values[matrix.columns]):
                values[matrix.nodes] += matrix.values @ columns
        for step in self._steps:
            step(values)
        return values

    def operands(self, values: Floats) -> list[list[Floats]]:
        """For each kind, what its derivative formulas take."""
        return [
            [*[values[argument] for argument in kind.arguments], *kind.parameters, values[kind.nodes]]
            for kind in self.kinds
        ]

    def partials(self, operands: list[list[Floats]]) -> Floats:
        """By edge, the derivative of the parent in the child."""
        partials = self.weight.copy()
        for kind, given in zip(self.kinds, operands, strict=True):
            if kind.operation is MAXIMUM:
                # All the slope goes to the first argument that attains the maximum.
                counts, edges = self.arity[kind.nodes], kind.edges[0]
                candidates = np.where(given[0] < given[1].repeat(counts), len(partials), edges)
                partials[np.minimum.reduceat(candidates, counts.cumsum() - counts)] = 1.0
            else:
                for edges, derivative in zip(kind.edges, kind.operation.first, strict=True):
                    partials[edges] = derivative(*given)
        return partials

    def magnitudes(self, values: Floats, partials: Floats) -> Floats:
        """By node: the size of the numbers that went into it, as they show in it. It is known to ε times that."""
        magnitudes, slopes = np.abs(values), np.abs(partials)
        for matrix in self.matrices:
            magnitudes[matrix.nodes] += matrix.sizes @ magnitudes[matrix.columns]
        return sweep(magnitudes, self.parent, self.child, slopes, zero_wins=True)

    def passed_on(self, changes: Floats, partials: Floats) -> Floats:
        """By node, to first order, what these changes of the leaves do to it."""
        start = np.zeros(self.size)
        start[: self.leaf_count] = changes
        return sweep(start, self.parent, self.child, partials, not self.is_smooth)

    def partial_rates(self, operands: list[list[Floats]], node_rates: Floats) -> Floats:
        """By edge, how fast its partial derivative changes while the nodes change at these rates."""
        rates = np.zeros(len(self.child))
        for kind, given in zip(self.kinds, operands, strict=True):
            for (a, b), formula in kind.operation.second.items():
                curvature = formula(*given)
                for one, other in {(a, b), (b, a)}:
                    change = node_rates[kind.arguments[other]]
                    rates[kind.edges[one]] += times_or_zero(curvature, change)
        return rates

    def adjoints(self, partials: Floats, output_weights: Floats, to_leaves: bool = True) -> Floats:
        """By node, the derivative of Σ weight·output in that node."""
        adjoints = self.passed_back(add_up(self.outputs, output_weights, self.size), partials, to_leaves)
        for matrix in self.matrices if to_leaves else ():
            adjoints[matrix.columns] += adjoints[matrix.nodes] @ matrix.values
        return adjoints

    @cached_property
    def backward(self) -> tuple[Places, Places]:
        return self.child[::-1].astype(np.int32), self.parent[::-1].astype(np.int32)

    def passed_back(self, weights: Floats, partials: Floats, to_leaves: bool = True) -> Floats:
        """The adjoints of Σ weight·node, which may take the place of the weights."""
        factors = partials if to_leaves or not self.levels else partials[self.levels[0].edges.stop :]
        return sweep(weights, *self.backward, factors[::-1], not self.is_smooth)
