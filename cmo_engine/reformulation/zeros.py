"""A reading of 0 makes a term constant, as sqrt(k*t) is at t = 0. Its slope is 0, where the chain rule gives ∞·0.

So the argument of a function that has an infinite slope somewhere becomes a number, if zeros in the data make it one.
"""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Mask, any_true, tally, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.values import node_values
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.reformulation.rewrite import Rewritten

_SINGULAR = (op.POWER, op.RECIPROCAL, op.XLOGY, *(each for each in op.OPERATIONS if each.domain != op.ANYWHERE))


def fold_zero_data(statement: Statement) -> Rewritten | None:
    graph = statement.graph
    if not (graph.has(*_SINGULAR) and any_true(is_idle := (graph.weight == 0) & graph.is_a(op.LINEAR)[graph.parent])):
        return None
    is_argument = (tally(graph.child[graph.is_a(*_SINGULAR)[graph.parent]], len(graph)) > 0) & (graph.arity > 0)
    # First as if every constant were 0, which tells the few nodes that are worth evaluating.
    if not len(nodes := where_true(is_argument & _is_constant(graph, is_idle, np.ones(len(graph), bool)))):
        return None
    values = node_values(statement, np.ones(len(statement.variables)), nodes)
    nodes = nodes[(_is_constant(graph, is_idle, values == 0) & np.isfinite(values))[nodes]]
    return (
        Rewritten(replace(statement, graph=graph.with_leaves(nodes, op.LINEAR, values[nodes]))) if len(nodes) else None
    )


def _is_constant(graph: Graph, is_idle: Mask, is_zero: Mask) -> Mask:
    """Returns the nodes that no variable reaches, but by idle edges or through a product with a constant 0."""
    varies, is_product = graph.is_a(op.VARIABLE), graph.is_a(op.PRODUCT)
    for edges in graph.edges_by_depth():
        parents, children = graph.parent[edges], graph.child[edges]
        varies[parents[varies[children] & ~is_idle[edges]]] = True
        varies[parents[is_product[parents] & is_zero[children] & ~varies[children]]] = False
    return ~varies
