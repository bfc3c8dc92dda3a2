"""Arithmetic with conditions. A condition is a sum that is 1 where it holds, and 0 elsewhere.

All comparisons of one expression u form a ladder (the order encoding): a rung z = [u > t] for each threshold t. Any
condition on u alone is linear in those, and so is its product with u, given the ramps max(u − t, 0) = z·(u − t).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import smallest_entry
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals
from cmo_engine.graph.analysis.wholeness import is_whole
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import GraphBuilder
from cmo_engine.reformulation.logic.sums import (
    FALSE,
    ONE,
    TRUE,
    Sum,
    combined,
    key_of,
    minus,
    negation,
    rounded,
    varying,
)


@dataclass(eq=False)
class Ladder:
    argument: Sum  # u, without a constant
    node: int
    is_whole: bool
    rungs: dict[tuple[float, bool], "Rung"] = field(default_factory=dict)


@dataclass(eq=False)
class Rung:
    ladder: Ladder
    threshold: float
    is_strict: bool  # u > t, and not u ≥ t
    node: int
    ramp: int | None = None

    @property
    def height(self) -> tuple[float, bool]:
        return self.threshold, self.is_strict


class Switches:
    """It adds nodes with the right values to the graph, and lists those that have to become variables."""

    def __init__(self, statement: Statement) -> None:
        graph, self.builder = statement.graph, GraphBuilder(statement.graph)
        self.spans, self._depths = intervals(statement), graph.depth.tolist()
        self._is_whole = is_whole(statement)
        self.curved = set(np.flatnonzero(~graph.is_a(op.VARIABLE, op.LINEAR)).tolist())  # and stay so
        self.ladders: dict[object, Ladder] = {}
        self.rungs: dict[int, Rung] = {}
        self.conjunctions: dict[int, tuple[Sum, Sum]] = {}
        self.products: dict[int, tuple[Sum, Sum]] = {}  # a condition, and what it switches on
        self.binaries: set[int] = set()
        numbers = np.abs(np.append(graph.weight, graph.parameter))
        self._huge = smallest_entry(numbers[numbers > 0]) / opt.NEGLIGIBLE

    def apply(self, operation: op.Operation, *children: int, parameter: float = 0.0, weights: Sum = FALSE) -> int:
        depth = max((self._depths[child] + 1 for child in children), default=0)
        node = self.builder.node(operation, depth, children, parameter, tuple(weights.values()))
        self._depths += [depth] * (node == len(self._depths))
        return node

    def node(self, value: Sum) -> int:
        if (terms := varying(value)) == value and list(terms.values()) == [1.0]:
            return next(iter(terms))
        return self.apply(op.LINEAR, *terms, parameter=value.get(ONE, 0.0), weights=terms)

    def span(self, value: Sum) -> tuple[float, float]:
        """Returns ends that follow from the declared bounds alone."""
        low = high = value.get(ONE, 0.0)
        for node, weight in varying(value).items():
            ends = (0.0, 1.0) if node in self.binaries else (-math.inf, math.inf)
            least, most = sorted(weight * end for end in (self.spans[:, node] if node < len(self._is_whole) else ends))
            low, high = low + least, high + most
        return low, high

    def is_linear(self, value: Sum) -> bool:
        return self.curved.isdisjoint(value)

    def is_positive(self, value: Sum) -> Sum:
        if not (argument := varying(value)):
            return TRUE if value.get(ONE, 0.0) > 0 else FALSE
        factor, ladder = self._ladder(argument)
        above = self._above(ladder, -value.get(ONE, 0.0) / factor + 0.0, is_strict=factor > 0)
        return above if factor > 0 else negation(above)

    def _ladder(self, argument: Sum) -> tuple[float, Ladder]:
        """Returns the ladder of which this is a multiple, after that factor."""
        factor = math.copysign(min(map(abs, argument.values())), argument[min(argument)])
        is_of_wholes = all(
            self._is_whole[each] if each < len(self._is_whole) else each in self.binaries for each in argument
        )
        if is_of_wholes and all(weight % 1 == 0 for weight in argument.values()):
            factor = math.copysign(math.gcd(*map(int, argument.values())), factor)
        own = {node: weight / factor for node, weight in argument.items()}
        if (key := key_of(own)) not in self.ladders:
            is_of_wholes = is_of_wholes and all(weight % 1 == 0 for _, weight in key)
            own = dict(key) if is_of_wholes else own
            self.ladders[key] = Ladder(own, self.node(own), is_of_wholes)
        return factor, self.ladders[key]

    def _above(self, ladder: Ladder, threshold: float, is_strict: bool) -> Sum:
        low, high = self.span(ladder.argument)
        if ladder.is_whole:
            threshold = float(math.floor(rounded(threshold)) if is_strict else math.ceil(rounded(threshold)) - 1)
            is_strict = True
        if (rounded(low), False) >= (key := (rounded(threshold), is_strict)) or (rounded(high), False) < key:
            return TRUE if (rounded(low), False) >= key else FALSE
        if ladder.is_whole and (low, high) == (threshold, threshold + 1) and len(ladder.argument) == 1:
            if low == 0:
                self.binaries.add(ladder.node)
            return combined((1.0, ladder.argument), (-low, TRUE))
        if key not in ladder.rungs:
            sign = 1.0 if is_strict else -1.0
            node = self.apply(op.IS_POSITIVE, self.node(combined((sign, ladder.argument), (-sign * threshold, TRUE))))
            node = node if is_strict else self.node(negation({node: 1.0}))
            self.rungs[node] = ladder.rungs[key] = Rung(ladder, threshold, is_strict, node)
            self.binaries.add(node)
        return {ladder.rungs[key].node: 1.0}

    def _ladder_of(self, *conditions: Sum) -> Ladder | None:
        """Returns the one ladder that these are made of, if there is one."""
        ladders = {
            self.rungs[node].ladder if node in self.rungs else None for each in conditions for node in varying(each)
        }
        return ladders.pop() if len(ladders) == 1 else None

    def both(self, first: Sum, second: Sum) -> Sum:
        for one, other in ((first, second), (second, first)):
            if not varying(one) or one == other:
                return other if one else FALSE
        if self._ladder_of(first, second):  # of two rungs, the higher implies the lower
            height = {ONE: (-math.inf, False)} | {each: self.rungs[each].height for each in varying(first | second)}
            pairs = ((a, b, u * v) for a, u in first.items() for b, v in second.items())
            return combined(*((weight, {max(a, b, key=height.__getitem__): 1.0}) for a, b, weight in pairs))
        return FALSE if first == negation(second) else self._conjunction(first, second)

    def _conjunction(self, first: Sum, second: Sum) -> Sum:
        node = self.apply(op.SELECT, *sorted(map(self.node, (first, second))), self.node(FALSE))
        self.conjunctions[node] = first, second
        self.binaries.add(node)
        return {node: 1.0}

    def scaled(self, factor: float, condition: Sum) -> Sum:
        """In 1e20·(1 − z), the rest of the sum would be lost. So such a condition gets a binary of its own."""
        if abs(factor) > self._huge and len(condition) > 1:
            condition = self._conjunction(condition, condition)
        return combined((factor, condition))

    def times(self, condition: Sum, value: Sum) -> Sum:
        if not varying(condition):
            return value if condition else FALSE
        parts = [self.scaled(value.get(ONE, 0.0), condition)]
        rest = {node: weight for node, weight in varying(value).items() if node not in self.binaries}
        parts += [
            self.scaled(value[node], self.both(condition, {node: 1.0})) for node in varying(value) if node not in rest
        ]
        if (ladder := self._ladder_of(condition)) and self.is_linear(ladder.argument):
            first = next(iter(ladder.argument))
            factor = rest.get(first, 0.0) / ladder.argument[first]
            if factor and (left := combined((1.0, rest), (-factor, ladder.argument))).keys().isdisjoint(
                ladder.argument
            ):
                parts += [
                    combined((factor * weight, self._times_argument(ladder, node)))
                    for node, weight in condition.items()
                ]
                rest = left
        if rest:
            node = self.apply(op.SELECT, self.node(condition), self.node(rest), self.node(FALSE))
            self.products[node] = condition, rest
            parts.append({node: 1.0})
        return combined(*((1.0, part) for part in parts))

    def _times_argument(self, ladder: Ladder, node: int) -> Sum:
        """Returns z·u = max(u − t, 0) + t·z."""
        if node == ONE:
            return ladder.argument
        rung, (low, high) = self.rungs[node], self.span(ladder.argument)
        ramp = minus(ladder.argument, {ONE: rung.threshold})
        if low < rung.threshold < high:
            rung.ramp = self.apply(op.MAXIMUM, self.node(ramp), self.node(FALSE))
            ramp = {rung.ramp: 1.0}
        return combined((float(rung.threshold < high), ramp), (rung.threshold, {node: 1.0}))
