"""Data with a large offset, as in a + b·t with t in seconds since 1970, is centred.

Its columns are so nearly parallel that the Hessian, which squares that, keeps no digit of the slope. With the columns
W = Q·R and the variables y = R·x, the sums W·x are Q·y, and Q has orthogonal columns: a + b·t becomes a′ + b·(t − t̄).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, add_up, any_true, distinct, irregular, running_total, where_true
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.rewrite import Rewritten, Solution


def centre_data(statement: Statement) -> "Centring | None":
    centring, is_taken = None, np.zeros(len(statement.variables), bool)
    for variables, edges in _tables(statement):
        if not is_taken[variables].any() and (triangle := _triangle(statement.graph.weight[edges])) is not None:
            is_taken[variables], centring = True, centring or Centring(statement)
            centring.add(variables, edges, triangle)
    return centring


def _tables(statement: Statement) -> list[tuple[Indices, Indices]]:
    """Returns the sets of variables that stand together in more sums than they are many; and their edges, a row for
    each sum."""
    graph, count = statement.graph, len(statement.variables)
    sums = where_true((graph.operation == LINEAR.code) & (graph.arity > 1))
    if len(sums) < 3 or len(sums := sums[graph.arity[sums] <= opt.MOST_CENTRED]) < 3:
        return []
    labels, is_free = np.zeros(len(graph)), statement.lower < statement.upper
    labels[statement.variables] = np.rint(irregular(count) * 2.0**40) * is_free  # whole, so that any order adds alike
    totals = add_up(graph.parent, labels[graph.child], len(graph))[sums].astype(np.intp)
    (ordered := totals[totals.nonzero()]).sort()
    if not any_true(ordered[2:] == ordered[:-2]):
        return []
    edges, firsts = graph.edges_of(sums), running_total(graph.arity[sums]) - graph.arity[sums]
    children = graph.child[edges]
    variable_of = np.full(len(graph), -1)
    variable_of[statement.variables[is_free]] = where_true(is_free)
    widths, group = np.add.reduceat(variable_of[children] >= 0, firsts, dtype=np.intp), distinct(totals)[1]
    # Where the weights are all of one size, as in differences, the columns are far apart or not apart at all.
    weights = np.abs(graph.weight[edges])
    has_data = np.maximum.reduceat(weights, firsts) > np.minimum.reduceat(weights, firsts)
    is_tall = (np.bincount(group)[group] > widths) & (widths > 1) & (np.bincount(group, has_data)[group] > 0)
    tables = []
    for each in np.unique(group[is_tall]) if any_true(is_tall) else ():
        table = graph.edges_of(members := sums[group == each])
        table = table[variable_of[graph.child[table]] >= 0].reshape(len(members), -1)
        variables = variable_of[graph.child[table]]
        # The last variable stays itself. So those with bounds come late, and integers last of all.
        is_bounded = np.isfinite([statement.lower[variables], statement.upper[variables]]).any(axis=0)
        lateness = is_bounded + 2 * np.isin(variables, statement.integers)
        table = np.take_along_axis(table, (variables + count * lateness).argsort(axis=1), axis=1)
        if len(set(columns := variable_of[graph.child[table[0]]])) == len(columns) and lateness.min() < 2:
            tables.append((columns, table))
    return sorted(tables, key=lambda table: -table[1].size)


def _triangle(columns: Floats) -> Floats | None:
    """Returns R with ones on its diagonal; None if the columns are far enough apart as they are, or not apart at
    all."""
    # Each sum may be in units of its own.
    is_given = columns != 0
    logs = np.log(np.where(is_given, abs(columns), 1.0))
    logs = (logs - logs.sum(axis=0) / np.maximum(is_given.sum(axis=0), 1)) * is_given
    rows = np.exp(-logs.sum(axis=1) / np.maximum(is_given.sum(axis=1), 1))
    columns = columns * rows[:, None]
    triangle = qr(columns, mode="r")[0][: columns.shape[1]]
    sines = abs(triangle.diagonal()) / np.linalg.norm(columns, axis=0)
    return triangle / triangle.diagonal()[:, None] if opt.PARALLEL < sines.min() < opt.NEARLY_PARALLEL else None


class Centring(Rewritten):
    """The bounds of a variable that is now a sum of others are a row."""

    def __init__(self, original: Statement) -> None:
        self.statement, self._row_count = original, len(original.rows)
        self._blocks: list[tuple[Indices, Floats, Floats]] = []
        self._unbound = np.zeros(0, np.intp)

    def add(self, variables: Indices, edges: Indices, triangle: Floats) -> None:
        old, identity = self.statement, np.eye(len(triangle))
        count = np.count_nonzero(~np.isin(variables[:-1], old.integers))
        triangle[count:] = identity[count:]
        inverse = solve_triangular(triangle, identity)
        self._blocks.append((variables, triangle, inverse))
        moved, nodes = variables[:count], old.variables[variables]
        weight, lower, upper = old.graph.weight.copy(), old.lower.copy(), old.upper.copy()
        weight[edges], lower[moved], upper[moved] = weight[edges] @ inverse, -np.inf, np.inf
        extension = Extension(replace(old, graph=replace(old.graph, weight=weight), lower=lower, upper=upper))
        rows, columns = np.triu_indices(len(moved), m=len(nodes))
        sums = extension.add_sums(nodes[columns], inverse[rows, columns], np.bincount(rows))
        extension.redirect(nodes[:count], sums, np.append(edges, extension.statement.graph.edges_of(sums)))
        is_bounded = np.isfinite([old.lower[moved], old.upper[moved]]).any(axis=0)
        extension.require(sums[is_bounded], old.lower[moved[is_bounded]], old.upper[moved[is_bounded]])
        self.statement, self._unbound = extension.statement, np.append(self._unbound, moved[is_bounded])

    def forward(self, solution: Solution) -> Solution:
        x, bounds = solution.variables.copy(), solution.bound_multipliers.copy()
        for variables, triangle, _ in self._blocks:
            x[variables] = triangle @ x[variables]
        bounds[self._unbound] = 0.0
        return Solution(x, np.append(solution.multipliers, solution.bound_multipliers[self._unbound]), bounds)

    def backward(self, solution: Solution) -> Solution:
        x, bounds = solution.variables.copy(), solution.bound_multipliers.copy()
        for variables, _, inverse in self._blocks:
            x[variables] = inverse @ x[variables]
        bounds[self._unbound] = solution.multipliers[self._row_count :]
        return Solution(x, solution.multipliers[: self._row_count], bounds)
