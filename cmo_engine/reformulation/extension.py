"""Growing a statement by new nodes, variables and rows. What it had keeps its numbers and comes first."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices
from cmo_engine.graph.evaluation.values import node_values
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import GraphBuilder
from cmo_engine.graph.operations import LINEAR, VARIABLE, Operation
from cmo_engine.reformulation.rewrite import Rewritten, Solution


class Extension(Rewritten):
    def __init__(self, statement: Statement) -> None:
        self.statement = self._original = statement

    def forward(self, solution: Solution) -> Solution:
        """Returns the solution with each new variable at the value of the node that it was."""
        original, (variables, multipliers, bound_multipliers) = self._original, solution
        if len(nodes := self.statement.variables[len(variables) :]):
            values = node_values(original, np.clip(variables, original.lower, original.upper), nodes)[nodes]
            variables = np.concatenate([variables, np.nan_to_num(values, posinf=0, neginf=0)])
        added_rows = np.zeros(len(self.statement.rows) - len(multipliers))
        return Solution(variables, np.append(multipliers, added_rows), np.append(bound_multipliers, 0.0 * nodes))

    def backward(self, solution: Solution) -> Solution:
        n, m = len(self._original.variables), len(self._original.rows)
        return Solution(solution.variables[:n], solution.multipliers[:m], solution.bound_multipliers[:n])

    def _grow(
        self,
        operation: Operation | Indices,
        depth: int | Indices,
        arity: Indices,
        children: Indices,
        parameter: Floats | float = 0.0,
        weights: Floats | float = 0.0,
    ) -> Indices:
        if not len(arity):
            return NO_INDICES
        builder = GraphBuilder(self.statement.graph)
        nodes = builder.batch(operation, depth, arity, children, parameter, weights)
        self.statement = replace(self.statement, graph=builder.finish())
        return nodes

    def add_nodes(self, operation: Operation, arguments: list[Indices], parameter: Floats | float = 0.0) -> Indices:
        """Returns a node for each entry of the arrays of arguments."""
        children, arity = np.column_stack(arguments).ravel(), np.full(len(arguments[0]), len(arguments))
        return self._grow(operation, self._depth_above(children), arity, children, parameter)

    def add_multiples(self, nodes: Indices, factors: Floats | float) -> Indices:
        return self.add_sums(nodes, factors, np.ones(len(nodes), np.intp))

    def add_combinations(self, left: Indices, factors: Floats | float, right: Indices) -> Indices:
        """Returns the nodes left + factor·right."""
        weights = np.column_stack([np.ones(len(left)), np.full(len(left), factors)]).ravel()
        return self.add_sums(np.column_stack([left, right]).ravel(), weights, np.full(len(left), 2))

    def add_reductions(
        self, operation: Operation, arguments: Indices, counts: Indices, parameter: Floats | float = 0.0
    ) -> Indices:
        """Returns a node for each count, over that many of the arguments."""
        return self._grow(operation, self._depth_above(arguments), counts, arguments, parameter)

    def add_sums(
        self, terms: Indices, weights: Floats | float, counts: Indices, constants: Floats | float = 0.0
    ) -> Indices:
        return self._grow(LINEAR, self._depth_above(terms), counts, terms, constants, weights)

    def add_constant(self, value: float) -> int:
        return int(self._grow(LINEAR, 0, np.zeros(1, np.intp), NO_INDICES, value)[0])

    def _depth_above(self, nodes: Indices) -> int:
        return int(self.statement.graph.depth[nodes].max(initial=0)) + 1

    def redirect(self, old: Indices, new: Indices, spared: Indices = NO_INDICES) -> None:
        """All that used an old node uses its new one, but for the edges that are spared."""
        statement, targets = self.statement, np.arange(len(self.statement.graph))
        targets[old] = new
        child = targets[statement.graph.child]
        child[spared] = statement.graph.child[spared]
        self.statement = replace(
            statement,
            graph=statement.graph.with_children(child),
            objective=int(targets[statement.objective]),
            rows=targets[statement.rows],
        )

    def require(self, nodes: Indices, lower: Floats | float, upper: Floats | float) -> None:
        """Add the rows lower ≤ node ≤ upper."""
        old = self.statement
        self.statement = replace(
            old,
            rows=np.concatenate([old.rows, nodes]),
            row_lower=np.concatenate([old.row_lower, np.full(len(nodes), lower)]),
            row_upper=np.concatenate([old.row_upper, np.full(len(nodes), upper)]),
        )

    def add_sum(self, terms: Indices, weight: float) -> int:
        return int(self.add_sums(terms, weight, np.array([len(terms)]))[0])

    def copies(self, nodes: Indices) -> Indices:
        graph = self.statement.graph
        edges = graph.edges_of(nodes)
        parts = (
            graph.depth[nodes],
            graph.arity[nodes],
            graph.child[edges],
            graph.parameter[nodes],
            graph.weight[edges],
        )
        return self._grow(graph.operation[nodes], *parts)

    def new_variables(self, count: int) -> Indices:
        nodes = self._grow(VARIABLE, 0, np.zeros(count, np.intp), np.zeros(0, np.intp))
        self.make_variables(nodes, np.full(count, -np.inf))
        return nodes

    def make_variables(self, nodes: Indices, lower: Floats) -> None:
        """Cut these nodes off from their arguments."""
        old = self.statement
        self.statement = replace(
            old,
            graph=old.graph.with_leaves(nodes, VARIABLE),
            variables=np.concatenate([old.variables, nodes]),
            lower=np.concatenate([old.lower, lower]),
            upper=np.concatenate([old.upper, np.full(len(nodes), np.inf)]),
        )
