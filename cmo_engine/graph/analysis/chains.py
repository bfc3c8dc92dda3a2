"""Chains of differences, as in x[k + 1] − x[k] = h·v[k]. There x has the size of all the h·v together, not of one."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cmo_engine.arrays import NO_INDICES, Floats, Indices, Mask, add_up, largest_by, tally, where_true
from cmo_engine.graph.evaluation.tape import Tape

_SHORTEST = 10  # links; fewer move no size by a decade
_NONE = NO_INDICES, np.zeros(0)


def differences(tape: Tape, equalities: Indices, is_eligible: Mask) -> tuple[Indices, Floats]:
    """Returns the edges that are the ends of a link of eligible inputs among these nodes, and how many links add up in
    each."""
    if len(equalities) < _SHORTEST or np.count_nonzero(is_eligible) < _SHORTEST:
        return _NONE
    is_equality = np.zeros(tape.size, bool)
    is_equality[equalities] = True
    edges = where_true((is_equality & tape.is_sum)[tape.parent] & (tape.child < tape.input_count))
    # A link is a row whose two weightiest variables all but cancel.
    rows, weights = tape.parent[edges], tape.weight[edges]
    shares = weights / largest_by(rows, weights, tape.size)[rows]
    is_end = np.abs(shares) >= 1 - 1 / _SHORTEST
    rows, edges = rows[is_end], edges[is_end]
    leaks = np.abs(add_up(rows, shares[is_end], tape.size))
    edges = edges[((tally(rows, tape.size) == 2) & (leaks < 1))[rows]].reshape(-1, 2)
    ends = tape.child[edges]
    is_in_line = (is_eligible & (tally(ends.ravel(), tape.input_count) <= 2))[ends].all(axis=1)  # a hub makes no chain
    edges, ends = edges[is_in_line], ends[is_in_line]
    if len(ends) < _SHORTEST:
        return _NONE
    links = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (tape.input_count,) * 2)
    chains = connected_components(links, directed=False)[1][ends[:, 0]]
    # Where each link loses a share, only the latest count.
    return edges.ravel(), np.minimum(np.bincount(chains)[chains], 1 / leaks[tape.parent[edges[:, 0]]]).repeat(2)
