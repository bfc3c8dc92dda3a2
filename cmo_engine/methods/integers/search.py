"""Our own searches among whole numbers: which run, and in what order."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, any_true, irregular
from cmo_engine.certificate.gate import Basis
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.evaluation.values import is_varying
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.methods.integers.relaxation import Relaxation
from cmo_engine.methods.integers.tree import Tree
from cmo_engine.methods.run import Start
from cmo_engine.reformulation.rewrite import Solution

_NODES_BEFORE_TANGENTS = 20  # a search that ends within these is quicker than setting up HiGHS
_NARROW = 4  # entries in the Hessian's triangle, for each of its variables
_OTHER_STARTS = 4


def _has_narrow_terms(program: Program) -> bool:
    """A few tangents describe a function of two or three variables, but not a dense quadratic form."""
    pattern = program.hessian
    return len(pattern.rows) <= _NARROW * len(np.union1d(pattern.rows, pattern.columns))


class IntegerSearch:
    """It only hands evidence to the gate. HiGHS is loaded by the searches that need it."""

    def __init__(self, incumbent: Incumbent, gap: float, method: dict[str, Any]) -> None:
        """The name of the search that runs is put into `method`."""
        self._incumbent, self._gate, self._gap, program = incumbent, incumbent.gate, gap, incumbent.program
        is_varying_term = is_varying(incumbent.sums.statement)[incumbent.sums.terms.nodes]
        self.is_linear = program.n > 0 and not any_true(is_varying_term & (incumbent.sums.places < 0))
        self.is_convex = is_convex(program)
        self._relaxation = cache(partial(Relaxation, incumbent, self.is_convex))
        self.method, method["search"] = method, "highs" if self.is_linear else "branch_and_bound"

    def run(self, start: Start) -> None:
        incumbent, program = self._incumbent, self._incumbent.program
        incumbent.note()
        if self._has_no_whole_point():
            incumbent.note(0, np.inf)
            return
        if start.is_warm or self._meets_the_rows(start):
            incumbent.offer(start.x)
        root = Solution(start.x, start.multipliers, start.bound_multipliers)
        if not program.n:
            incumbent.note(1, incumbent.offer(start.x)[1])
        elif self.is_linear:
            self._search_linear(root)
        elif self.is_convex:
            self._search_convex(root)
        else:
            self._search_locally(root)

    def _tree(self, root: Solution, basis: Basis) -> Tree:
        tree = Tree(self._incumbent, self._relaxation(), basis)
        tree.plant(root)
        return tree

    def _search_linear(self, root: Solution) -> None:
        from cmo_engine.methods.integers.linear import LinearRelaxation

        tree = Tree(self._incumbent, LinearRelaxation(self._incumbent, self._gap, self._relaxation), Basis.HIGHS)
        tree.plant(root)
        tree.search()
        if self._gate.is_void(Basis.HIGHS):
            self.method["search"] = "branch_and_bound"
            self._tree(root, Basis.OWN_PROOF).search()

    def _search_convex(self, root: Solution) -> None:
        incumbent, program, tree = self._incumbent, self._incumbent.program, self._tree(root, Basis.OWN_PROOF)
        if (
            _has_narrow_terms(program)
            and not tree.search(_NODES_BEFORE_TANGENTS)
            and tree.root
            and np.isfinite(tree.root.objective)
            and (box := incumbent.tightener.tightened(program.lower, program.upper, self._gate.objective))
        ):
            from cmo_engine.methods.integers.outer import OuterApproximation

            self.method["search"] = "outer_approximation"
            OuterApproximation(incumbent, tree.root.solution.variables, box, self._gap).search()
            if self._gate.is_closed:
                return
            self.method["search"] = "branch_and_bound"
        tree.search()

    def _search_locally(self, root: Solution) -> None:
        incumbent, program, tree = self._incumbent, self._incumbent.program, self._tree(root, Basis.LOCAL_SOLVES)
        tree.search()
        for x in self._other_starts(root.variables):
            if self._gate.is_closed:
                break
            if best := self._gate.best:
                incumbent.offer(np.where(incumbent.is_integer, best.candidate.point.x, x))
            tree.plant(Solution(x, np.zeros(program.m), np.zeros(program.n)))
            tree.search()
        if tree.is_complete and self._gate.best:
            self._gate.add_bound(self._gate.cutoff, Basis.LOCAL_SOLVES)

    def _other_starts(self, x: Floats) -> Iterator[Floats]:
        program, units = self._incumbent.program, self._incumbent.scales.variables
        reach = 2 * np.maximum(np.abs(x := np.clip(x, program.lower, program.upper)), units)
        low, high = np.maximum(program.lower, x - reach), np.minimum(program.upper, x + reach)
        for turn in range(_OTHER_STARTS):
            yield low + (high - low) * (1 + (-1) ** turn * 0.9 * irregular(program.n, turn // 2 / 3)) / 2

    def _has_no_whole_point(self) -> bool:
        """Returns whether an integer's bounds, or a strict range such as 0 < n < 1, hold no whole number."""
        statement = self._incumbent.program.statement
        is_empty = (np.ceil(statement.lower) > statement.upper)[statement.integers]
        return bool(is_empty.any() or (statement.row_lower > statement.row_upper).any())

    def _meets_the_rows(self, start: Start) -> bool:
        incumbent = self._incumbent
        point = incumbent.program.at(np.clip(start.x, *incumbent.held_at(start.x)))
        return not np.count_nonzero(point.excess) and bool(np.isfinite(point.objective))
