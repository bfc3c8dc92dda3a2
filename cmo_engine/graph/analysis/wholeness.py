"""Which nodes can only take whole values, and what that makes of a strict inequality."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Indices, Mask, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph


def is_whole(statement: Statement) -> Mask:
    return whole_nodes(statement.graph, statement.variables[statement.integers])


def whole_nodes(graph: Graph, integers: Indices) -> Mask:
    """Returns, for each node, whether it is an integer, a floor or a condition, or whole arithmetic on those."""
    exponents = graph.exponents
    is_always = graph.is_a(op.FLOOR, op.IS_POSITIVE)
    is_always[integers] = True
    roots = where_true(graph.is_a(op.SQRT))  # that of a constant stands for a piece that is undefined
    is_always[roots] = (graph.arity == 0)[graph.argument(roots)] & (graph.parameter[graph.argument(roots)] < 0)
    keeps_whole = graph.is_a(op.PRODUCT, op.ABS, op.MAXIMUM, op.SELECT) | ((exponents > 0) & (exponents % 1 == 0))
    keeps_whole |= graph.is_a(op.LINEAR) & (graph.parameter % 1 == 0)
    keeps_whole[graph.parent[graph.weight % 1 != 0]] = False
    return ~graph.spread_upward(~(is_always | keeps_whole), through=~is_always)


def with_strict_ends(statement: Statement, strict: Indices) -> tuple[Statement, bool]:
    """Returns the statement with n < 12 as n ≤ 11, and whether all strict ends were of rows that are whole.

    `strict` has, for each row, 1 if its lower end is strict, plus 2 if its upper end is.
    """
    graph, rows = statement.graph, where_true(strict > 0)
    terms, constants = terms_of(graph, statement.rows[rows], np.ones(len(rows)))
    is_exact = np.ones(len(rows), bool)
    is_exact[terms.roots[~is_whole(statement)[terms.nodes] | (terms.weights % 1 != 0)]] = False
    lower, upper = statement.row_lower.copy(), statement.row_upper.copy()
    for ends, bit, sign in ((lower, 1, -1.0), (upper, 2, 1.0)):
        limits = sign * (ends[rows] - constants)
        is_reached = is_exact & (strict[rows] & bit > 0) & (limits % 1 == 0)  # n < 2.5 is n ≤ 2.5 already
        ends[rows[is_reached]] -= sign
    return replace(statement, row_lower=lower, row_upper=upper), bool(is_exact.all())
