"""The graph in evaluation order: values, the partial derivative on each edge, and adjoints.

Nodes are sorted by depth and operation, so their values take a few NumPy calls for each such group and none for each
node. A pass of the chain rule is one sweep.
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cmo_engine.arrays import (
    Floats,
    Indices,
    add_products,
    add_slice,
    any_true,
    concatenate,
    filled,
    largest,
    owners,
    ranges,
    running_total,
    shares_of_largest,
    sums_of_largest,
    where,
    where_true,
)
from cmo_engine.graph.evaluation.factors import reading_of_factors
from cmo_engine.graph.evaluation.sweeps import Places, sweep, times_or_zero
from cmo_engine.graph.model import NO_DEFINED_VARIABLES, DefinedVariables
from cmo_engine.graph.nodes import Graph, Matrix, each_on_its_curve
from cmo_engine.graph.operations import (
    FACTORS,
    FLOOR,
    HELD,
    IS_POSITIVE,
    LINEAR,
    MAXIMUM,
    OF_FACTORS,
    OPERATIONS,
    PEAK,
    POWER,
    PRODUCT,
    SELECT,
    SPLINE,
    SQUARE,
    SUM_LARGEST,
    Formula,
    Operation,
)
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
    """`constants` is by node of the tape. They come last, so that they are not lost in terms that cancel."""
    edges, first, count = len(weights), nodes.start, nodes.stop - nodes.start

    def add_terms(values: Floats) -> None:
        add_products(edges, parents, children, weights, values, values)
        add_slice(constants, values, first, count)

    return add_terms


def _slopes_of_maxima(counts: Indices) -> Callable[[Floats, Floats], Floats]:
    """All the slope goes to the first argument that attains the maximum."""
    firsts = running_total(counts) - counts

    def slopes(arguments: Floats, maxima: Floats) -> Floats:
        found, edges = np.zeros(len(arguments)), np.arange(len(arguments))
        found[np.minimum.reduceat(where(arguments < maxima.repeat(counts), len(edges), edges), firsts)] = 1.0
        return found

    return slopes


def _slopes_of_largest(counts: Indices, taken: Floats) -> Callable[[Floats, Floats], Floats]:
    return lambda arguments, _: shares_of_largest(arguments, counts, taken)


class Tape:
    """Inputs are nodes 0 to n − 1, and with the rows of matrices after them, the leaves.

    `place` gives the new number of each node of the graph that is kept.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Indices,
        outputs: Indices,
        defined_variables: DefinedVariables = NO_DEFINED_VARIABLES,
    ) -> None:
        needed = graph.needed_for(outputs)
        matrices, leaves = [matrix for matrix in graph.matrices if needed[matrix.nodes].any()], inputs
        for matrix in matrices:
            needed[matrix.columns], leaves = True, concatenate([leaves, matrix.nodes])
        needed[leaves] = False
        others = where_true(needed)
        # Sums that nothing else uses can all wait for the last level, and be one group there.
        can_wait = graph.operation == LINEAR.code
        can_wait[graph.child] = False
        depth = where(can_wait, graph.depth[graph.depth.argmax()], graph.depth) * np.sign(graph.arity)
        keys = (depth * len(OPERATIONS) + graph.operation)[others]
        by_key = keys.argsort(kind="stable")
        order, keys = concatenate([leaves, others[by_key]]), keys[by_key]
        self.input_count, self.leaf_count, self.size = len(inputs), len(leaves), len(order)
        self.place: Indices = filled(len(graph), -1, np.intp)
        self.place[order] = np.arange(self.size)
        self.outputs: Indices = self.place[outputs]
        self.operation, self.parameter, self.arity = graph.operation[order], graph.parameter[order], graph.arity[order]
        edges = ranges(graph.first_edge[order], self.arity)
        self.child, self.weight, self.parent = self.place[graph.child[edges]], graph.weight[edges], owners(self.arity)
        self.is_sum = self.operation == LINEAR.code
        self.first_edge = np.zeros(self.size + 1, np.intp)
        running_total(self.arity, out=self.first_edge[1:])
        self._defined, self._sources = (self.place[defined_variables.variables], self.place[defined_variables.sources])
        self.matrices = [Matrix(self.place[each.nodes], self.place[each.columns], each.values) for each in matrices]
        self._curves = graph.curves
        self._plan_groups(keys)
        self._plan_steps()

    def with_numbers(self, parameter: Floats, weight: Floats) -> "Tape":
        """Returns the same plans, for sums with other constants and weights."""
        tape = copy(self)
        tape.parameter, tape.weight = parameter, weight
        tape._plan_steps()
        return tape

    def _plan_groups(self, keys: Indices) -> None:
        self._groups: list[tuple[Operation, slice, slice]] = []
        lasts = [*where_true(keys[1:] != keys[:-1]).tolist(), len(keys) - 1] if len(keys) else []
        node, edge, codes, level_ends = self.leaf_count, 0, set(), {}
        for last in lasts:
            (depth, code), end = divmod(keys.item(last), len(OPERATIONS)), self.leaf_count + last + 1
            edge_end = self.first_edge.item(end)
            if depth:  # depth 0 holds constants
                self._groups.append((OPERATIONS[code], slice(node, end), slice(edge, edge_end)))
                level_ends[depth] = end, edge_end
                codes.add(code)
            node, edge = end, edge_end
        self._first_inner = self._groups[0][1].start if self._groups else self.size
        cuts = pairwise([(self._first_inner, 0), *level_ends.values()])
        self.levels = [Level(slice(start[0], end[0]), slice(start[1], end[1])) for start, end in cuts]
        self._operations = [OPERATIONS[code] for code in sorted(codes) if OPERATIONS[code] not in (LINEAR, *HELD)]
        rough = {operation for operation in self._operations if not operation.smooth}
        self.is_linear, self.is_smooth = not self._operations, not rough
        self.has_kinks, self.has_jumps = bool(rough - {SELECT}), IS_POSITIVE in rough or FLOOR in rough
        self.times: Callable[[Floats, Floats], Floats] = np.multiply if self.is_smooth else times_or_zero

    def has(self, *operations: Operation) -> bool:
        """Returns whether some node applies one of these functions."""
        return not set(operations).isdisjoint(self._operations)

    def _plan_steps(self) -> None:
        self._steps: list[Callable[[Floats], object]] = []
        for operation, nodes, edges in self._groups:
            self._steps.append(self._step(operation, nodes, edges))
            if len(self._defined) and any_true(
                is_ready := (self._sources >= nodes.start) & (self._sources < nodes.stop)
            ):
                self._steps.append(_copying(self._sources[is_ready], self._defined[is_ready]))

    def _step(self, operation: Operation, nodes: slice, edges: slice) -> Callable[[Floats], object]:
        children, function = self.child[edges], operation.value
        if operation is LINEAR:
            return _summing(nodes, self.parent[edges], children, self.weight[edges], self.parameter)
        if operation in (MAXIMUM, PEAK):
            firsts = self.first_edge[nodes] - edges.start
            return lambda values: np.maximum.reduceat(values[children], firsts, out=values[nodes])
        if operation is SUM_LARGEST:
            runs = self.arity[nodes], self.parameter[nodes]
            return lambda values: np.copyto(values[nodes], sums_of_largest(values[children], *runs))
        if operation is FACTORS:
            return lambda values: None
        if operation is OF_FACTORS:
            return reading_of_factors(nodes, children, self.parameter, self.first_edge, self.child)
        if operation is POWER:
            exponents = self.parameter[nodes]
            return lambda values: function(values[children], exponents, values[nodes])
        if operation is SPLINE:
            curves = each_on_its_curve(self._curves, self.parameter[nodes])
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
            if operation in (MAXIMUM, SUM_LARGEST):
                edges = [ranges(firsts, self.arity[nodes])]
            else:
                edges = [firsts + index if index else firsts for index in range(len(operation.first))]
            parameters: list[Any] = [self.parameter[nodes]] if operation is POWER else []
            if operation is SPLINE:
                parameters = [each_on_its_curve(self._curves, self.parameter[nodes])]
            kinds.append(Kind(operation, nodes, edges, [self.child[each] for each in edges], parameters))
        return kinds

    @cached_property
    def _slopes(self) -> list[tuple[int, Indices, Formula]]:
        """For each argument of each kind: the place of that kind, the edges, and the partial derivative on them."""
        slopes: list[tuple[int, Indices, Formula]] = []
        for place, (operation, nodes, edges, _, _) in enumerate(self.kinds):
            formulas = [_slopes_of_maxima(self.arity[nodes])] if operation is MAXIMUM else operation.first
            if operation is SUM_LARGEST:
                formulas = [_slopes_of_largest(self.arity[nodes], self.parameter[nodes])]
            slopes += [(place, edges[index], formula) for index, formula in enumerate(formulas)]
        return slopes

    @cached_property
    def is_polynomial(self) -> bool:
        if not {PRODUCT, SQUARE, POWER}.issuperset(self._operations):
            return False
        if POWER not in self._operations:
            return True
        exponents = self.parameter[self.operation == POWER.code]
        return not any_true((exponents % 1 != 0) | (exponents < 0))

    @cached_property
    def degree(self) -> Floats:
        """Returns, for each node, its degree as a polynomial in the inputs; above 2 for any other function of them."""
        degrees = np.zeros(self.size)
        degrees[: self.leaf_count] = 1.0
        factors = _DEGREE_FACTORS[self.operation[self.parent]]
        is_product = self.operation == PRODUCT.code
        for nodes, edges in self.levels:
            firsts, arguments = self.first_edge[nodes] - edges.start, degrees[self.child[edges]] * factors[edges]
            highest = where(
                is_product[nodes], np.add.reduceat(arguments, firsts), np.maximum.reduceat(arguments, firsts)
            )
            np.minimum(highest, 3.0, out=degrees[nodes])
        return degrees

    def values(self, inputs: Floats) -> Floats:
        values: Floats = np.zeros(self.size)
        values[: self.input_count] = inputs
        if constants := self._first_inner - self.input_count:
            add_slice(self.parameter, values, self.input_count, constants)
        for matrix in self.matrices:
            if largest(columns := values[matrix.columns]):
                values[matrix.nodes] += matrix.values @ columns
        for step in self._steps:
            step(values)
        return values

    def operands(self, values: Floats) -> list[list[Floats]]:
        """For each kind, what its derivative formulas take."""
        at = values.__getitem__
        return [[*map(at, arguments), *parameters, values[nodes]] for _, nodes, _, arguments, parameters in self.kinds]

    def partials(self, operands: list[list[Floats]]) -> Floats:
        """Returns, for each edge, the derivative of the parent in the child."""
        partials = self.weight.copy()
        for kind, edges, slope in self._slopes:
            partials[edges] = slope(*operands[kind])
        return partials

    def magnitudes(self, values: Floats, partials: Floats) -> Floats:
        """Returns, for each node, the size of the numbers that went into it, as they show in it. It is known to ε times
        that."""
        magnitudes, slopes = np.abs(values), np.abs(partials)
        for matrix in self.matrices:
            magnitudes[matrix.nodes] += matrix.sizes @ magnitudes[matrix.columns]
        return sweep(magnitudes, self.parent, self.child, slopes, zero_wins=True)

    def passed_on(self, changes: Floats, partials: Floats) -> Floats:
        """Returns, for each node, to first order, what these changes of the leaves do to it."""
        start = np.zeros(self.size)
        start[: self.leaf_count] = changes
        return sweep(start, self.parent, self.child, partials, not self.is_smooth)

    def partial_rates(self, operands: list[list[Floats]], node_rates: Floats) -> Floats:
        """Returns, for each edge, how fast its partial derivative changes while the nodes change at these rates."""
        rates = np.zeros(len(self.child))
        for kind, given in zip(self.kinds, operands, strict=True):
            for (a, b), formula in kind.operation.second.items():
                curvature = formula(*given)
                for one, other in {(a, b), (b, a)}:
                    change = node_rates[kind.arguments[other]]
                    rates[kind.edges[one]] += times_or_zero(curvature, change)
        return rates

    def adjoints(self, partials: Floats, weights: Floats, to_leaves: bool = True) -> Floats:
        """Returns, for each node, the derivative of Σ weight·node in it; also by way of the matrices."""
        adjoints = self.passed_back(weights, partials, to_leaves)
        for matrix in self.matrices if to_leaves else ():
            adjoints[matrix.columns] += adjoints[matrix.nodes] @ matrix.values
        return adjoints

    @cached_property
    def backward(self) -> tuple[Places, Places]:
        return self.child[::-1].astype(np.int32), self.parent[::-1].astype(np.int32)

    def passed_back(self, weights: Floats, partials: Floats, to_leaves: bool = True) -> Floats:
        """Returns the adjoints of Σ weight·node, which may take the place of the weights."""
        children, parents = self.backward
        last = None if to_leaves or not self.levels else self.levels[0].edges.stop - 1
        return sweep(weights, children, parents, partials[:last:-1], not self.is_smooth)
