"""A variable that only names a part of the objective gives way to that part.

"Minimize w·t with a·t + g(x) = b" is "minimize w·(b − g(x))/a", and so is the inequality that holds t back. The row's
multiplier is −w/a. The other rewrites and the steps then see the sum of squares, the kink or the plateau in g.
"""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import INFINITY, Floats, Indices, Mask, any_true, tally, where, where_true
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.lazy import cached_property
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.rewrite import Chain, FewerRows, Solution


def drop_names(statement: Statement) -> Chain | None:
    """Returns the statement with each variable of the objective replaced by the row that defines it. Only for an
    objective that is a sum of variables."""
    graph = statement.graph
    if not len(statement.rows) or graph.is_linear or not (first := _one_level(statement)):
        return None
    if any_true(graph.arity[terms_of(graph, statement.outputs[:1], np.ones(1))[0].nodes] > 0):
        return None
    return Chain(statement, [lambda _: first, *[_one_level] * (opt.MOST_ROUNDS - 1)])


class _Substitution(FewerRows):
    """Each variable is held at 0 and out of use, and its row is gone."""

    def __init__(self, original: Statement, places: Indices, rows: Indices, weights: Floats, slopes: Floats) -> None:
        self._places, self._rows, self._slopes, self._multipliers = places, rows, slopes, -weights / slopes
        self._ends = where(self._multipliers < 0, original.row_lower[rows], original.row_upper[rows])
        extension = Extension(original)
        extension.redirect(original.variables[places], np.full(len(places), extension.add_constant(0.0)))
        self._bodies = extension.statement.rows[rows]
        [objective] = extension.add_sums(
            np.append(extension.statement.objective, self._bodies),
            np.append(1.0, self._multipliers),
            np.array([len(rows) + 1]),
            -self._multipliers @ self._ends,
        )
        lower, upper = original.lower.copy(), original.upper.copy()
        lower[places] = upper[places] = 0.0
        substituted = replace(extension.statement, objective=int(objective), lower=lower, upper=upper)
        super().__init__(substituted, np.delete(np.arange(len(original.rows)), rows))

    def spans(self) -> Floats:
        """Returns the least and the largest values that the variables can come to."""
        return np.sort((self._ends - intervals(self.statement)[:, self._bodies]) / self._slopes, axis=0)

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.statement.graph, self.statement.variables, self._bodies)

    def backward(self, solution: Solution) -> Solution:
        variables, multipliers = solution.variables.copy(), super().backward(solution).multipliers
        variables[self._places] = (self._ends - self._tape.values(variables)[self._tape.outputs]) / self._slopes
        multipliers[self._rows] = self._multipliers
        return Solution(variables, multipliers, solution.bound_multipliers)


def _one_level(statement: Statement) -> _Substitution | None:
    if not (found := _names(statement)):
        return None
    substitution, places = _Substitution(statement, *found), found[0]
    lower, upper = statement.lower[places], statement.upper[places]
    if not any_true(np.isfinite(lower) | np.isfinite(upper)):
        return substitution
    # A bound such as "the cost is not negative" is no obstacle where it holds anyway.
    least, largest = substitution.spans()
    is_free: Mask = (least >= lower) & (largest <= upper)
    return _Substitution(statement, *(each[is_free] for each in found)) if any_true(is_free) else None  # type: ignore[arg-type]


def _names(statement: Statement) -> tuple[Indices, Indices, Floats, Floats] | None:
    """Returns the variables that are a term of the objective and of one row, and nothing else: their places, their
    rows, and their factors in both."""
    graph, variables = statement.graph, statement.variables
    is_name = np.zeros(len(graph), bool)
    is_name[variables] = statement.upper - statement.lower == INFINITY
    is_name[variables[statement.integers]] = is_name[graph.child[graph.operation[graph.parent] != LINEAR.code]] = False
    if not any_true(is_name):
        return None
    uses = tally(graph.child[graph.needed_for(statement.outputs)[graph.parent]], len(graph))
    uses[statement.objective] += 1
    if not any_true(is_name := is_name & (uses == 2)):
        return None
    terms, _ = terms_of(graph, statement.outputs, np.ones(len(statement.rows) + 1))
    named = terms.where(is_name[terms.nodes])
    weights = np.zeros(len(graph))
    weights[named.nodes[named.roots == 0]] = named.weights[named.roots == 0]
    owners, nodes, slopes = named.where((named.roots > 0) & (weights[named.nodes] != 0))
    if not len(nodes):
        return None
    rows, weights = owners - 1, weights[nodes]
    ends = where(weights * slopes > 0, statement.row_lower[rows], statement.row_upper[rows])
    is_alone = (np.bincount(rows)[rows] == 1) & (np.bincount(nodes)[nodes] == 1)
    is_inside = graph.needed_for(terms.nodes[graph.arity[terms.nodes] > 0])[nodes]  # by way of a sum that is shared
    chosen = where_true(np.isfinite(ends) & is_alone & ~is_inside & (np.bincount(terms.roots)[owners] > 1))
    place_of = np.zeros(len(graph), np.intp)
    place_of[variables] = np.arange(len(variables))
    return (place_of[nodes[chosen]], rows[chosen], weights[chosen], slopes[chosen]) if len(chosen) else None
