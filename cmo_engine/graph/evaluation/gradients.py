"""The sparse gradient of every node, by a forward pass whose pattern is planned once."""

import numpy as np

from cmo_engine.arrays import (
    NO_INDICES,
    ONE,
    Floats,
    Indices,
    add_up,
    any_true,
    concatenate,
    distinct,
    ranges,
    running_total,
)
from cmo_engine.graph.evaluation.sweeps import sweep
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.operations import HELD, OPERATIONS
from cmo_engine.spec.faults import refusal

_NO_PLACES = np.zeros(0, np.int32)
_IS_HELD = np.array([operation in HELD for operation in OPERATIONS])


def check_nonzeros(count: float, limit: int, derivatives: str) -> None:
    if count > limit:
        raise refusal(
            "/problem",
            f"The {derivatives} derivatives need {count:,.0f} nonzeros or more, past the limit of {limit:,}. "
            "Give a long sum that many terms share a variable of its own, with a constraint that defines it.",
        )


class Gradients:
    """All gradients lie in one array: node k has `count[k]` entries from `first[k]` on, for the leaves in `column`."""

    def __init__(self, tape: Tape, nonzero_limit: int) -> None:
        inputs = self._inputs = tape.leaf_count
        self._tape = tape
        self.first, self.count = np.arange(tape.size), np.zeros(tape.size, np.intp)
        self.count[:inputs] = 1
        column = np.arange(inputs + 2 * len(tape.child))
        parts = [(_NO_PLACES, _NO_PLACES, NO_INDICES)]
        size, products, is_held = inputs, 0, _IS_HELD[tape.operation]
        width = np.array(inputs)  # an entry's key is node·width + column
        for nodes, edges in tape.levels:
            children = tape.child[edges]
            counts = self.count[children]
            if any_true(is_held[nodes]):
                counts *= ~is_held[tape.parent[edges]]
            products += running_total(counts).item(-1)
            check_nonzeros(products, nonzero_limit, "first")
            edge = np.arange(edges.start, edges.stop).repeat(counts)
            source = ranges(self.first[children], counts)
            keys, target = distinct(tape.parent[edge] * width + column[source])
            if not len(keys):
                continue
            starts = keys.searchsorted(np.arange(nodes.start * inputs, nodes.stop * inputs + 1, inputs)) + size
            self.first[nodes], self.count[nodes] = starts[:-1], starts[1:] - starts[:-1]
            end = size + len(keys)
            if end > len(column):
                column = concatenate([column, np.empty(end, np.intp)])
            np.remainder(keys, width, column[size:end])
            parts.append(((target + size).astype(np.int32), source.astype(np.int32), edge))
            size = end
        self.column = column[:size].copy()
        # Each product adds the partial derivative on an edge, times an entry of the child's, to one of the parent's.
        self._targets, self._sources, self._edges = map(concatenate, zip(*parts, strict=True))

    def entries(self, nodes: Indices) -> Indices:
        return ranges(self.first[nodes], self.count[nodes])

    def evaluate(self, partials: Floats) -> Floats:
        gradients = np.zeros(len(self.column))
        gradients[: self._inputs] = ONE
        return sweep(gradients, self._targets, self._sources, partials[self._edges], not self._tape.is_smooth)

    def rates(self, gradients: Floats, partials: Floats, partial_rates: Floats) -> Floats:
        """How fast the gradients change, by the product rule."""
        products = self._tape.times(partial_rates[self._edges], gradients[self._sources])
        rates = add_up(self._targets, products, len(self.column))
        return sweep(rates, self._targets, self._sources, partials[self._edges], not self._tape.is_smooth)
