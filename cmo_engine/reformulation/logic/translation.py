"""The value of each node that holds a condition, as a sum over rungs, ramps, conjunctions and switched terms."""

from collections.abc import Iterator

import numpy as np

from cmo_engine.arrays import Mask, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.jumps import is_stepwise
from cmo_engine.graph.analysis.wholeness import is_whole
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import OPERATIONS
from cmo_engine.reformulation.logic.sums import FALSE, ONE, TRUE, Sum, combined, key_of, minus, negation, varying
from cmo_engine.reformulation.logic.switches import Switches

_DOMAINS = np.array([operation.domain for operation in OPERATIONS]).T
_MOST_CASES = 256  # into which one product is multiplied out


class Translation:
    """A `guard` is the condition under which a value counts. Elsewhere it may be any number, but must be defined."""

    def __init__(self, statement: Statement, switches: Switches, is_kink: Mask) -> None:
        """The kinks are those that are to be chosen by binaries too."""
        graph, self._switches, self._is_kink = statement.graph, switches, is_kink
        self._graph, (low, high) = graph, switches.spans
        self._is_stepwise, self._exponents = is_stepwise(graph), graph.exponents
        is_switched = graph.is_a(op.IS_POSITIVE, op.SELECT) | is_kink
        is_switched[graph.parent[self._is_stepwise[graph.child] & graph.is_a(op.PRODUCT)[graph.parent]]] = True
        self.is_changed = graph.spread_upward(is_switched)
        self._is_condition = self._is_stepwise & self.is_changed & is_whole(statement) & (low >= 0) & (high <= 1)
        # By edge: the open range in which a function takes that argument.
        parents, exponents = graph.parent, graph.exponents[graph.parent]
        is_first = np.arange(len(parents)) == graph.first_edge[parents]
        self._domains = np.where(is_first, _DOMAINS[:, graph.operation[parents]], [[-np.inf], [np.inf]])
        self._domains[0, (exponents % 1 != 0) | (graph.is_a(op.XLOGY)[parents] & ~is_first)] = 0.0
        low, high = switches.spans[:, graph.child]
        self._domains[0, (exponents < 0) & (low >= 0)] = self._domains[1, (exponents < 0) & (high <= 0)] = 0.0
        self._is_limited = np.isfinite(self._domains).any(axis=0) | (exponents < 0)
        is_inside = (low > self._domains[0]) & (high < self._domains[1]) & ((exponents >= 0) | (low * high > 0))
        is_risky = np.zeros(len(graph), bool)
        is_risky[parents[where_true(self._is_limited & ~is_inside)]] = True
        self._may_be_undefined = graph.spread_upward(is_risky)
        self._known: dict[object, Sum] = {}
        self.excluded: list[Sum] = []  # conditions under which no piece applies

    def value(self, node: int, guard: Sum = TRUE) -> Sum:
        guard = guard if self._may_be_undefined[node] else TRUE
        if (key := node if guard == TRUE else (node, key_of(guard))) not in self._known:
            self._known[key] = self._value(node, guard)
        return self._known[key]

    def _edges(self, node: int) -> range:
        return range(first := int(self._graph.first_edge[node]), first + int(self._graph.arity[node]))

    def _arguments(self, node: int) -> list[int]:
        return [int(self._graph.child[edge]) for edge in self._edges(node)]

    def _value(self, node: int, guard: Sum) -> Sum:
        graph, switches, arguments = self._graph, self._switches, self._arguments(node)
        if (operation := OPERATIONS[graph.operation[node]]) is op.LINEAR:
            weights = graph.weight[self._edges(node)].tolist()
            terms = (
                (1.0, self._weighted(weight, each, guard)) for weight, each in zip(weights, arguments, strict=True)
            )
            return combined((float(graph.parameter[node]), TRUE), *terms)
        if not self.is_changed[node] and guard == TRUE:
            return {node: 1.0}
        if operation is op.IS_POSITIVE:
            return switches.is_positive(self.value(arguments[0], guard))
        if operation is op.SELECT:
            return self._product(node, None, guard)
        if operation is op.PRODUCT and any(self._is_stepwise[arguments]):
            step, other = sorted(arguments, key=lambda each: (~self._is_condition[each], ~self._is_stepwise[each]))
            return self._product(step, other, guard)
        if self._exponents[node] > 0 and self._is_condition[arguments[0]]:
            return self.value(arguments[0], guard)
        if self._is_kink[node]:
            first, *others = (self.value(each, guard) for each in arguments)
            for piece in others if operation is op.MAXIMUM else [combined((-1.0, first))]:
                excess = minus(piece, first)
                first = combined((1.0, first), (1.0, switches.times(switches.is_positive(excess), excess)))
            return first
        return self._applied(node, guard)

    def _weighted(self, weight: float, node: int, guard: Sum) -> Sum:
        value = self.value(node, guard)
        return self._switches.scaled(weight, value) if self._is_condition[node] else combined((weight, value))

    def _pieces(self, node: int, guard: Sum, within: Sum = TRUE) -> Iterator[tuple[Sum, int]]:
        """Yields each piece of nested selections, after the condition under which it is taken."""
        both = self._switches.both
        while within and self._graph.operation[node] == op.SELECT.code:
            test, chosen, node = self._arguments(node)
            holds = self.value(test, both(guard, within) if self._may_be_undefined[test] else TRUE)
            yield from self._pieces(chosen, guard, both(within, holds))
            within = both(within, negation(holds))
        if within:
            yield within, node

    def _product(self, step: int, other: int | None, guard: Sum) -> Sum:
        """Returns the selection `step` alone, or a stepwise factor times another, multiplied out."""
        switches, parts = self._switches, []
        for within, piece in self._pieces(step, guard):
            value = self.value(piece, switches.both(guard, within) if self._may_be_undefined[piece] else TRUE)
            if other is None:
                is_condition = self._is_condition[piece]
                parts.append((1.0, switches.both(within, value) if is_condition else switches.times(within, value)))
                continue
            factor = self.value(other, guard)
            cases = [(1.0, value)] if self._is_condition[piece] else [(w, {each: 1.0}) for each, w in value.items()]
            is_of_binaries = switches.binaries >= varying(value).keys() or self._is_condition[piece]
            if not is_of_binaries or len(cases) * len(switches.binaries.intersection(factor)) > _MOST_CASES:
                return self._applied_to(op.PRODUCT, [self.value(step, guard), factor])
            times = switches.both if self._is_condition[other] else switches.times
            parts += [(weight, times(switches.both(within, case), factor)) for weight, case in cases]
        return combined(*parts)

    def _applied(self, node: int, guard: Sum) -> Sum:
        """Returns the node anew. Where the guard fails, a function with a limited domain gets a point inside it."""
        graph, values = self._graph, []
        for edge, argument in zip(self._edges(node), self._arguments(node), strict=True):
            value, (low, high) = self.value(argument, guard), self._domains[:, edge]
            if guard != TRUE and self._is_limited[edge]:
                if not varying(value) and not low <= value.get(ONE, 0.0) <= high:
                    self.excluded.append(guard)
                    return FALSE
                inside = {ONE: float((low + high) / 2 if high - low < np.inf else np.clip(1.0, low + 1, high - 1))}
                value = combined((1.0, inside), (1.0, self._switches.times(guard, minus(value, inside))))
            values.append(value)
        return self._applied_to(OPERATIONS[graph.operation[node]], values, float(graph.parameter[node]))

    def _applied_to(self, operation: op.Operation, values: list[Sum], parameter: float = 0.0) -> Sum:
        node = self._switches.apply(operation, *map(self._switches.node, values), parameter=parameter)
        self._switches.curved.add(node)
        return {node: 1.0}
