"""Recognizing a least-squares objective: Σ w·r², or a multiple of its square root."""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import all_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.terms import Terms, terms_of
from cmo_engine.graph.model import Statement


class Loss(NamedTuple):
    """The objective as constant + Σ weight·term, or as root_weight·√(that) + root_offset."""

    node: int  # of the sum
    terms: Terms
    constant: float
    root_weight: float  # 0 where there is no root
    root_offset: float
    is_sum_of_squares: bool  # whether each term is a square with a positive weight


def loss_of(statement: Statement, ignores_affine_terms: bool = False) -> Loss:
    graph, node, root_weight, offset = statement.graph, statement.objective, 0.0, 0.0
    terms, (constant,) = terms_of(graph, np.array([node]), np.ones(1))
    if len(terms.nodes) == 1 and graph.operation[terms.nodes[0]] == op.SQRT.code and terms.weights[0] > 0:
        node, root_weight, offset = graph.argument(terms.nodes).item(), terms.weights.item(), constant
        terms, (constant,) = terms_of(graph, np.array([node]), np.ones(1))
    squares = terms.where(graph.arity[terms.nodes] > 0) if ignores_affine_terms else terms
    are_squares = all_true((graph.operation[squares.nodes] == op.SQUARE.code) & (squares.weights > 0))
    return Loss(node, terms, constant, root_weight, offset, are_squares and len(squares.nodes) > 0)
