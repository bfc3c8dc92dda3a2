"""The rows that make new variables behave as rungs, ramps, conjunctions and switched terms.

They are those of the convex hull, as far as the ranges of the arguments are known (Vielma, SIAM Review 57, 2015).
Where a range has no end, the coefficient is NO_LIMIT: relaxations leave that row out, and the search branches on it.
"""

import math
from itertools import pairwise

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.intervals import intervals_within
from cmo_engine.graph.analysis.tightening import Tightener
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.kinks import monotonicity
from cmo_engine.reformulation.logic.sums import FALSE, ONE, TRUE, Sum, combined, minus, negation
from cmo_engine.reformulation.logic.switches import Ladder, Rung, Switches


class Rows:
    """Each is a sum that may not be above 0."""

    def __init__(self, statement: Statement, switches: Switches) -> None:
        """The statement is the translated one, in which no node has become a variable yet."""
        self._switches, self._graph = switches, statement.graph
        self.rows: list[Sum] = []
        self.edges: list[int] = []  # places of the rows that keep a sum of several terms on its side of a threshold
        self.bounds: dict[int, tuple[float, float]] = {}  # by node that becomes a variable
        self.ladders: list[list[Rung]] = []
        graph, self._declared = statement.graph, intervals_within(statement, statement.lower, statement.upper)
        conditions = [*switches.binaries, *graph.argument(where_true(graph.is_a(op.SELECT))).tolist()]
        conditions += graph.argument(np.array([*switches.conjunctions], np.intp), 1).tolist()
        self._declared[:, conditions] = self._declared[:, conditions].clip(0.0, 1.0)
        self._less, self._more = monotonicity(statement, self._declared, through_steps=True)
        self._is_used = graph.needed_for(statement.outputs)
        self._spans, self._amounts = intervals_within(statement, *_implied_bounds(statement)), _amounts(statement)
        is_passive = graph.is_a(op.LINEAR, op.IS_POSITIVE, op.SELECT)
        self._is_inside_a_function = graph.needed_for(where_true(self._is_used & ~is_passive))
        for node, (condition, value) in switches.products.items():
            if self._is_used[node]:
                self._add_product(node, condition, value)
        for node, (first, second) in list(switches.conjunctions.items()):
            self.add_conjunction(node, first, second)
        for ladder in switches.ladders.values():
            self._add_ladder(ladder)

    def _ends(self, node: int) -> tuple[float, float]:
        """They are a little wide, so that a row that is switched off is never active, and takes no multiplier."""
        low, high = self._spans[:, node].tolist()
        room = opt.IDLE_ROOM * (high - low if high - low < math.inf else min(abs(low), abs(high)))
        return (low and max(low - room, -opt.NO_LIMIT)), (high and min(high + room, opt.NO_LIMIT))

    def add_conjunction(self, node: int, first: Sum, second: Sum) -> None:
        self.bounds[node], own = (0.0, 1.0), {node: 1.0}
        self.rows += [minus(own, first), minus(first, own if first == second else minus(own, minus(second, TRUE)))]
        self.rows += [minus(own, second)] * (first != second)

    def _add_product(self, node: int, condition: Sum, value: Sum) -> None:
        """y = z·f. If a smaller y is never worse, y ≥ L·z and y ≥ f − U·(1 − z) are enough (McCormick, 1976)."""
        scaled, own = self._switches.scaled, {node: 1.0}
        ends = self._ends(int(self._graph.argument(np.array([node]), 1)[0]))
        for sign, is_needed, (near, far) in ((1.0, self._less[node], ends), (-1.0, self._more[node], ends[::-1])):
            if is_needed:
                self.rows.append(combined((sign, scaled(near, condition)), (-sign, own)))
                self.rows.append(combined((sign, value), (-sign, own), (-sign, scaled(far, negation(condition)))))
        # A function may only rise with y within y's true range.
        low, high = self._declared[:, node] if self._is_inside_a_function[node] else (-math.inf, math.inf)
        self.bounds[node] = low, high

    def _add_ladder(self, ladder: Ladder) -> None:
        if not (rungs := sorted(ladder.rungs.values(), key=lambda rung: rung.height)):
            return
        self.ladders.append(rungs)
        self.bounds |= {rung.node: (0.0, 1.0) for rung in rungs}
        self.rows += [{higher.node: 1.0, lower.node: -1.0} for lower, higher in pairwise(rungs)]
        (low, high), gap = self._ends(ladder.node), self._open_end(ladder, rungs)
        # The most that u is where a rung is 0, and the least where it is 1.
        below = [each.threshold - gap * (not each.is_strict and self._less[each.node]) for each in rungs]
        above = [
            each.threshold + gap * (each.is_strict and (ladder.is_whole or self._more[each.node])) for each in rungs
        ]
        if ladder.is_whole:
            low, high = np.clip(self._spans[:, ladder.node].round(), -opt.NO_LIMIT, opt.NO_LIMIT)
        low, high, is_linear = min(low, below[0]), max(high, above[-1]), self._switches.is_linear(ladder.argument)
        nodes, first = [{rung.node: 1.0} for rung in rungs], len(self.rows)
        # u ≤ below₁ + Σ (belowₖ₊₁ − belowₖ)·zₖ, and the mirror image of that.
        for sign, ends, switches, needs, gains in (
            (1.0, [*below, high], nodes, self._less, self._more),
            (-1.0, [*above[::-1], low], [negation(each) for each in nodes[::-1]], self._more, self._less),
        ):
            is_cheap = is_linear and abs(ends[-1]) < opt.NO_LIMIT and (len(rungs) > 1 or gains[rungs[0].node])
            if (is_cheap and ends[0] != ends[-1]) or any(needs[rung.node] for rung in rungs):
                steps = (self._switches.scaled(b - a, z) for (a, b), z in zip(pairwise(ends), switches, strict=True))
                self.rows.append(
                    combined((sign, ladder.argument), (-sign * ends[0], TRUE), *((-sign, each) for each in steps))
                )
        if not ladder.is_whole:
            self.edges += range(first, len(self.rows))
        self._add_ramps(ladder, [rung for rung in rungs if rung.ramp is not None], low, high)

    def _open_end(self, ladder: Ladder, rungs: list[Rung]) -> float:
        """Returns how far beyond its threshold a strict comparison is taken to begin."""
        if ladder.is_whole:
            return 1.0
        thresholds = sorted({rung.threshold for rung in rungs})
        own = min(abs(weight) * self._amounts[node] for node, weight in ladder.argument.items())
        sizes = [*(abs(each) or own for each in thresholds), *np.diff(thresholds)]
        size = min((each for each in sizes if 0 < each < math.inf), default=1.0)
        # HiGHS sees it if it is no smaller than this share of the range, which is the binary's coefficient.
        reach = np.diff(self._spans[:, ladder.node]).item() or size
        gap = opt.OPEN_END * min(2 * reach, opt.WIDEST_OPEN_END * size)
        return float(max(gap, opt.EXACT * max(map(abs, thresholds))))

    def _add_ramps(self, ladder: Ladder, rungs: list[Rung], low: float, high: float) -> None:
        """The incremental form: u fills the segments between the thresholds in order."""
        if not rungs:
            return
        ramps: list[Sum] = [{rung.ramp: 1.0} for rung in rungs if rung.ramp is not None]
        self.bounds |= {node: (-math.inf, math.inf) for ramp in ramps for node in ramp}
        scaled, first, last = self._switches.scaled, rungs[0], rungs[-1]
        shortfall = combined((1.0, ramps[0]), (-1.0, ladder.argument), (first.threshold, {ONE: 1.0}))
        segments = [(shortfall, FALSE, scaled(first.threshold - low, negation({first.node: 1.0})))]
        for (lower, higher), (ramp, following) in zip(pairwise(rungs), pairwise(ramps), strict=True):
            width = higher.threshold - lower.threshold
            segments.append((minus(ramp, following), {higher.node: width}, {lower.node: width}))
        segments.append((ramps[-1], {}, {last.node: high - last.threshold}))
        for segment, least, most in segments:
            self.rows += [minus(least, segment), minus(segment, most)]


def _implied_bounds(statement: Statement) -> Floats:
    box, is_free = np.array([statement.lower, statement.upper]), statement.lower < statement.upper
    is_integer = np.isin(where_true(is_free), statement.integers)
    lower, upper = box[:, is_free]
    box[:, is_free] = Tightener(statement, is_integer).tightened(lower, upper, np.inf) or (lower, upper)
    return box


def _amounts(statement: Statement) -> Floats:
    """Returns, for each node, the smallest amount of it that a constant or a limit speaks of, or ∞."""
    graph, amounts = statement.graph, np.full(len(statement.graph), np.inf)
    is_sum, nodes = graph.is_a(op.LINEAR), np.append(statement.rows, statement.variables)
    for ends in (np.append(statement.row_lower, statement.lower), np.append(statement.row_upper, statement.upper)):
        np.minimum.at(amounts, nodes[ends != 0], np.abs(ends[ends != 0]))
    amounts = np.where(is_sum & (graph.parameter != 0), np.minimum(amounts, np.abs(graph.parameter)), amounts)
    for level in reversed(graph.edges_by_depth()):
        edges = level[is_sum[graph.parent[level]]]
        np.fmin.at(amounts, graph.child[edges], amounts[graph.parent[edges]] / np.abs(graph.weight[edges]))
    return amounts
