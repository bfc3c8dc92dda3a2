"""The least memory that a solve will take, told from its graph before any derivative is planned."""

from dataclasses import replace
from functools import partial

import numpy as np

from cmo_engine.arrays import where_true
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.evaluation.splitting import split
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import ABS, FLOOR, MAXIMUM, SELECT, SUM_LARGEST
from cmo_engine.reformulation.rewrite import Chain
from cmo_engine.reformulation.root import drop_root
from cmo_engine.spec.faults import refusal

# A tenth below what fits of many rows were measured to take.
_BYTES_AN_EDGE, _BYTES_A_GRADIENT_ENTRY = 120, 155
_BYTES_AN_EDGE_IN_PARTS, _BYTES_A_MATRIX_ENTRY = 70, 24
_INTERPRETER = 250 * 2**20
_BITS = 64


def check_memory(statement: Statement, megabytes: int, may_split: bool = False) -> None:
    graph, allowed = statement.graph, megabytes * 2**20
    needed = _INTERPRETER + _BYTES_AN_EDGE * len(graph.child)
    if needed + _BYTES_A_GRADIENT_ENTRY * _BITS * len(graph) <= allowed:
        return
    graph = with_matrices(graph)
    needed -= (_BYTES_AN_EDGE - _BYTES_A_MATRIX_ENTRY) * sum(matrix.values.size for matrix in graph.matrices)
    needed += _BYTES_A_GRADIENT_ENTRY * _least_gradient_entries(replace(statement, graph=graph))
    # A kink is solved with a variable of its own, which leaves too many for a split.
    if needed > allowed and may_split and not graph.has(ABS, MAXIMUM, SUM_LARGEST, FLOOR, SELECT):
        in_parts = _INTERPRETER + _BYTES_AN_EDGE_IN_PARTS * len(graph.child)
        solved = Chain(replace(statement, graph=graph), [partial(drop_root, nonzero_limit=0)]).statement
        needed = in_parts if in_parts > allowed or split(solved) else needed
    if needed > allowed:
        raise refusal(
            "/problem",
            f"Solving this takes at least {needed >> 20:,} MB of memory, past the limit of {megabytes:,} MB. "
            "Use fewer terms.",
        )


def _least_gradient_entries(statement: Statement) -> int:
    """Over all nodes, the variables that each depends on. They are told apart by a bit, which many may share."""
    graph, free = statement.graph, statement.variables[statement.lower < statement.upper]
    bits = np.zeros(len(graph), np.uint64)
    bits[free] = np.uint64(1) << (np.arange(len(free)) % _BITS).astype(np.uint64)
    inner = where_true(graph.arity > 0)
    inner = inner[graph.depth[inner].argsort(kind="stable")]
    for nodes in np.split(inner, where_true(np.diff(graph.depth[inner])) + 1) if len(inner) else ():
        counts = graph.arity[nodes]
        bits[nodes] = np.bitwise_or.reduceat(bits[graph.child[graph.edges_of(nodes)]], counts.cumsum() - counts)
    return int(np.bitwise_count(bits).sum())
