"""The residuals of a least-squares fit: the objective is Σ w·r², or the root of that, where w may hold variables."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Indices, Mask, all_true, any_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.reformulation.extension import Extension
from cmo_engine.spec.faults import refusal


def _has_a_square_factor(graph: Graph) -> Mask:
    is_multiple = graph.is_a(op.LINEAR) & (graph.arity == 1) & (graph.parameter == 0)
    is_multiple[graph.parent[graph.weight < 0]] = False
    return graph.spread_upward(graph.is_a(op.SQUARE), through=graph.is_a(op.PRODUCT) | is_multiple)


def count_of_squares(statement: Statement, counts_zeros: bool = True) -> int:
    """Returns how many terms the sum has; equal ones all count. Refuses an objective that has other terms.

    A zero is the square of the constant node 0.
    """
    graph, loss = statement.graph, loss_of(statement)
    _, nodes, weights = loss.terms
    if not (loss.is_sum_of_squares or (len(nodes) and all_true(_has_a_square_factor(graph)[nodes] & (weights > 0)))):
        raise refusal(
            "/statistics",
            "This needs an objective that is a sum of squares with positive weights, such as sum(w*(model - y)**2). "
            "For a log-likelihood, ask for 'likelihood'.",
        )
    _, nodes, counts = terms_of(replace(graph, weight=np.sign(graph.weight) ** 2), np.array([loss.node]), np.ones(1))[0]
    if not counts_zeros:
        is_zero = graph.is_a(op.LINEAR) & (graph.arity == 0) & (graph.parameter == 0)
        counts = counts[~graph.spread_upward(is_zero, through=graph.is_a(op.SQUARE, op.PRODUCT))[nodes]]
    return round(float(counts.sum()))


def with_weights_inside(statement: Statement) -> Statement:
    """Returns the statement with each term w(x)·r² as the square of √w(x)·r."""
    graph, extension, nodes = statement.graph, Extension(statement), loss_of(statement).terms.nodes
    if not len(weighted := nodes[~graph.is_a(op.SQUARE)[nodes]]):
        return statement
    roots = _roots(extension, graph, _has_a_square_factor(graph), weighted)
    extension.redirect(weighted, extension.add_nodes(op.SQUARE, [roots]))
    return extension.statement


def _roots(extension: Extension, graph: Graph, has_square: Mask, nodes: Indices) -> Indices:
    """Returns nodes whose squares these are. That of r² is r, which has a slope at 0."""
    roots, codes = nodes.copy(), np.where(has_square[nodes], graph.operation[nodes], -1)
    roots[codes < 0] = extension.add_nodes(op.SQRT, [nodes[codes < 0]])
    roots[codes == op.SQUARE.code] = graph.argument(nodes[codes == op.SQUARE.code])
    if any_true(is_product := codes == op.PRODUCT.code):
        factors = [_roots(extension, graph, has_square, graph.argument(nodes[is_product], place)) for place in (0, 1)]
        roots[is_product] = extension.add_nodes(op.PRODUCT, factors)
    if any_true(is_multiple := codes == op.LINEAR.code):
        inner = _roots(extension, graph, has_square, graph.argument(nodes[is_multiple]))
        roots[is_multiple] = extension.add_multiples(inner, np.sqrt(graph.weight[graph.first_edge[nodes[is_multiple]]]))
    return roots
