"""The sparse gradient of every node, by a forward pass whose pattern is planned once."""

import numpy as np

from cmo_engine.arrays import Floats, Indices, distinct, ranges
from cmo_engine.graph.operations import PEAK
from cmo_engine.graph.tape import Tape
from cmo_engine.spec.faults import refusal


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
        self._times = tape.times
        self.first, self.count = np.arange(tape.size), np.zeros(tape.size, np.intp)
        self.count[:inputs] = 1
        column = np.arange(inputs + 2 * len(tape.child))
        self._levels: list[tuple[slice, Indices, Indices | None, Indices | None]] = []
        size, products, is_followed = inputs, 0, tape.operation[tape.parent] != PEAK.code
        for nodes, edges in tape.levels:
            children = tape.child[edges]
            counts = self.count[children] * is_followed[edges]
            products += int(counts.sum())
            check_nonzeros(products, nonzero_limit, "first")
            edge = np.arange(edges.start, edges.stop).repeat(counts)
            source = ranges(self.first[children], counts)
            keys, target = distinct(tape.parent[edge] * inputs + column[source])
            if not len(keys):
                continue
            owner, columns = np.divmod(keys, inputs)
            counts = self.count[nodes] = np.bincount(owner - nodes.start, minlength=nodes.stop - nodes.start)
            self.first[nodes] = counts.cumsum() - counts + size
            entries = slice(size, size + len(keys))
            if entries.stop > len(column):
                column = np.concatenate([column, np.empty(entries.stop, np.intp)])
            column[entries] = columns
            if len(keys) == len(target):  # no two products meet, so put them in place and skip the adding up
                order = np.empty_like(target)
                order[target] = np.arange(len(target))
                self._levels.append((entries, edge[order], source[order] if size > inputs else None, None))
            else:
                self._levels.append((entries, edge, source if size > inputs else None, target))
            size = entries.stop
        self.column = column[:size].copy()

    def entries(self, nodes: Indices) -> Indices:
        return ranges(self.first[nodes], self.count[nodes])

    def evaluate(self, partials: Floats) -> Floats:
        gradients = np.empty(len(self.column))
        gradients[: self._inputs] = 1.0
        for entries, edge, source, target in self._levels:
            products = partials[edge] if source is None else self._times(partials[edge], gradients[source])
            gradients[entries] = products if target is None else np.bincount(target, products)
        return gradients

    def rates(self, gradients: Floats, partials: Floats, partial_rates: Floats) -> Floats:
        """How fast the gradients change, by the product rule."""
        rates = np.zeros(len(self.column))
        for entries, edge, source, target in self._levels:
            products = partial_rates[edge]
            if source is not None:
                products = self._times(products, gradients[source]) + self._times(partials[edge], rates[source])
            rates[entries] = products if target is None else np.bincount(target, products)
        return rates
