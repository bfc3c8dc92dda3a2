"""The method `auto`, set up for a problem with integers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cmo_engine.arrays import Floats, irregular
from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.convexity import is_convex
from cmo_engine.graph.model import Model
from cmo_engine.graph.parts import compiled
from cmo_engine.graph.program import Candidate, Program
from cmo_engine.methods.integers.incumbent import Incumbent, Unbounded
from cmo_engine.methods.integers.tree import Tree
from cmo_engine.methods.observer import Interrupted, Observer, Sample
from cmo_engine.methods.run import Run, Start
from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.floors import floors_as_integers
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.kinks import smooth_kinks
from cmo_engine.reformulation.pieces import join_pieces
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Request
from cmo_engine.spec.result import StopReason

_NODES_BEFORE_TANGENTS = 20  # a search that ends within these is quicker than setting up HiGHS
_NARROW = 4  # entries in the Hessian's triangle, for each of its variables
_OTHER_STARTS = 4


class IntegerSolver:
    def __init__(self, request: Request, model: Model, limits: Limits) -> None:
        self._tolerances, self._gap = Tolerances.of(request.stop.tolerance), request.stop.gap
        rewrites = absorb_bounds, floors_as_integers, partial(join_pieces, nonzero_limit=limits.nonzeros), smooth_kinks
        self.formulation = Formulation(model, limits.nonzeros, rewrites, partial(compiled, may_split=False))

    def run(self, start: Start, observer: Observer) -> Run:
        program = self.formulation.program
        origin = program.at(np.clip(start.x, program.lower, program.upper))
        incumbent = Incumbent(self.formulation, origin, self._tolerances, self._gap, observer)
        blank = Candidate.bare(program.at(np.clip(origin.x, *incumbent.held_at(origin.x))))
        observer.record(
            Sample(0, 0.0, np.nan, np.nan, np.nan, blank.point.x, blank.multipliers, blank.bound_multipliers)
        )
        search = _Search(incumbent, self._gap)
        reason: StopReason
        try:
            verdict = search.run(start) or Verdict("unsolved", FirstOrder(blank, incumbent.scales))
            reason = "converged" if verdict.outcome in ("optimal", "infeasible") else "stalled"
        except Interrupted as stop:
            verdict, reason = (
                _as_feasible(incumbent.best) or Verdict("unsolved", FirstOrder(blank, incumbent.scales)),
                stop.reason,
            )
        except Unbounded as found:
            verdict, reason = found.verdict, "diverged"
        run = Run(verdict, reason, {"name": "auto", "search": search.name}, search=observer.search)
        run.is_global = verdict.outcome == "optimal" and incumbent.bound >= incumbent.cutoff
        if reason == "stalled":
            run.advice = "The problem is not proved convex, so the search may have missed points. Try 'multistart'."
        return run


def _has_narrow_terms(program: Program) -> bool:
    """A few tangents describe a function of two or three variables, but not a dense quadratic form."""
    pattern = program.hessian
    return len(pattern.rows) <= _NARROW * len(np.union1d(pattern.rows, pattern.columns))


def _as_feasible(verdict: Verdict | None) -> Verdict | None:
    return verdict and replace(verdict, outcome="feasible", accuracy=None)


class _Search:
    def __init__(self, incumbent: Incumbent, gap: float) -> None:
        self._incumbent, self._gap, program = incumbent, gap, incumbent.program
        self._is_linear = not program.is_curved and program.tape.degree[program.objective_node] <= 1 and program.n > 0
        self.name = "highs" if self._is_linear else "branch_and_bound"

    def run(self, start: Start) -> Verdict | None:
        """None if nothing was found, and nothing proved."""
        incumbent, program = self._incumbent, self._incumbent.program
        incumbent.note()
        fixed = program.statement.lower[np.intersect1d(program.fixed, program.statement.integers)]
        if np.any(fixed % 1) or np.any((np.ceil(program.lower) > program.upper)[incumbent.integers]):
            return self._ending(is_complete=True, is_exhaustive=True)
        if start.is_warm or self._meets_the_rows(start):
            incumbent.offer(start.x)
        if self._is_linear:
            from cmo_engine.methods.integers.linear import by_highs  # HiGHS is only loaded by those who need it

            return self._ending(is_complete := by_highs(incumbent, self._gap), is_complete)
        tree = Tree(incumbent, convex := is_convex(program))
        tree.plant(Solution(start.x, start.multipliers, start.bound_multipliers))
        suits_tangents = convex and _has_narrow_terms(program)
        if (
            suits_tangents
            and not tree.search(_NODES_BEFORE_TANGENTS)
            and tree.root
            and np.isfinite(tree.root.objective)
        ):
            from cmo_engine.methods.integers.outer import OuterApproximation

            self.name = "outer_approximation"
            if OuterApproximation(incumbent, program.at(tree.root.solution.variables), self._gap).search():
                return self._ending(is_complete=True, is_exhaustive=True)
            self.name = "branch_and_bound"
        tree.search()
        for x in () if convex else self._other_starts(start.x):
            if tree.is_exhaustive:
                break
            if incumbent.best:
                incumbent.offer(np.where(incumbent.is_integer, incumbent.best.candidate.point.x, x))
            tree.plant(Solution(x, np.zeros(program.m), np.zeros(program.n)))
            tree.search()
        return self._ending(tree.is_complete, tree.is_exhaustive)

    def _other_starts(self, x: Floats) -> Iterator[Floats]:
        program, units = self._incumbent.program, self._incumbent.scales.variables
        reach = 2 * np.maximum(np.abs(x := np.clip(x, program.lower, program.upper)), units)
        low, high = np.maximum(program.lower, x - reach), np.minimum(program.upper, x + reach)
        for turn in range(_OTHER_STARTS):
            yield low + (high - low) * (1 + (-1) ** turn * 0.9 * irregular(program.n, turn // 2 / 3)) / 2

    def _meets_the_rows(self, start: Start) -> bool:
        incumbent = self._incumbent
        point = incumbent.program.at(np.clip(start.x, *incumbent.held_at(start.x)))
        return not np.count_nonzero(point.excess) and bool(np.isfinite(point.objective))

    def _ending(self, is_complete: bool, is_exhaustive: bool) -> Verdict | None:
        incumbent, program = self._incumbent, self._incumbent.program
        if (best := incumbent.best) and best.outcome != "optimal":
            incumbent.offer(best.candidate.point.x, is_thorough=True)
        if best := incumbent.best:
            return best if is_complete and best.outcome == "optimal" else _as_feasible(best)
        if not is_exhaustive:
            return None
        x = np.clip(incumbent.scales.origin.x, *incumbent.held_at(incumbent.scales.origin.x))
        return Verdict("infeasible", FirstOrder(Candidate.bare(program.at(x)), incumbent.scales), is_proved=True)
