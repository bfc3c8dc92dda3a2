"""Branch and bound. From the open node with the least bound it dives, which finds whole points early."""

from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from cmo_engine.arrays import Floats, Mask, any_true, largest, where_true
from cmo_engine.certificate.gate import Basis
from cmo_engine.methods.auto.strategy import from_cold_start
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.methods.integers.relaxation import OnBound, Relaxed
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


class NodeSolver(Protocol):
    drops_rows: bool  # its points may break a row although their integers are whole

    def solve(self, lower: Floats, upper: Floats, start: Solution, on_bound: OnBound) -> Relaxed: ...


class Tree:
    def __init__(self, incumbent: Incumbent, relaxation: NodeSolver, basis: Basis) -> None:
        """`basis` is that of the relaxation's bounds."""
        self._incumbent, self._gate, self._relaxation, self._basis = incumbent, incumbent.gate, relaxation, basis
        self._is_convex, program = basis is not Basis.LOCAL_SOLVES, incumbent.program
        self._order = count(0, -1)
        self._heap: list[_Node] = []
        self._roots: list[float] = []  # their objectives
        self._stack: list[_Node] = []
        self.root: Relaxed | None = None
        self._most_nodes = max(MOST_BYTES // (_BYTES_A_NODE + 8 * (4 * program.n + program.m)), 2)
        # What moving a variable by 1 has cost, down and up: the sum, and how many times.
        self._costs, self._counts = np.zeros((2, 2, program.n))
        self._closed = np.inf  # the least bound of a node that was closed; −∞ once one was closed on a guess
        self._is_small = False
        self.is_complete = True  # no node was dropped

    def plant(self, start: Solution) -> None:
        """A root. On a nonconvex problem there may be several, as each start may lead to another relaxed minimum."""
        program = self._incumbent.program
        heappush(self._heap, _Node(-np.inf, next(self._order), program.lower, program.upper, start))

    def search(self, most_nodes: float = np.inf) -> bool:
        """Returns whether it has come to its end."""
        last = self._gate.nodes + most_nodes
        while (self._stack or self._heap) and self._gate.nodes < last and not self._gate.is_void(self._basis):
            node: _Node | None = self._stack.pop() if self._stack else heappop(self._heap)
            while node and (node := self._visit(node)):
                self._note(node.bound)
            self._note(np.inf)
        return not (self._stack or self._heap)

    def _note(self, diving: float) -> None:
        open_bounds = [diving, *(node.bound for node in (*self._heap[:1], *self._stack[:1]))]
        if self._is_convex:
            self._incumbent.note(0, min(self._closed, *open_bounds), self._basis)
        else:  # only intervals and single points prove anything here, and only once no node is left
            self._incumbent.note(0, self._closed if min(open_bounds) == np.inf else -np.inf, Basis.OWN_PROOF)

    def _close(self, bound: float, is_proved: bool = True) -> None:
        self._closed = min(self._closed, bound if is_proved else -np.inf)

    def _visit(self, node: _Node) -> _Node | None:
        """Returns the child to go on with."""
        incumbent, gate, integers = self._incumbent, self._gate, self._incumbent.integers
        if node.bound >= gate.cutoff:
            self._close(node.bound, self._is_convex)
            return None
        incumbent.note(1)
        # Where bounds are reported, nothing below the best point is cut off, so that a gap can close in full.
        level = gate.objective if self._is_convex else gate.cutoff
        if not (box := incumbent.tightener.tightened(node.lower, node.upper, level)) or not self._is_convex:
            self._close(level)
        if not box:
            return None
        lower, upper = box
        node, is_open = node._replace(lower=lower, upper=upper), (lower < upper) & incumbent.is_integer
        if not self._is_convex:
            if (count := self._count_points(lower, upper)) <= _FEW_POINTS:
                self._try_all(lower, upper)
                return None
            self._is_small = self._is_small if node.branch else count <= _FEW_POINTS_IN_ALL
        if self._is_small:
            halfway = node.start._replace(variables=np.floor((lower + upper) / 2) + 0.25)
            return self._branch(node._replace(start=halfway), is_open)
        relaxed = self._relaxation.solve(lower, upper, node.start, lambda bound: self._note(max(bound, node.bound)))
        if not (node.branch or self._is_new_root(relaxed)):
            return None
        self._learn(node, relaxed)
        x, is_inherited = relaxed.solution.variables, self._is_convex or relaxed.objective == -np.inf
        bound = max(relaxed.objective, node.bound) if is_inherited else relaxed.objective
        is_whole = not any_true(np.abs(x - x.round())[integers] > _WHOLE)
        if bound < gate.cutoff and not any_true(is_open):
            self._close_leaf(x, bound)
            return None
        if bound < gate.cutoff and (is_whole or not node.branch) and not incumbent.is_tried(x):
            incumbent.offer(x)  # at the root, rounding is worth a try
        if bound >= gate.cutoff:
            self._close(bound, self._is_convex)
            return None
        node = node._replace(bound=bound, start=relaxed.solution)
        if relaxed.objective == -np.inf and any_true(is_open & incumbent.lifts_a_limit):
            return self._branch(node, is_open & incumbent.lifts_a_limit)
        if (is_whole or self._relaxation.drops_rows) and any_true(is_culprit := incumbent.culprits(x, is_open)):
            return self._branch(node, is_culprit, leaves_x=True)
        return self._branch(node, is_open)

    def _is_new_root(self, relaxed: Relaxed) -> bool:
        near = 1e-6 / self._incumbent.scales.objective
        if np.isfinite(relaxed.objective) and np.isclose(self._roots, relaxed.objective, rtol=1e-5, atol=near).any():
            return False
        self._roots.append(relaxed.objective)
        self.root = relaxed
        return True

    def _close_leaf(self, x: Floats, bound: float) -> None:
        """All integers are fixed, so the certificate decides."""
        verdict, objective = self._incumbent.offer(x)
        if self._is_convex and not (verdict.is_final or verdict.is_proved):
            verdict, objective = self._incumbent.offer(x, from_cold_start)
        if verdict.is_proved or (self._is_convex and verdict.outcome == "optimal" and objective < np.inf):
            self._close(objective)
        else:
            self._close(bound, self._is_convex)

    def _count_points(self, lower: Floats, upper: Floats) -> float:
        has_reals = np.any((lower < upper) & ~self._incumbent.is_integer)
        return np.inf if has_reals else float(np.prod(upper - lower + 1))

    def _try_all(self, lower: Floats, upper: Floats) -> None:
        incumbent, program, is_open = self._incumbent, self._incumbent.program, lower < upper
        for steps in np.ndindex(*(upper - lower + 1)[is_open].astype(int)):
            x = lower.copy()
            x[is_open] += steps
            point = program.at(x)
            if point.objective < self._gate.cutoff and largest(point.excess * incumbent.scales.rows) < _WHOLE:
                verdict, objective = incumbent.offer(x)
                self._close(objective, objective <= point.objective + 1e-9 * abs(objective) or verdict.is_proved)
            incumbent.observer.look_up()
        self._close(self._gate.cutoff)

    def _learn(self, node: _Node, relaxed: Relaxed) -> None:
        rise = min(relaxed.objective, self._gate.objective) - node.bound
        if node.branch and np.isfinite(rise):
            side, variable, distance = node.branch
            self._costs[side, variable] += max(rise, 0.0) / max(distance, 0.01)
            self._counts[side, variable] += 1

    def _branch(self, node: _Node, is_open: Mask, leaves_x: bool = False) -> _Node:
        """Splits on the variable whose two sides are both likely to raise the bound the most. Returns the side nearer
        to the node's point, or with `leaves_x` the other."""
        choices = where_true(is_open)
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
        near, far = (down, up) if (distances[0, best] < 0.3) != leaves_x else (up, down)
        if len(self._heap) < self._most_nodes // 2 and not self._stack:
            heappush(self._heap, far)
        elif len(self._stack) < self._most_nodes // 2:
            self._stack.append(far)
        else:
            self.is_complete = False
            self._close(far.bound, self._is_convex)
        return near
