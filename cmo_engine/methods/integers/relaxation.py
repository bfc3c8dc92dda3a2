"""The continuous problem at a node of the tree. It is planned once, and each solve starts from the node's parent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import ROUNDING, Floats, largest, total_size
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.linear.kkt import kkt_system
from cmo_engine.methods.auto.stepping.implicit import ImplicitLoop
from cmo_engine.methods.auto.stepping.predictor import PredictorCorrectorLoop, is_convex_quadratic
from cmo_engine.methods.auto.stepping.progress import Progress
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Settings
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.reformulation.fixing import Sums
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.reformulation.units import Scales

OnBound = Callable[[float], None]  # told of a node's bound while it rises

_WARM = Settings(regularization=1e-2, bound_push=0.1, keeps_multipliers=True)
_PREDICTING = Settings(regularization=1e-2, predicts=True)
_COLD = Settings(regularization=1e-2)
_MOST_STEPS, _PATIENCE = 150, 25
_SOLVED, _VIOLATED = 1e-6, 1e-4  # in the scaled problem
_STEPS_FOR_A_BOUND = 4  # once it is solved
_NEAR, _FRACTIONAL = 0.02, 0.1  # of the way from a node's bound to the cutoff; and from a whole number
_WIDE = 1e4  # the middle of a wider range says nothing
_NARROW = 1e-7  # of its unit: a variable with less room is held
_CLOSE = 1e-6  # of the objective: a bound this near needs no more steps
_LEVEL = 1e-11  # of the objective: a slope that changes it by no more over a variable's size is rounding


class Relaxed(NamedTuple):
    solution: Solution
    objective: float  # ∞ if the node seems infeasible, and −∞ if nothing was learnt
    is_sure: bool = False  # for a convex problem: no point of the node is lower


class Relaxation:
    """`drops_rows` says that some big Ms could not be shrunk. Their rows only count where the integers are fixed."""

    def __init__(self, incumbent: Incumbent, is_convex: bool) -> None:
        self._incumbent, self._is_convex = incumbent, is_convex
        self._plan()

    def _plan(self) -> None:
        incumbent, whole, self._planned_at = self._incumbent, self._incumbent.program, self._incumbent.gate.objective
        box = incumbent.tightener.tightened(whole.lower, whole.upper, self._planned_at) or (whole.lower, whole.upper)
        self._program, self._scales, statement = whole, incumbent.scales, incumbent.shrunk(*box)
        if statement is not incumbent.sums.statement:
            self._program = compiled(statement, whole.nonzero_limit, may_split=False)
            self._scales = Scales.at(self._program.at(incumbent.start.x))
        self.drops_rows = incumbent.big_ms.relaxed(statement) is not statement
        self._system = kkt_system(self._program)
        self._first = _PREDICTING if is_convex_quadratic(self._program) else _WARM

    def solve(self, lower: Floats, upper: Floats, start: Solution, on_bound: OnBound) -> Relaxed:
        incumbent, whole, self._box = self._incumbent, self._incumbent.program, (lower, upper)
        if self.drops_rows and incumbent.gate.objective < self._planned_at:  # a better point may shrink them
            self._plan()
        # Of the bounds that were tightened on continuous variables, the steps only use those that leave no room.
        bounds = np.where(incumbent.is_integer, [lower, upper], [whole.lower, whole.upper])
        is_held = ~incumbent.is_integer & (upper - lower <= _NARROW * self._scales.variables)
        value = np.where(upper >= whole.upper, upper, np.where(lower <= whole.lower, lower, (lower + upper) / 2))
        low, high = np.where(is_held, value, bounds)
        if not self.drops_rows:
            found = self._by_steps(low, high, start, self._first)
            found = found or self._by_steps(low, high, _centred(low, high, start), _COLD)
            if found and (found.is_sure or not self._is_convex):
                return found
        statement = Sums(incumbent.shrunk(lower, upper)).put_in(*map(whole.with_fixed, bounds))
        verdict = incumbent.solve(incumbent.big_ms.relaxed(statement), start.variables)
        solution = _solution(verdict.candidate)
        if verdict.accuracy and verdict.inner:
            error = 10 * verdict.accuracy.objective_error
            return Relaxed(solution, verdict.inner.candidate.point.objective - error * self._is_convex, True)
        is_lost = verdict.is_proved or not (self._is_convex or verdict.is_feasible)
        return Relaxed(solution, np.inf if is_lost else -np.inf, verdict.is_proved)

    def _by_steps(self, lower: Floats, upper: Floats, start: Solution, settings: Settings) -> Relaxed | None:
        """Returns None if the steps did not settle the node, and the certificate has to."""
        program = self._program.within(lower, upper)
        warm = Candidate(program.at(np.clip(start.variables, lower, upper)), start.multipliers, start.bound_multipliers)
        scaled = ScaledProgram(program, self._scales)
        kind = PredictorCorrectorLoop if settings.predicts and scaled.has_bounds else ImplicitLoop
        loop, progress, solved_steps = kind(scaled, self._system, warm, settings), Progress(), 0
        for _ in range(_MOST_STEPS):
            candidate, solved_steps = loop.candidate, solved_steps + (loop.error < _SOLVED)
            # Small residuals are no bound: in a long valley, or beside a steep penalty, much may be left to gain.
            if self._is_convex and self._is_decided(loop, bound := self._dual_bound(candidate)):
                return Relaxed(_solution(candidate), bound, True)
            if solved_steps > _STEPS_FOR_A_BOUND * self._is_convex:
                return Relaxed(_solution(candidate), candidate.point.objective)
            if loop.schedule.is_resisted and loop.violation > _VIOLATED:
                return Relaxed(_solution(candidate), np.inf)
            self._incumbent.observer.look_up()
            progress.note(candidate, loop.error, loop.violation, loop.position.objective)
            if not (loop.error < np.inf and progress.idle_steps < _PATIENCE and loop.step()):
                break
        if self._is_convex or settings is _WARM or not loop.error < np.inf:
            return None
        # No proof is at stake, so a node is not worth more steps than these.
        return Relaxed(_solution(candidate), -np.inf if loop.violation > _VIOLATED else candidate.point.objective)

    def _is_decided(self, loop: ImplicitLoop, bound: float) -> bool:
        """Returns whether the node will be closed, or split, whatever further steps may find."""
        cutoff, point = self._incumbent.gate.cutoff, loop.candidate.point
        if bound >= cutoff or (loop.error < _SOLVED and point.objective - bound <= _CLOSE * abs(point.objective)):
            return True
        is_known = loop.violation < _VIOLATED and point.objective - bound < _NEAR * (cutoff - bound) < np.inf
        is_known |= loop.error < _SOLVED and point.objective < cutoff and bound > -np.inf
        return is_known and largest((point.x - point.x.round())[self._incumbent.integers]) > _FRACTIONAL

    def _dual_bound(self, candidate: Candidate) -> float:
        """Returns the least that the Lagrangian's tangent takes within the bounds. If it is convex, that is a bound."""
        point, program = candidate.point, candidate.point.program
        ends = np.where(candidate.multipliers > 0, program.row_upper, program.row_lower)
        multipliers = candidate.multipliers * np.isfinite(ends)
        slopes = point.lagrangian_gradient(multipliers)
        is_level = np.abs(slopes) * np.maximum(np.abs(point.x), self._scales.variables) <= _LEVEL * abs(point.objective)
        falls = np.where(is_level, 0.0, slopes * (np.where(slopes > 0, *self._box) - point.x))
        bound = point.objective + multipliers @ np.where(multipliers == 0, 0.0, point.rows - ends) + falls.sum()
        return float(np.fmax(bound - ROUNDING * (total_size(falls) + total_size(point.gradient * point.x)), -np.inf))


def _centred(lower: Floats, upper: Floats, start: Solution) -> Solution:
    return start._replace(
        variables=np.where(upper - lower < _WIDE * (1 + np.abs(start.variables)), (lower + upper) / 2, start.variables)
    )


def _solution(candidate: Candidate) -> Solution:
    return Solution(candidate.point.x, candidate.multipliers, candidate.bound_multipliers)
