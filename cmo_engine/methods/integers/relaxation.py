"""The continuous problem at a node of the tree. It is planned once, and each solve starts from the node's parent."""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.graph.program import Candidate
from cmo_engine.linear.kkt import kkt_system
from cmo_engine.methods.auto.implicit import ImplicitLoop
from cmo_engine.methods.auto.predictor import PredictorCorrectorLoop, is_convex_quadratic
from cmo_engine.methods.auto.progress import Progress
from cmo_engine.methods.auto.scaled import ScaledProgram
from cmo_engine.methods.auto.schedule import Settings
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.reformulation.rewrite import Solution

_WARM = Settings(softness=1e-2, push=0.1, keeps_multipliers=True)
_PREDICTING = Settings(softness=1e-2, predicts=True)
_COLD = Settings(softness=1e-2)
_MOST_STEPS, _PATIENCE = 150, 25
_SOLVED, _VIOLATED = 1e-6, 1e-4  # in the scaled problem
_NEAR, _FRACTIONAL = 0.02, 0.1  # of the way from a node's bound to the cutoff; and from a whole number
_WIDE = 1e4  # the middle of a wider range says nothing
_NARROW = 1e-7  # of its unit: a variable with less room is held


class Relaxed(NamedTuple):
    solution: Solution
    objective: float  # ∞ if the node seems infeasible, and −∞ if nothing was learnt
    is_sure: bool = False  # for a convex problem: no point of the node is lower


class Relaxation:
    def __init__(self, incumbent: Incumbent, is_convex: bool) -> None:
        self._incumbent, self._is_convex, self._system = incumbent, is_convex, kkt_system(incumbent.program)
        self._first = _PREDICTING if is_convex_quadratic(incumbent.program) else _WARM

    def solve(self, lower: Floats, upper: Floats, start: Solution) -> Relaxed:
        """Of the bounds that were tightened on continuous variables, only those that leave no room are used."""
        incumbent, whole, self._box = self._incumbent, self._incumbent.program, (lower, upper)
        is_held = ~incumbent.is_integer & (upper - lower <= _NARROW * incumbent.scales.variables)
        value = np.where(upper >= whole.upper, upper, np.where(lower <= whole.lower, lower, (lower + upper) / 2))
        lower, upper = (
            np.where(incumbent.is_integer, own, np.where(is_held, value, given))
            for own, given in ((lower, whole.lower), (upper, whole.upper))
        )
        found = self._by_steps(lower, upper, start, self._first) or self._by_steps(
            lower, upper, _centred(lower, upper, start), _COLD
        )
        if found and (found.is_sure or not self._is_convex):
            return found
        verdict = incumbent.solve_within(lower, upper, start.variables)
        solution, objective = _solution(verdict.candidate), verdict.candidate.point.objective
        if verdict.outcome == "optimal":
            return Relaxed(solution, objective, True)
        is_lost = verdict.is_proved or not (self._is_convex or verdict.is_feasible)
        return Relaxed(solution, np.inf if is_lost else -np.inf, verdict.is_proved)

    def _by_steps(self, lower: Floats, upper: Floats, start: Solution, settings: Settings) -> Relaxed | None:
        incumbent = self._incumbent
        program = incumbent.program.within(lower, upper)
        warm = Candidate(program.at(np.clip(start.variables, lower, upper)), start.multipliers, start.bound_multipliers)
        scaled = ScaledProgram(program, incumbent.scales)
        kind = PredictorCorrectorLoop if settings.predicts and scaled.has_bounds else ImplicitLoop
        loop = kind(scaled, self._system, warm, settings)
        progress = Progress()
        for _ in range(_MOST_STEPS):
            candidate = loop.candidate
            if loop.error < _SOLVED:
                return Relaxed(_solution(candidate), candidate.point.objective, True)
            if self._is_convex and self._is_decided(loop, bound := _dual_bound(candidate, *self._box)):
                return Relaxed(_solution(candidate), bound, True)
            if loop.schedule.is_resisted and loop.violation > _VIOLATED:
                return Relaxed(_solution(candidate), np.inf)
            incumbent.observer.look_up()
            progress.note(candidate, loop.error, loop.violation, loop.position.objective)
            if not (loop.error < np.inf and progress.idle_steps < _PATIENCE and loop.step()):
                break
        if self._is_convex or settings is _WARM or not loop.error < np.inf:
            return None
        # No proof is at stake, so a node is not worth more steps than these.
        return Relaxed(_solution(candidate), -np.inf if loop.violation > _VIOLATED else candidate.point.objective)

    def _is_decided(self, loop: ImplicitLoop, bound: float) -> bool:
        """Whether the node will be closed, or split, whatever further steps may find."""
        incumbent, point = self._incumbent, loop.candidate.point
        if bound >= incumbent.cutoff:
            return True
        is_known = loop.violation < _VIOLATED and point.objective - bound < _NEAR * (incumbent.cutoff - bound) < np.inf
        return is_known and largest((point.x - point.x.round())[incumbent.integers]) > _FRACTIONAL


def _centred(lower: Floats, upper: Floats, start: Solution) -> Solution:
    return start._replace(
        variables=np.where(upper - lower < _WIDE * (1 + np.abs(start.variables)), (lower + upper) / 2, start.variables)
    )


def _solution(candidate: Candidate) -> Solution:
    return Solution(candidate.point.x, candidate.multipliers, candidate.bound_multipliers)


def _dual_bound(candidate: Candidate, lower: Floats, upper: Floats) -> float:
    """The least that the Lagrangian's tangent takes within the bounds. If it is convex, that is a bound."""
    point, program = candidate.point, candidate.point.program
    ends = np.where(candidate.multipliers > 0, program.row_upper, program.row_lower)
    multipliers = candidate.multipliers * np.isfinite(ends)
    slopes = point.lagrangian_gradient(multipliers)
    falls = np.where(slopes == 0, 0.0, slopes * (np.where(slopes > 0, lower, upper) - point.x))
    return float(point.objective + multipliers @ np.where(multipliers == 0, 0.0, point.rows - ends) + falls.sum())
