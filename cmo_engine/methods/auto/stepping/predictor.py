"""Steps that use each factorization twice, after Mehrotra.

A trial step without a barrier tells how far the barrier may fall, and what second-order error in the products gap·dual
the real step must make up.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine.arrays import Floats, dot, plus_times, smallest_entry
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.stepping.implicit import HARD_CUT, LONGEST_DT, ImplicitLoop
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Settings
from cmo_engine.methods.auto.stepping.step_system import Direction

_REGULARIZATION = 1e-9  # 1/dt and δ: enough for a factorization without pivoting
_MOST_OF_THE_WAY = 0.995  # to the nearest bound
_DEPTH, _MOST_OF_A_BOX = 1.5, 0.3  # the first point is this many times as far inside as its step ended outside
_SHORT = 0.5  # of a step: if the bounds leave less, the correction may be to blame
_STEEPEST_FALL, _HIGHEST_RISE = 1e-2, 30.0  # of the barrier: in one step, and above its first weight
_LEAST_DUAL = 1e-2  # of weight/gap
_BLOCKED = 1e-2  # of a step
_MOST_SETBACKS = 3
_PLAIN = 1e10  # a ratio of gap to dual beyond this needs no trend to tell whether its end holds
_TELLING_FALL = 0.1  # of the products: over a smaller one, which gaps close is lost in their jitter


def is_convex_quadratic(program: Program) -> bool:
    return program.has_constant_hessian and program.tape.is_smooth and not program.has_ties and is_convex(program)


@dataclass(slots=True)
class _Move:
    direction: Direction
    dual_changes: Floats
    primal: float  # the lengths that the bounds allow
    dual: float


def _room(values: Floats, changes: Floats) -> float:
    return _MOST_OF_THE_WAY / max(-smallest_entry(changes / values), _MOST_OF_THE_WAY)


class _PredictingLoop(ImplicitLoop):
    _marked: tuple[float, Floats | float] = np.inf, 1.0  # a mean product, and the ratios of gap to dual then

    def _towards(self, products: Floats, lag: Floats, drift: Floats | float = 0.0, roughly: bool = False) -> _Move:
        """Newton's step on gap·dual = products."""
        scaled, gaps, duals = self.scaled, self.position.gaps, self.duals
        direction = self._system.solve(
            scaled.spread(scaled.signs * products / gaps - drift) - self._gradient, lag, roughly
        )
        changes = (products - duals * direction.gaps) / gaps - duals
        return _Move(direction, changes, _room(gaps, direction.gaps), _room(duals, changes))

    def _predicted(
        self, lag: Floats, least_share: float = 0.0, highest: float = np.inf, drift: Floats | float = 0.0
    ) -> _Move:
        """Also sets the barrier's weight."""
        gaps, duals = self.position.gaps, self.duals
        trial, mean = self._towards(np.zeros(len(gaps)), lag, roughly=True), dot(gaps, duals) / len(gaps)
        reached = dot(
            plus_times(gaps, min(trial.primal / _MOST_OF_THE_WAY, 1.0), trial.direction.gaps),
            plus_times(duals, min(trial.dual / _MOST_OF_THE_WAY, 1.0), trial.dual_changes),
        )
        weight = min(mean * max(min(reached / len(gaps) / mean, 1.0) ** 3, least_share), highest)
        self.schedule.barrier_weight = weight
        if mean < _TELLING_FALL * self._marked[0]:
            self._earlier_ratios, self._marked = self._marked[1], (mean, (gaps / duals).clip(1 / _PLAIN, _PLAIN))
        move = self._towards(weight - trial.direction.gaps * trial.dual_changes, lag, weight * drift)
        if min(move.primal, move.dual) < _SHORT and least_share:
            plain = self._towards(np.full(len(gaps), weight), lag, weight * drift)
            return max(move, plain, key=lambda each: min(each.primal, each.dual))
        return move


class PredictorCorrectorLoop(_PredictingLoop):
    """For a convex quadratic or linear program. The step's model is otherwise exact, so it needs no line search."""

    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        super().__init__(scaled, system, start, settings)
        self._is_centred, self.dt = False, LONGEST_DT

    def step(self) -> bool:
        z, gaps = self.position.z, self.position.gaps
        self.schedule.softness = self._system.least_shift = min(max(1e-3 * self.error, 1e-12), _REGULARIZATION)
        if not self._is_centred:
            return self._centre()
        if not self._factor(self.scaled.spread(self.duals / gaps)):
            return False
        move = self._predicted(self.position.outputs)
        self.duals = plus_times(self.duals, move.dual, move.dual_changes)
        self.multipliers = plus_times(self.multipliers, move.dual, move.direction.multipliers)
        self._move(plus_times(z, move.primal, move.direction.z), plus_times(gaps, move.primal, move.direction.gaps))
        return True

    def _centre(self) -> bool:
        """The first step: with springs for the bounds, and then as far inside them as it ended outside."""
        scaled, position = self.scaled, self.position
        self._is_centred = True
        if not self._factor(scaled.spread(np.ones(len(position.gaps)))):
            return False
        direction = self._system.solve(-self._gradient, position.outputs)
        gaps, duals = position.gaps + direction.gaps, -direction.gaps
        depth = max(-_DEPTH * smallest_entry(gaps), 1.0)
        margins = np.minimum(depth, _MOST_OF_A_BOX * (scaled.upper - scaled.lower))
        z = np.minimum(np.maximum(position.z + direction.z, scaled.lower + margins), scaled.upper - margins)
        gaps = np.maximum(scaled.signs * (z[scaled.bounded] - scaled.ends), 1e-300)
        self.duals = np.maximum(duals, max(-_DEPTH * smallest_entry(duals), 1.0))
        self.multipliers = direction.multipliers
        self._move(z, gaps)
        return True

    def _move(self, z: Floats, gaps: Floats) -> None:
        point, outputs = self.scaled.point_at(z)
        self.position = self.scaled.position(z, gaps, point, outputs)
        self._measure()


class GuardedPredictorLoop(_PredictingLoop):
    """For a large problem of any other kind. The line search judges each step, and after one that needed a finite dt
    or a hard cut, or was blocked, the plain steps take over until one of those is whole."""

    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        super().__init__(scaled, system, start, settings)
        self._predicts, self._setbacks, self._highest = True, 0, _HIGHEST_RISE * self.schedule.barrier_weight

    def step(self) -> bool:
        if self._predicts and (has_stepped := self._step_boldly()):
            return has_stepped
        has_stepped = super().step()
        self._predicts = self._setbacks < _MOST_SETBACKS and self.dt >= LONGEST_DT
        return has_stepped

    def _step_boldly(self) -> bool:
        position, duals, search = self.position, self.duals, self._line_search
        self.integral, self._predicts = self.multipliers, False
        if not self._factor(self.scaled.spread(duals / position.gaps)):
            return False
        lag = position.outputs
        move = None if self._system.shift else self._predicted(lag, _STEEPEST_FALL, self._highest, self.scaled.drift)
        proposed = move.direction if move else None
        step = search.search(position, self.multipliers, self.integral, lag, self._gradient, proposed)
        if step and step.length < _BLOCKED and self.scaled.program.is_curved:
            move = None  # the linearized rows may clash with the bounds, and whole dual steps would then explode
        self._predicts = bool(move and step and step.share >= HARD_CUT)
        self._setbacks += not self._predicts
        if step and move:
            weight, direction = self.schedule.barrier_weight, step.direction
            is_proposed = direction is proposed
            wanted = duals + move.dual_changes if is_proposed else (weight - duals * direction.gaps) / position.gaps
            # The duals take their whole step, each as far as it stays positive: a few must not hold back the rest.
            self.duals = np.maximum(wanted, np.minimum(duals, _LEAST_DUAL * weight / step.position.gaps))
            rest = max(1 - step.length, 0.0) * (step.share == 1)
            self.position, self.multipliers = step.position, plus_times(step.multipliers, rest, direction.multipliers)
            self.dt = step.length * LONGEST_DT
            self._measure()
        elif step:
            self._take(step)
        return step is not None
