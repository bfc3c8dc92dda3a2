"""An inequality on a single variable is a bound inside the solver, where it guards log and sqrt at every step."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, where_true
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR


class Absorption:
    """`statement` lacks the absorbed rows; `kept` lists the others."""

    def __init__(self, original: Statement) -> None:
        self.statement, self._row_count = original, len(original.rows)
        self.kept = np.arange(self._row_count)
        # For the lower and the upper bounds: the rows that set them, their variables, and their slopes.
        self._owners: list[tuple[float, Indices, Indices, Floats]] = []
        rows, variables, slopes, offsets = _single_variable_rows(original)
        if not len(rows):
            return
        ends = (original.row_lower[rows] - offsets) / slopes, (original.row_upper[rows] - offsets) / slopes
        lows, highs = np.minimum(*ends), np.maximum(*ends)
        lower, upper = original.lower.copy(), original.upper.copy()
        np.maximum.at(lower, variables, lows)
        np.minimum.at(upper, variables, highs)
        has_room = lower < upper  # otherwise the rows stay rows, and a clash among them is found like any other
        for sign, bound, implied in ((-1.0, lower, lows), (1.0, upper, highs)):
            setters = where_true(has_room[variables] & (implied == bound[variables]) & np.isfinite(implied))
            setters = setters[np.unique(variables[setters], return_index=True)[1]]
            self._owners.append((sign, rows[setters], variables[setters], slopes[setters]))
        self.kept = np.delete(self.kept, rows[has_room[variables]])
        self.statement = replace(
            original,
            lower=np.where(has_room, lower, original.lower),
            upper=np.where(has_room, upper, original.upper),
            rows=original.rows[self.kept],
            row_lower=original.row_lower[self.kept],
            row_upper=original.row_upper[self.kept],
        )

    def restore(self, kept_multipliers: Floats, bound_multipliers: Floats) -> tuple[Floats, Floats]:
        """The multipliers of the original rows and bounds."""
        multipliers, bounds = np.zeros(self._row_count), bound_multipliers.copy()
        multipliers[self.kept] = kept_multipliers
        for sign, rows, variables, slopes in self._owners:
            share = sign * np.maximum(sign * bound_multipliers[variables], 0.0)
            multipliers[rows] += share / slopes
            bounds[variables] -= share
        return multipliers, bounds

    def absorb(self, multipliers: Floats, bound_multipliers: Floats) -> tuple[Floats, Floats]:
        """The inverse of `restore`."""
        bounds = bound_multipliers.copy()
        for sign, rows, variables, slopes in self._owners:
            bounds[variables] += sign * np.maximum(sign * multipliers[rows] * slopes, 0.0)
        return multipliers[self.kept], bounds


def _single_variable_rows(statement: Statement) -> tuple[Indices, Indices, Floats, Floats]:
    """The inequalities of the form slope·variable + offset."""
    graph = statement.graph
    rows = where_true((graph.arity[statement.rows] <= 1) & (statement.row_lower < statement.row_upper))
    if not len(rows):
        return NO_INDICES, NO_INDICES, np.zeros(0), np.zeros(0)
    nodes, slopes, offsets = statement.rows[rows], np.ones(len(rows)), np.zeros(len(rows))
    is_scaled = (graph.operation[nodes] == LINEAR.code) & (graph.arity[nodes] == 1)
    edges = graph.first_edge[nodes[is_scaled]]
    slopes[is_scaled], offsets[is_scaled] = graph.weight[edges], graph.parameter[nodes[is_scaled]]
    nodes[is_scaled] = graph.child[edges]
    variable_of = np.full(len(graph), -1)
    variable_of[statement.variables] = np.arange(len(statement.variables))
    chosen = (variable_of[nodes] >= 0) & (slopes != 0)
    return rows[chosen], variable_of[nodes[chosen]], slopes[chosen], offsets[chosen]
