"""A smooth problem that is the given one near a point, for the kinks that no rewrite could remove beforehand.

- Each condition and each floor keeps the value that it has, and a row keeps its argument on that side.
- |s| is p + q, with s = p − q, p ≥ 0, q ≥ 0 and p·q = 0. A Max is made of such terms.
- A root that is at 0 is bounded from above, as a norm is.
"""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, ranges, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.graph.evaluation.values import is_varying, node_values
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.rewrite import Chain


class Branches:
    """`switches` are the conditions and floors that are in use at a point, and `states` their values there."""

    def __init__(self, point: Point, roots: Indices) -> None:
        statement = point.program.statement
        graph, self._statement, self._roots = statement.graph, statement, roots
        values = node_values(statement, point.program.with_fixed(point.x))
        is_in_use = np.isfinite(values) & is_varying(statement)
        self.switches = where_true(is_in_use & graph.is_a(op.IS_POSITIVE, op.FLOOR))
        self._kinks = is_in_use & graph.is_a(op.ABS, op.MAXIMUM)
        self._is_floor = graph.is_a(op.FLOOR)[self.switches]
        self.states = values[self.switches]
        self.rows = len(statement.rows) + np.arange(len(self.switches))

    def rewritten(self, states: Floats, margins: Floats) -> Chain:
        return Chain(self._statement, [lambda each: self._held(each, states, margins), self._bounded, self._split])

    def _held(self, statement: Statement, states: Floats, margins: Floats) -> Extension:
        extension, is_floor = Extension(statement), self._is_floor
        lower = np.where(is_floor, states, np.where(states > 0, 0.0, -np.inf))
        upper = np.where(is_floor, states + 1, np.where(states > 0, np.inf, 0.0))
        extension.require(statement.graph.argument(self.switches), lower + margins, upper - margins)
        graph = statement.graph.with_leaves(self.switches, op.LINEAR, states)
        extension.statement = replace(extension.statement, graph=graph)
        # Here, so that the variables that they become can start at their values.
        kinks = where_true(self._kinks)
        is_abs = graph.is_a(op.ABS)[kinks]
        self._parts: list[tuple[Indices, Indices, Indices]] = []
        sizes = self._sizes(extension, graph.argument(kinks[is_abs]))
        extension.redirect(kinks, _merged(is_abs, sizes, self._maxima(extension, kinks[~is_abs])))
        return extension

    def _sizes(self, extension: Extension, arguments: Indices) -> Indices:
        zero, opposites = np.full(len(arguments), extension.add_constant(0.0)), extension.add_multiples(arguments, -1.0)
        above, below = (extension.add_nodes(op.MAXIMUM, [each, zero]) for each in (arguments, opposites))
        self._parts.append((opposites, above, below))
        return extension.add_combinations(above, 1.0, below)

    def _maxima(self, extension: Extension, nodes: Indices) -> Indices:
        """Returns nodes for these maxima, built in rounds of pairs: Max(a, b) = (a + b + |a − b|)/2."""
        graph = extension.statement.graph
        values, counts = graph.child[graph.edges_of(nodes)], graph.arity[nodes]
        while counts.max(initial=0) > 1:
            is_second = ranges(np.zeros_like(counts), counts) % 2 == 1
            seconds = where_true(is_second)
            pairs = values[seconds - 1], values[seconds]
            terms = np.column_stack(
                [*pairs, self._sizes(extension, extension.add_combinations(pairs[0], -1.0, pairs[1]))]
            )
            values[seconds - 1] = extension.add_sums(terms.ravel(), 0.5, np.full(len(seconds), 3))
            values, counts = values[~is_second], (counts + 1) // 2
        return values

    def _bounded(self, statement: Statement) -> Extension:
        """Returns the statement with q/t − t ≤ 0 for each t = √q."""
        extension, roots = Extension(statement), self._roots
        arguments, powers = statement.graph.argument(roots), 1 - 1 / statement.graph.exponents[roots]
        extension.make_variables(roots, np.zeros(len(roots)))
        quotients = extension.add_nodes(op.PRODUCT, [arguments, extension.add_nodes(op.POWER, [roots], powers)])
        extension.require(extension.add_combinations(quotients, -1.0, roots), -np.inf, 0.0)
        return extension

    def _split(self, statement: Statement) -> Extension:
        extension, (opposites, above, below) = Extension(statement), map(np.concatenate, zip(*self._parts, strict=True))
        extension.make_variables(np.concatenate([above, below]), np.zeros(2 * len(above)))
        differences = extension.add_combinations(above, -1.0, below)
        extension.require(extension.add_combinations(differences, 1.0, opposites), 0.0, 0.0)
        extension.require(
            extension.add_nodes(op.PRODUCT, [above, below]),
            0.0,
            0.0,
        )
        return extension


def _merged(is_first: Mask, first: Indices, second: Indices) -> Indices:
    merged = np.empty(len(is_first), np.intp)
    merged[is_first], merged[~is_first] = first, second
    return merged
