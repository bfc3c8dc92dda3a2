"""A long running total has a triangular Jacobian. With each total as a variable, s[k] = s[k − 1] + u[k] has a band."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Indices, Mask, concatenate, ranges, where_true
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.model import RunningTotals, Statement
from cmo_engine.graph.operations import LINEAR, VARIABLE
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.kinks import monotonicity


def lift_running_totals(statement: Statement) -> Extension | None:
    if not statement.running_totals:
        return None
    graph = statement.graph
    leaves = len(statement.variables) + sum(len(each.nodes) for each in with_matrices(graph).matrices)
    is_needed, links = graph.needed_for(statement.outputs), []
    for each in statement.running_totals:
        if len((found := _links(each, is_needed, leaves))[0]):
            links.append(found)
    if not links:
        return None
    totals, earlier, counts, terms = map(concatenate, zip(*links, strict=True))
    extension = Extension(statement)
    steps = extension.add_combinations(earlier, 1.0, extension.add_sums(terms, 1.0, counts))
    # Two running totals of the same terms may share nodes.
    totals, firsts = np.unique(totals, return_index=True)
    lower, upper = _ends(statement, totals)
    extension.make_variables(totals, np.full(len(totals), -np.inf))
    extension.require(extension.add_combinations(totals, -1.0, steps[firsts]), lower, upper)
    extension.statement = replace(extension.statement, running_totals=())
    return extension


def _links(running: RunningTotals, is_needed: Mask, leaves: int) -> tuple[Indices, Indices, Indices, Indices]:
    """Returns the totals that are in use, the one before each, and the count and the nodes of the terms between."""
    is_used, length = is_needed[running.totals], running.totals.shape[1]
    is_used[:, 0] = True  # that total is its term
    is_used[is_used @ np.minimum(np.arange(length), leaves) <= opt.WIDE_TOTALS * length] = False
    places = where_true(is_used.ravel())
    later = where_true(places % length > 0)
    totals, earlier, counts = running.totals.ravel(), places[later - 1], places[later] - places[later - 1]
    return totals[places[later]], totals[earlier], counts, running.terms.ravel()[ranges(earlier + 1, counts)]


def _ends(statement: Statement, totals: Indices) -> tuple[np.ndarray, np.ndarray]:
    """Returns those of total − (the one before + its terms). Where curved totals can only gain from being smaller, or
    larger, that is an inequality, and so a convex problem stays one."""
    graph, ends = statement.graph, np.zeros((2, len(totals)))
    is_curved = graph.spread_upward(~graph.is_a(LINEAR, VARIABLE))[totals]
    if is_curved.any():
        less, more = (each[totals[is_curved]].any() for each in monotonicity(statement))
        ends[:, is_curved] = [[0.0 if less or not more else -np.inf], [0.0 if more or not less else np.inf]]
    return ends[0], ends[1]
