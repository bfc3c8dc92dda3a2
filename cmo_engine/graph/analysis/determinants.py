"""log det A is concave where A is symmetric and positive definite, and so in the variables if A is affine in them."""

import numpy as np

from cmo_engine.arrays import Floats, Indices, all_true, concatenate, largest_by, tally
from cmo_engine.graph.analysis.terms import Terms, merged, terms_of
from cmo_engine.graph.evaluation.factors import Factoring
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph

_ROUNDING = 1e-13  # of a coefficient, which may have been added up in another order across the diagonal


def entries_of(graph: Graph, matrix: int) -> Indices:
    """Returns the arguments of a FACTORS node, as a square."""
    entries = graph.child[graph.edges_of(np.array([matrix]))]
    return entries.reshape(round(len(entries) ** 0.5), -1)


def are_concave_log_determinants(statement: Statement, nodes: Indices, degrees: Floats) -> bool:
    graph = statement.graph
    matrices = graph.argument(graph.argument(nodes, 1))
    if not all_true(graph.parameter[matrices] == Factoring.PRINCIPAL):
        return False
    squares = [entries_of(graph, matrix) for matrix in matrices.tolist()]
    entries, mirrored = (concatenate([each.ravel(order) for each in squares]) for order in ("C", "F"))
    if not all_true(degrees[entries] <= 1):
        return False
    unequal = _differences(graph, entries, mirrored)
    return not len(unequal.nodes) or _are_held_at_zero(statement, unequal)


def _differences(graph: Graph, left: Indices, right: Indices) -> Terms:
    """Returns the terms of left − right. A constant has the node after the last."""
    parts, size, count = [], len(graph) + 1, len(left)
    for nodes, sign in ((left, 1.0), (right, -1.0)):
        terms, constants = terms_of(graph, nodes, np.full(count, sign))
        parts += [terms, Terms(np.arange(count), np.full(count, size - 1), constants)]
    found, sizes = merged(parts, size), merged([each._replace(weights=np.abs(each.weights)) for each in parts], size)
    places = (sizes.roots * size + sizes.nodes).searchsorted(found.roots * size + found.nodes)
    return found.where(np.abs(found.weights) > _ROUNDING * sizes.weights[places])


def _are_held_at_zero(statement: Statement, differences: Terms) -> bool:
    """Returns whether each is a difference of two variables that a row makes equal, as X = X.T does.

    Beside integers it does not count, since their search takes tangents at points that may break the row.
    """

    def pairs(terms: Terms) -> Indices:
        """By root: a key for its two nodes, or −1 if it is not such a difference."""
        counts = tally(terms.roots, 0)
        sums, firsts = np.bincount(terms.roots, terms.weights), counts.cumsum() - counts
        keys = terms.nodes[firsts] * (len(statement.graph) + 1) + largest_by(
            terms.roots, 1.0 * terms.nodes, len(counts)
        )
        return np.where((counts == 2) & (sums == 0), keys, -1)[counts > 0].astype(np.intp)

    rows = statement.rows[(statement.row_lower == 0) & (statement.row_upper == 0)]
    terms, constants = terms_of(statement.graph, rows, np.ones(len(rows)))
    if len(statement.integers) or not len((terms := terms.where(constants[terms.roots] == 0)).nodes):
        return False
    return all_true(((wanted := pairs(differences)) >= 0) & np.isin(wanted, pairs(terms)))
