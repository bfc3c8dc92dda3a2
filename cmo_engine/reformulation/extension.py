"""Growing a statement by new nodes, variables and rows. What it had keeps its numbers and comes first."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices, ranges
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import GraphBuilder
from cmo_engine.graph.operations import LINEAR, VARIABLE, Operation
from cmo_engine.graph.tape import Tape
from cmo_engine.reformulation.rewrite import Solution


class Extension:
    def __init__(self, statement: Statement) -> None:
        self.statement = self._original = statement

    def forward(self, solution: Solution) -> Solution:
        """A new variable starts at the value of the node that it was."""
        original, (variables, multipliers, bound_multipliers) = self._original, solution
        if len(nodes := self.statement.variables[len(variables) :]):
            tape = Tape(original.graph, original.variables, nodes)
            values = tape.values(np.clip(variables, original.lower, original.upper))[tape.outputs]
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
        builder = GraphBuilder(self.statement.graph)
        nodes = builder.batch(operation, depth, arity, children, parameter, weights)
        self.statement = replace(self.statement, graph=builder.finish())
        return nodes

    def add_nodes(
        self,
        operation: Operation,
        arguments: list[Indices],
        parameter: Floats | float = 0.0,
        weights: list[Floats] | None = None,
    ) -> Indices:
        """A node for each entry of the arrays of arguments."""
        children = np.column_stack(arguments).ravel()
        depth = int(self.statement.graph.depth[children].max(initial=0)) + 1
        factors = np.column_stack(weights).ravel() if weights else 0.0
        return self._grow(operation, depth, np.full(len(arguments[0]), len(arguments)), children, parameter, factors)

    def add_sums(self, terms: Indices, weights: Floats | float, counts: Indices) -> Indices:
        depth = int(self.statement.graph.depth[terms].max(initial=0)) + 1
        return self._grow(LINEAR, depth, counts, terms, 0.0, weights)

    def add_sum(self, terms: Indices, weight: float) -> int:
        return int(self.add_sums(terms, weight, np.array([len(terms)]))[0])

    def copies(self, nodes: Indices) -> Indices:
        graph = self.statement.graph
        edges = ranges(graph.first_edge[nodes], graph.arity[nodes])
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

    def require_difference(self, left: Indices, right: Indices, at_least: float, sign: float = 1.0) -> None:
        """Add the rows at_least ≤ sign·left − right ≤ 0."""
        ones = np.ones(len(left))
        rows = self.add_nodes(LINEAR, [left, right], weights=[sign * ones, -ones])
        old = self.statement
        self.statement = replace(
            old,
            rows=np.concatenate([old.rows, rows]),
            row_lower=np.concatenate([old.row_lower, at_least * ones]),
            row_upper=np.concatenate([old.row_upper, 0 * ones]),
        )
