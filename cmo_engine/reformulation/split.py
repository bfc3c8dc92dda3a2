"""The objective's convex kinks, split off from their arguments u for a flow's proximal operators.

The arguments become rows. With new variables, those rows also state the problem exactly and smoothly, for the
certificate:

    w·|u| = min w·(s² + |v|²)/2  subject to  u − s·v = 0,      for Abs and the Euclidean norm;
    w·max(u) = min w·r           subject to  u − r ≤ 0.

With the new variables at 0, the objective is its smooth part alone, and the rows are the arguments.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, add_up, concatenate, tally, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.terms import Terms, terms_of
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.rewrite import Solution


class Groups(NamedTuple):
    """Kinks of one kind, with their arguments listed kink after kink."""

    weights: Floats  # by kink
    owner: Indices  # by argument

    def sums(self, values: Floats) -> Floats:
        return add_up(self.owner, values, len(self.weights))

    def lengths(self, values: Floats) -> Floats:
        return np.sqrt(self.sums(values * values))


class SplitKinks(Extension):
    """The new rows are the arguments of the `norms` and then of the `maxima`. The new variables are s, v and r."""

    def __init__(self, statement: Statement, smooth: Terms, constant: float, norms: Terms, maxima: Terms) -> None:
        super().__init__(statement)
        norm_owner, in_norms = self._entries(norms.nodes)
        piece_owner, pieces = self._pieces(maxima.nodes)
        self.norms, self.maxima = Groups(norms.weights, norm_owner), Groups(maxima.weights, piece_owner)
        s, v, r = (self.new_variables(len(each)) for each in (norms.nodes, in_norms, maxima.nodes))
        self.added_variables, self.added_rows = len(s) + len(v) + len(r), len(v) + len(pieces)
        self.require(self.add_combinations(in_norms, -1.0, self.add_nodes(op.PRODUCT, [s[norm_owner], v])), 0.0, 0.0)
        self.require(self.add_combinations(pieces, -1.0, r[piece_owner]), -np.inf, 0.0)
        terms = concatenate([smooth.nodes, self.add_nodes(op.SQUARE, [concatenate([s, v])]), r])
        weights = concatenate([smooth.weights, norms.weights / 2, norms.weights[norm_owner] / 2, maxima.weights])
        objective = self.add_sums(terms, weights, np.array([len(terms)]), constant).item()
        self.statement = replace(self.statement, objective=objective)

    def _entries(self, nodes: Indices) -> tuple[Indices, Indices]:
        """Returns the entries of the vectors whose lengths these nodes are, and before them the owner of each."""
        graph = self.statement.graph
        is_root = graph.operation[nodes] == op.SQRT.code
        squares, _ = terms_of(graph, graph.argument(nodes[is_root]), np.ones(np.count_nonzero(is_root)))
        bases = graph.argument(squares.nodes)
        is_abs = graph.operation[bases] == op.ABS.code
        bases[is_abs] = graph.argument(bases[is_abs])
        owner = concatenate([where_true(~is_root), where_true(is_root)[squares.roots]])
        entries = concatenate([graph.argument(nodes[~is_root]), self.add_multiples(bases, np.sqrt(squares.weights))])
        order = owner.argsort(kind="stable")
        return owner[order], entries[order]

    def _pieces(self, nodes: Indices) -> tuple[Indices, Indices]:
        """Returns the pieces of these maxima, and before them the owner of each.

        A piece with one kink of its own is opened: Max(0, Abs(u) − 1) has the pieces 0, u − 1 and −u − 1.
        """
        owner, pieces = np.arange(len(nodes)), nodes
        while True:
            graph = self.statement.graph
            terms, constants = terms_of(graph, pieces, np.ones(len(pieces)))
            is_kink = graph.is_a(op.ABS, op.MAXIMUM)[terms.nodes] & (terms.weights > 0)
            is_opened = tally(terms.roots[is_kink], len(pieces)) == 1
            if not is_opened.any():
                order = owner.argsort(kind="stable")
                return owner[order], pieces[order]
            kinks, others = (terms.where(is_opened[terms.roots] & kind) for kind in (is_kink, ~is_kink))
            counts = tally(others.roots, len(pieces))[is_opened]
            rests = self.add_sums(others.nodes, others.weights, counts, constants[is_opened])
            parent, inner = np.arange(len(rests)).repeat(graph.arity[kinks.nodes]), graph.edges_of(kinks.nodes)
            mirrored = where_true(graph.operation[kinks.nodes[parent]] == op.ABS.code)
            signs = np.repeat([1.0, -1.0], [len(inner), len(mirrored)])
            parent, inner = np.append(parent, parent[mirrored]), np.append(inner, inner[mirrored])
            opened = self.add_combinations(rests[parent], signs * kinks.weights[parent], graph.child[inner])
            owner = concatenate([owner[~is_opened], owner[kinks.roots[parent]]])
            pieces = concatenate([pieces[~is_opened], opened])

    def forward(self, solution: Solution) -> Solution:
        counts = self.added_variables, self.added_rows, self.added_variables
        return Solution(*(np.pad(part, (0, count)) for part, count in zip(solution, counts, strict=True)))

    def variables_for(self, arguments: Floats) -> Floats:
        """Returns the s, v and r that are best for these values of the arguments."""
        in_norms, pieces = np.split(arguments, [len(self.norms.owner)])
        s, r = np.sqrt(self.norms.lengths(in_norms)), np.full(len(self.maxima.weights), -np.inf)
        np.maximum.at(r, self.maxima.owner, pieces)
        return concatenate([s, in_norms / np.where(s > 0, s, 1.0)[self.norms.owner], r])


def split_kinks(statement: Statement) -> SplitKinks | None:
    graph = statement.graph
    terms, (constant,) = terms_of(graph, np.array([statement.objective]), np.ones(1))
    is_norm = (graph.is_a(op.ABS)[terms.nodes] | _is_euclidean_norm(graph, terms.nodes)) & (terms.weights > 0)
    is_maximum = graph.is_a(op.MAXIMUM)[terms.nodes] & (terms.weights > 0)
    if not (is_kink := is_norm | is_maximum).any():
        return None
    return SplitKinks(statement, terms.where(~is_kink), constant, terms.where(is_norm), terms.where(is_maximum))


def _is_euclidean_norm(graph: Graph, nodes: Indices) -> Mask:
    is_norm: Mask = graph.operation[nodes] == op.SQRT.code
    count = int(np.count_nonzero(is_norm))
    terms, constants = terms_of(graph, graph.argument(nodes[is_norm]), np.ones(count))
    is_other = (graph.operation[terms.nodes] != op.SQUARE.code) | (terms.weights < 0)
    is_norm[is_norm] = (constants == 0) & (tally(terms.roots[is_other], count) == 0)
    return is_norm
