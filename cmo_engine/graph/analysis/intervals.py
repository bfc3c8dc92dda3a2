"""Interval arithmetic: for each node, ends that hold its value wherever it is defined and the variables are in bounds.

Rounding is not directed, so a proof must leave a margin.
"""

from functools import reduce
from itertools import pairwise

import numpy as np

from cmo_engine.arrays import Floats, Indices, concatenate, sums_of_largest, where, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.sweeps import times_or_zero
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.graph.operations import OPERATIONS, Operation


def intervals(statement: Statement) -> Floats:
    """Returns the lowest value of each node, and below them the highest."""
    return intervals_within(statement, statement.lower, statement.upper)


def intervals_within(statement: Statement, lower: Floats, upper: Floats) -> Floats:
    graph = statement.graph
    ends = np.array([graph.parameter, graph.parameter])
    ends[:, statement.variables] = lower, upper
    for matrix in graph.matrices:
        low, high = ends[:, matrix.columns]
        rising, falling = np.maximum(matrix.values, 0.0), np.minimum(matrix.values, 0.0)
        ends[0, matrix.nodes] += _weighted(rising, low, -np.inf) + _weighted(falling, high, -np.inf)
        ends[1, matrix.nodes] += _weighted(rising, high, np.inf) + _weighted(falling, low, np.inf)
    inner = where_true(graph.arity > 0)
    keys = graph.depth[inner] * len(OPERATIONS) + graph.operation[inner]
    order = keys.argsort(kind="stable")
    inner, keys = inner[order], keys[order]
    for first, end in pairwise([0, *(where_true(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)] if len(keys) else []):
        nodes = inner[first:end]
        lowest, highest = _image(OPERATIONS[graph.operation[nodes[0]]], graph, nodes, ends)
        # ∞ − ∞ says nothing.
        ends[0][nodes], ends[1][nodes] = np.fmax(lowest, -np.inf), np.fmin(highest, np.inf)
    return ends


def _weighted(weights: Floats, ends: Floats, unbounded: float) -> Floats:
    is_finite = np.isfinite(ends)
    return where(weights @ ~is_finite != 0, unbounded, weights @ where(is_finite, ends, 0.0))


def _image(operation: Operation, graph: Graph, nodes: Indices, ends: Floats) -> Floats:
    edges, counts = graph.edges_of(nodes), graph.arity[nodes]
    arguments, firsts = ends.take(graph.child[edges], axis=1), counts.cumsum() - counts
    if operation is op.LINEAR:
        terms = _hull(times_or_zero(arguments, graph.weight[edges]))
        return np.add.reduceat(terms, firsts, axis=1) + graph.parameter[nodes]
    if operation in (op.MAXIMUM, op.PEAK):
        return np.maximum.reduceat(arguments, firsts, axis=1)
    if operation is op.SUM_LARGEST:
        return np.array([sums_of_largest(each, counts, graph.parameter[nodes]) for each in arguments])
    if operation is op.PRODUCT:
        return _hull(times_or_zero(arguments[:, None, ::2], arguments[None, :, 1::2]).reshape(4, -1))
    if operation is op.SELECT:
        return _hull(concatenate([arguments[:, 1::3], arguments[:, 2::3]]))
    if operation in (op.POWER, op.RECIPROCAL):
        return _power(arguments, graph.parameter[nodes] if operation is op.POWER else np.full(len(nodes), -1.0))
    if operation is op.VARIABLE_POWER:
        return np.array([where(arguments[0, ::2] >= 0, 0.0, -np.inf), np.full(len(nodes), np.inf)])
    if operation.trend is None:
        return np.tile(np.array(operation.span)[:, None], len(nodes))
    arguments = _sizes(arguments) if operation.trend == "even" else np.clip(arguments, *operation.domain)
    return _hull(operation.value(arguments))


def _hull(values: Floats) -> Floats:
    return np.array([reduce(np.minimum, values), reduce(np.maximum, values)])


def _sizes(ends: Floats) -> Floats:
    """Returns the interval of |x|."""
    return np.array([np.maximum(np.maximum(ends[0], -ends[1]), 0.0), np.maximum(-ends[0], ends[1])])


def _power(ends: Floats, exponents: Floats) -> Floats:
    ends = where(exponents % 2 == 0, _sizes(ends), where(exponents % 1 == 0, ends, np.maximum(ends, 0.0))) + 0.0
    has_a_pole = (exponents < 0) & (ends[0] < 0) & (ends[1] >= 0)
    return where(has_a_pole, [[-np.inf], [np.inf]], _hull(ends**exponents))
