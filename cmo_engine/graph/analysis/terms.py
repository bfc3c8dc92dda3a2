"""Taking nodes apart: a sum of sums into its terms, and a product of powers into its factors."""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, add_up, any_true, concatenate, distinct, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.nodes import Graph


class Terms(NamedTuple):
    """Each term has the place of the root that it belongs to, its node, and its weight or its exponent."""

    roots: Indices
    nodes: Indices
    weights: Floats

    def where(self, kept: Mask | Indices) -> "Terms":
        return Terms(self.roots[kept], self.nodes[kept], self.weights[kept])


def merged(parts: list[Terms], size: int) -> Terms:
    """Like terms are added up, and those that cancel are dropped. `size` is that of the graph."""
    roots, nodes, weights = map(concatenate, zip(*parts, strict=True))
    keys, places = distinct(roots * size + nodes)
    totals = add_up(places, weights, len(keys))
    return Terms(keys // size, keys % size, totals).where(totals != 0)


def terms_of(graph: Graph, roots: Indices, weights: Floats, is_opened: Mask | None = None) -> tuple[Terms, Floats]:
    """Returns the terms of weight·root, and by root its constant. Only the sums in `is_opened` are taken apart."""
    parts, constants = _opened(graph, roots, weights, graph.is_a(op.LINEAR) if is_opened is None else is_opened)
    return merged(parts, len(graph)), constants


def terms_as_written(graph: Graph, roots: Indices) -> tuple[Terms, Floats]:
    """As `terms_of`, but like terms and constant nodes are not added up, so that none is lost beside a huge one."""
    parts, constants = _opened(graph, roots, np.ones(len(roots)), graph.is_a(op.LINEAR) & (graph.arity > 0))
    terms = Terms(*map(concatenate, zip(*parts, strict=True)))
    return terms.where(terms.weights != 0), constants


def _opened(graph: Graph, roots: Indices, weights: Floats, is_opened: Mask) -> tuple[list[Terms], Floats]:
    pending, found, constants = Terms(np.arange(len(roots)), roots, weights), [], np.zeros(len(roots))
    while any_true(is_sum := is_opened[pending.nodes]):
        found.append(pending.where(~is_sum))
        owners, sums, factors = pending.where(is_sum)
        constants += add_up(owners, factors * graph.parameter[sums], len(roots))
        edges, counts = graph.edges_of(sums), graph.arity[sums]
        pending = Terms(owners.repeat(counts), graph.child[edges], factors.repeat(counts) * graph.weight[edges])
        pending = merged([pending], len(graph)) if len(found) > 2 else pending  # or shared sums would multiply
    return [*found, pending], constants


def factors_of(graph: Graph, roots: Indices) -> Terms:
    """Up to positive constants. The base of a power is not taken apart."""
    pending, found, exponents = Terms(np.arange(len(roots)), roots, np.ones(len(roots))), [], graph.exponents
    is_opened = graph.operation == op.PRODUCT.code
    multiples = where_true((graph.operation == op.LINEAR.code) & (graph.arity == 1) & (graph.parameter == 0))
    is_opened[multiples] = graph.weight[graph.first_edge[multiples]] > 0
    while any_true(is_product := is_opened[pending.nodes]):
        found.append(pending.where(~is_product))
        owners, products, powers = pending.where(is_product)
        counts, children = graph.arity[products], graph.child[graph.edges_of(products)]
        pending = merged([Terms(owners.repeat(counts), children, powers.repeat(counts))], len(graph))
    owners, nodes, powers = merged([*found, pending], len(graph))
    is_power = exponents[nodes] != 0
    powers[is_power] *= exponents[nodes[is_power]]
    nodes[is_power] = graph.argument(nodes[is_power])
    return Terms(owners, nodes, powers)
