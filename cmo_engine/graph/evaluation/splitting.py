"""Cutting an objective of very many terms in few variables, as that of a fit, into parts that look alike."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, concatenate, where_true
from cmo_engine.graph.analysis.terms import Terms, terms_of
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.graph.operations import LINEAR

_PART = 20_000  # nodes: the calls for a part cost little beside its arithmetic, and its arrays stay in the cache
_SMALLEST_GRAPH = 750_000  # nodes, which take about 500 MB as one. In parts, each step evaluates them more often
_AT_A_TIME = 12  # neighbours share lines of the cache, and the terms of one row may share nodes
_MOST_VARIABLES = 200
_MOST_OVERLAP = 3  # times its share of the graph: a larger part would repeat too much of the others' work


class Repeat(NamedTuple):
    """A part that differs from an example only in the constants and the weights of its sums."""

    parameter: Floats
    weight: Floats


class Split(NamedTuple):
    """The objective is that of the head plus those of the repeats. The head has all rows, and each example's terms."""

    head: Statement
    kinds: list[tuple[Statement, list[Repeat]]]  # each an example, and its repeats


def split(statement: Statement) -> Split | None:
    """Returns None unless most of the graph is in repeats."""
    graph = statement.graph
    if len(graph) < _SMALLEST_GRAPH or len(statement.variables) > _MOST_VARIABLES:
        return None
    if graph.matrices or len(statement.defined_variables.rows):
        return None
    count = len(graph) // _PART
    terms, (constant,) = terms_of(graph, np.array([statement.objective]), np.ones(1))
    unconstrained = replace(statement, rows=NO_INDICES, row_lower=np.zeros(0), row_upper=np.zeros(0))
    is_in_head, dealt = np.ones(len(terms.nodes), bool), where_true(graph.arity[terms.nodes] > 0)
    if len(dealt) < count * _AT_A_TIME:
        return None
    kinds: list[tuple[Statement, list[Repeat]]] = []
    place = np.full(len(graph), -1)
    # Dealt out like cards, each part is a fair sample of the data.
    rounds = dealt[: len(dealt) - len(dealt) % (count * _AT_A_TIME)].reshape(-1, count, _AT_A_TIME)
    for hand in map(np.ravel, rounds.swapaxes(0, 1)):
        part = _cut_out(unconstrained, terms.where(hand), 0.0, place)
        if len(part.graph) > _MOST_OVERLAP * len(graph) / count:
            return None
        if (repeats := next((found for example, found in kinds if _are_alike(example, part)), None)) is not None:
            is_in_head[hand] = False
            repeats.append(Repeat(part.graph.parameter, part.graph.weight))
        elif 2 * len(kinds) < count:
            kinds.append((part, []))
        else:
            return None
    head = _cut_out(statement, terms.where(is_in_head), constant, place)
    is_worth_it = len(head.graph) < sum(len(example.graph) * len(repeats) for example, repeats in kinds)
    return Split(head, kinds) if is_worth_it else None


def _cut_out(statement: Statement, terms: Terms, constant: float, place: Indices) -> Statement:
    """With this sum as its objective, on a graph of its own. `place` is room to work in: −1 for each node."""
    graph = statement.graph
    nodes = _nodes_under(graph, concatenate([statement.variables, statement.rows, terms.nodes]), place)
    edges, place[nodes] = graph.edges_of(nodes), np.arange(len(nodes))
    own = Graph(
        np.append(graph.operation[nodes], LINEAR.code),
        np.append(graph.parameter[nodes], constant),
        np.append(graph.depth[nodes], graph.depth[terms.nodes].max(initial=-1) + 1),
        np.append(graph.arity[nodes], len(terms.nodes)),
        place[np.append(graph.child[edges], terms.nodes)],
        np.append(graph.weight[edges], terms.weights),
        graph.curves,
    )
    variables, rows = place[statement.variables], place[statement.rows]
    place[nodes] = -1
    return replace(statement, graph=own, objective=len(nodes), variables=variables, rows=rows)


def _nodes_under(graph: Graph, nodes: Indices, marks: Indices) -> Indices:
    """With these themselves, in the order of a walk from them: that is the same for all parts that look alike."""
    found = []
    while len(nodes := nodes[marks[nodes] < 0]):
        marks[nodes] = turns = np.arange(len(nodes))
        found.append(nodes[marks[nodes] == turns])  # each once
        nodes = graph.child[graph.edges_of(found[-1])]
    return concatenate(found)


def _are_alike(one: Statement, other: Statement) -> bool:
    return all(map(np.array_equal, _outline(one), _outline(other)))


def _outline(statement: Statement) -> tuple[Indices | Floats, ...]:
    graph = statement.graph
    return graph.operation, graph.arity, graph.child, statement.variables, graph.parameter[~graph.is_a(LINEAR)]
