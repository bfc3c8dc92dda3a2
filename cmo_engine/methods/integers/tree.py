"""Branch and bound. From the open node with the least bound it dives, which finds whole points early."""

from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Mask, any_true, largest
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.methods.integers.relaxation import Relaxation, Relaxed
from cmo_engine.methods.integers.tightening import Tightener
from cmo_engine.reformulation.rewrite import Solution

MOST_BYTES = 200 * 2**20  # of open nodes. Past half of it the search goes depth first; past all, nodes are dropped
_BYTES_A_NODE = 1000  # apart from its numbers
_WHOLE = 1e-5
_FEW_POINTS = 64  # in a node, that are tried one by one
_FEW_POINTS_IN_ALL = 2**17  # with no more, intervals alone prune the tree: that is quick enough, and misses nothing


class _Node(NamedTuple):
    bound: float
    order: int
    lower: Floats
    upper: Floats
    start: Solution
    branch: tuple[int, int, float] | None = None  # down (0) or up (1), the variable, and how far that moves it


class Tree:
    def __init__(self, incumbent: Incumbent, is_convex: bool) -> None:
        self._incumbent, self._is_convex, program = incumbent, is_convex, incumbent.program
        self._relaxation, self._tightener = Relaxation(incumbent, is_convex), Tightener(program, incumbent.is_integer)
        self._order = count(0, -1)
        self._heap: list[_Node] = []
        self._roots: list[float] = []  # their objectives
        self._stack: list[_Node] = []
        self.root: Relaxed | None = None
        self._most_nodes = max(MOST_BYTES // (_BYTES_A_NODE + 8 * (4 * program.n + program.m)), 2)
        # What moving a variable by 1 has cost, down and up: the sum, and how many times.
        self._costs, self._counts = np.zeros((2, 2, program.n))
        self._closed = np.inf  # the least bound of a node that was closed
        self._is_small = False
        self.is_exhaustive = True  # no node was closed on a guess
        self.is_complete = True  # none was dropped

    def plant(self, start: Solution) -> None:
        """A root. On a nonconvex problem there may be several, as each start may lead to another relaxed minimum."""
        program = self._incumbent.program
        heappush(self._heap, _Node(-np.inf, next(self._order), program.lower, program.upper, start))

    def search(self, most_nodes: float = np.inf) -> bool:
        """Whether it has come to its end."""
        incumbent, last = self._incumbent, self._incumbent.nodes + most_nodes
        while (self._stack or self._heap) and incumbent.nodes < last:
            node: _Node | None = self._stack.pop() if self._stack else heappop(self._heap)
            while node and (node := self._visit(node)):
                self._note(node.bound)
            self._note(np.inf)
        return not (self._stack or self._heap)

    def _note(self, diving: float) -> None:
        bound = min(diving, self._closed, *(node.bound for node in (*self._heap[:1], *self._stack[:1])))
        self._incumbent.note(0, bound if self._is_convex else -np.inf)

    def _close(self, bound: float, is_sure: bool = True) -> None:
        self._closed, self.is_exhaustive = min(self._closed, bound), self.is_exhaustive and is_sure

    def _visit(self, node: _Node) -> _Node | None:
        """The child to go on with."""
        incumbent, integers = self._incumbent, self._incumbent.integers
        if node.bound >= incumbent.cutoff:
            self._close(node.bound)
            return None
        incumbent.note(1)
        if not (box := self._tightener.tightened(node.lower, node.upper, incumbent.cutoff)):
            self._close(incumbent.cutoff)
            return None
        lower, upper = box
        if not self._is_convex and (count := self._count_points(lower, upper)) <= _FEW_POINTS:
            self._try_all(lower, upper)
            return None
        if not (self._is_convex or node.branch):
            self._is_small = count <= _FEW_POINTS_IN_ALL
        if self._is_small:
            halfway = node.start._replace(variables=np.floor((lower + upper) / 2) + 0.25)
            return self._branch(node._replace(lower=lower, upper=upper, start=halfway), (lower < upper)[integers])
        relaxed = self._relaxation.solve(lower, upper, node.start)
        if not node.branch:
            if (
                np.isfinite(relaxed.objective)
                and np.isclose(self._roots, relaxed.objective, rtol=1e-5, atol=1e-6 / incumbent.scales.objective).any()
            ):
                return None
            self._roots.append(relaxed.objective)
            self.root = relaxed
        self._learn(node, relaxed)
        x, bound = (
            relaxed.solution.variables,
            max(relaxed.objective, node.bound)
            if self._is_convex or relaxed.objective == -np.inf
            else relaxed.objective,
        )
        if bound >= incumbent.cutoff:
            self._close(bound, self._is_convex)
            return None
        is_open, distances = (lower < upper)[integers], np.abs(x - x.round())[integers]
        if not any_true(distances > _WHOLE) or not node.branch:  # at the root, rounding is worth a try
            verdict = incumbent.offer(x)
            if not is_open.any():
                is_sure = verdict.outcome == "optimal" or verdict.is_proved
                reached = verdict.candidate.point.objective if verdict.is_feasible else np.inf
                self._close(reached if is_sure else bound, self._is_convex and is_sure)
                return None
            if bound >= incumbent.cutoff:
                self._close(bound, self._is_convex)
                return None
        return self._branch(node._replace(bound=bound, lower=lower, upper=upper, start=relaxed.solution), is_open)

    def _count_points(self, lower: Floats, upper: Floats) -> float:
        has_reals = np.any((lower < upper) & ~self._incumbent.is_integer)
        return np.inf if has_reals else float(np.prod(upper - lower + 1))

    def _try_all(self, lower: Floats, upper: Floats) -> None:
        incumbent, program, is_open = self._incumbent, self._incumbent.program, lower < upper
        for steps in np.ndindex(*(upper - lower + 1)[is_open].astype(int)):
            x = lower.copy()
            x[is_open] += steps
            point = program.at(x)
            if point.objective < incumbent.cutoff and largest(point.excess * incumbent.scales.rows) < _WHOLE:
                incumbent.offer(x)
            incumbent.observer.look_up()
        self._close(incumbent.cutoff)

    def _learn(self, node: _Node, relaxed: Relaxed) -> None:
        rise = min(relaxed.objective, self._incumbent.objective) - node.bound
        if node.branch and np.isfinite(rise):
            side, variable, distance = node.branch
            self._costs[side, variable] += max(rise, 0.0) / max(distance, 0.01)
            self._counts[side, variable] += 1

    def _branch(self, node: _Node, is_open: Mask) -> _Node:
        """On the variable whose two sides are both likely to raise the bound the most."""
        choices = self._incumbent.integers[is_open]
        x = np.clip(node.start.variables[choices], node.lower[choices], node.upper[choices])
        below = np.minimum(np.floor(x + _WHOLE), node.upper[choices] - 1)
        distances = np.maximum([x - below, below + 1 - x], 0.0)
        usual = self._costs.sum() / max(self._counts.sum(), 1) or 1.0
        costs = np.where(self._counts > 0, self._costs / self._counts, usual)[:, choices]
        scores = np.maximum(costs * distances, 1e-6 * usual).prod(axis=0) * (1e-30 + (distances.min(axis=0) > _WHOLE))
        variable, best = int(choices[scores.argmax()]), scores.argmax()
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[variable], upper[variable] = below[best] + 1, below[best]
        down = node._replace(order=next(self._order), upper=upper, branch=(0, variable, distances[0, best]))
        up = node._replace(order=next(self._order), lower=lower, branch=(1, variable, distances[1, best]))
        near, far = (down, up) if distances[0, best] < 0.3 else (up, down)
        if len(self._heap) < self._most_nodes // 2 and not self._stack:
            heappush(self._heap, far)
        elif len(self._stack) < self._most_nodes // 2:
            self._stack.append(far)
        else:
            self.is_complete = False
            self._close(far.bound, is_sure=False)
        return near
