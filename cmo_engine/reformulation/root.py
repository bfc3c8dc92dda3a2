"""A norm, or a root mean square, is least where its sum of squares is. That has no kink, and suits Gauss–Newton.

With the objective w·√S, the multipliers are w/(2·√S) times those for S.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.parts import evaluator
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR, SQRT, SQUARE
from cmo_engine.lazy import cached_property
from cmo_engine.reformulation.rewrite import Rewritten, Solution


def drop_root(statement: Statement, nonzero_limit: int) -> "_Squared | None":
    if not (statement.graph.has(SQRT) and (loss := loss_of(statement)).root_weight):
        return None
    is_norm = loss.is_sum_of_squares and loss.constant >= 0 and not loss.root_offset
    return _Squared(replace(statement, objective=loss.node), loss.root_weight, nonzero_limit) if is_norm else None


def drop_squares(statement: Statement) -> Rewritten | None:
    """Returns the statement with r = 0 for r² = 0, which has no slope at its solution and so no multiplier. Only for a
    problem without an objective."""
    graph = statement.graph
    if not (graph.has(SQUARE) and graph.is_a(LINEAR)[statement.objective] and not graph.arity[statement.objective]):
        return None
    (owners, nodes, _), constants = terms_of(graph, statement.rows, np.ones(len(statement.rows)))
    is_zero = (statement.row_lower == 0) & (statement.row_upper == 0) & (constants == 0)
    is_chosen = is_zero[owners] & (np.bincount(owners)[owners] == 1) & graph.is_a(SQUARE)[nodes]
    rows = statement.rows.copy()
    rows[owners[is_chosen]] = graph.argument(nodes[is_chosen])
    return Rewritten(replace(statement, rows=rows)) if is_chosen.any() else None


class _Squared(Rewritten):
    def __init__(self, statement: Statement, weight: float, nonzero_limit: int) -> None:
        self.statement, self._weight, self._nonzero_limit = statement, weight, nonzero_limit

    @cached_property
    def _outputs(self) -> Callable[[Floats], Floats]:
        return evaluator(self.statement, self._nonzero_limit)

    def _scaled(self, solution: Solution, power: int) -> Solution:
        variables, multipliers, bound_multipliers = solution
        if not (largest(multipliers) or largest(bound_multipliers)):
            return solution
        total = self._outputs(variables)[0]
        factor = (self._weight / (2 * total**0.5)) ** power if 0 < total < np.inf else 1.0
        return Solution(variables, factor * multipliers, factor * bound_multipliers)

    def forward(self, solution: Solution) -> Solution:
        return self._scaled(solution, -1)

    def backward(self, solution: Solution) -> Solution:
        return self._scaled(solution, 1)

    def objective_forward(self, value: float) -> float:
        return (value / self._weight) ** 2

    def objective_backward(self, value: float) -> float:
        return self._weight * math.sqrt(max(value, 0.0))
