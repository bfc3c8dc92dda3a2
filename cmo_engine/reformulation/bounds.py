"""An inequality on a single variable is a bound inside the solver, where it guards log and sqrt at every step."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, where_true
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.reformulation.rewrite import FewerRows, Solution


def absorb_bounds(statement: Statement, may_fix: bool = False) -> "Absorption | None":
    """Returns the statement with such rows as bounds; with `may_fix`, also those that leave a single value."""
    graph = statement.graph
    rows = where_true((graph.arity[statement.rows] <= 1) & ((statement.row_lower < statement.row_upper) | may_fix))
    if not len(rows):
        return None
    chosen, variables, slopes, offsets = single_variables(statement, statement.rows[rows])
    found = rows[chosen], variables, slopes, offsets
    if len(statement.integers):  # once one is fixed, its row has no multiplier
        is_real = ~np.isin(variables, statement.integers)
        found = found[0][is_real], variables[is_real], slopes[is_real], offsets[is_real]
    return Absorption(statement, *found, may_fix) if len(found[0]) else None


class Absorption(FewerRows):
    """`statement` lacks the rows slope·variable + offset that became bounds."""

    def __init__(
        self, original: Statement, rows: Indices, variables: Indices, slopes: Floats, offsets: Floats, may_fix: bool
    ) -> None:
        # For the lower and the upper bounds: the rows that set them, their variables, and their slopes.
        self._owners: list[tuple[float, Indices, Indices, Floats]] = []
        ends = (original.row_lower[rows] - offsets) / slopes, (original.row_upper[rows] - offsets) / slopes
        lows, highs = np.sort(ends, axis=0) + 0.0
        lower, upper = original.lower.copy(), original.upper.copy()
        np.maximum.at(lower, variables, lows)
        np.minimum.at(upper, variables, highs)
        # Without room the rows stay rows, and a clash among them is found like any other.
        has_room = lower <= upper if may_fix else lower < upper
        for sign, bound, implied in ((-1.0, lower, lows), (1.0, upper, highs)):
            setters = where_true(has_room[variables] & (implied == bound[variables]) & np.isfinite(implied))
            setters = setters[np.unique(variables[setters], return_index=True)[1]]
            self._owners.append((sign, rows[setters], variables[setters], slopes[setters]))
        lower, upper = np.where(has_room, lower, original.lower), np.where(has_room, upper, original.upper)
        kept = np.delete(np.arange(len(original.rows)), rows[has_room[variables]])
        super().__init__(replace(original, lower=lower, upper=upper), kept)

    def forward(self, solution: Solution) -> Solution:
        bounds = solution.bound_multipliers.copy()
        for sign, rows, variables, slopes in self._owners:
            bounds[variables] += sign * np.maximum(sign * solution.multipliers[rows] * slopes, 0.0)
        return super().forward(solution)._replace(bound_multipliers=bounds)

    def backward(self, solution: Solution) -> Solution:
        multipliers, bounds = super().backward(solution).multipliers, solution.bound_multipliers.copy()
        for sign, rows, variables, slopes in self._owners:
            share = sign * np.maximum(sign * solution.bound_multipliers[variables], 0.0)
            multipliers[rows] += share / slopes
            bounds[variables] -= share
        return Solution(solution.variables, multipliers, bounds)


def single_variables(statement: Statement, nodes: Indices) -> tuple[Mask, Indices, Floats, Floats]:
    """Returns which nodes are slope·variable + offset; and for those, these three."""
    graph, nodes, slopes, offsets = statement.graph, nodes.copy(), np.ones(len(nodes)), np.zeros(len(nodes))
    is_scaled = (graph.operation[nodes] == LINEAR.code) & (graph.arity[nodes] == 1)
    edges = graph.first_edge[nodes[is_scaled]]
    slopes[is_scaled], offsets[is_scaled] = graph.weight[edges], graph.parameter[nodes[is_scaled]]
    nodes[is_scaled] = graph.child[edges]
    variable_of = np.full(len(graph), -1)
    variable_of[statement.variables] = np.arange(len(statement.variables))
    chosen = (variable_of[nodes] >= 0) & (slopes != 0)
    return chosen, variable_of[nodes[chosen]], slopes[chosen], offsets[chosen]
