"""For a convex quadratic or linear program, the step's model is exact but for the products gap·dual.

So no line search is needed, and each factorization serves twice, after Mehrotra: a trial step without a barrier tells
how far the barrier may fall, and what second-order error in those products the real step must make up.
"""

import numpy as np

from cmo_engine.arrays import Floats, dot, plus_times, smallest_entry
from cmo_engine.graph.convexity import is_convex
from cmo_engine.graph.program import Candidate, Program
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.implicit import LONGEST_DT, ImplicitLoop
from cmo_engine.methods.auto.scaled import Position, ScaledProgram
from cmo_engine.methods.auto.schedule import Settings
from cmo_engine.methods.auto.step_system import Direction

_REGULARIZATION = 1e-9  # 1/dt and δ: enough for a factorization without pivoting
_MOST_OF_THE_WAY = 0.995  # to the nearest bound
_DEPTH, _MOST_OF_A_BOX = 1.5, 0.3  # the first point is this many times as far inside as its step ended outside


def is_convex_quadratic(program: Program) -> bool:
    return program.has_constant_hessian and program.tape.is_smooth and not program.has_ties and is_convex(program)


class PredictorCorrectorLoop(ImplicitLoop):
    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        super().__init__(scaled, system, start, settings)
        self._is_centred, self.dt = False, LONGEST_DT

    def _balancing_multipliers(self, system: KktSystem) -> Floats:
        return np.zeros(self.scaled.m)

    def step(self) -> bool:
        scaled, gaps, duals = self.scaled, self.position.gaps, self.duals
        self.schedule.softness = self._system.least_shift = min(max(1e-3 * self.error, 1e-12), _REGULARIZATION)
        if not self._is_centred:
            return self._centre()
        if not self._factor(scaled.spread(duals / gaps)):
            return False
        trial, dual_changes = self._towards(0 * gaps)
        primal, dual = self._lengths(trial, dual_changes, 1.0)
        mean = dot(gaps, duals) / len(gaps)
        reached = dot(plus_times(gaps, primal, trial.gaps), plus_times(duals, dual, dual_changes)) / len(gaps)
        weight = self.schedule.barrier_weight = mean * min(reached / mean, 1.0) ** 3
        direction, dual_changes = self._towards(weight - trial.gaps * dual_changes)
        primal, dual = self._lengths(direction, dual_changes, _MOST_OF_THE_WAY)
        self._earlier_ratios = gaps / duals
        self.duals = plus_times(duals, dual, dual_changes)
        self.multipliers = plus_times(self.multipliers, dual, direction.multipliers)
        self._move(plus_times(self.position.z, primal, direction.z), plus_times(gaps, primal, direction.gaps))
        return True

    def _towards(self, products: Floats) -> tuple[Direction, Floats]:
        """Newton's step on gap·dual = products; and the change of the duals in it."""
        scaled, gaps = self.scaled, self.position.gaps
        descent = scaled.spread(scaled.signs * products / gaps) - self._gradient
        direction = self._system.solve(descent, self.position.outputs)
        return direction, (products - self.duals * direction.gaps) / gaps - self.duals

    def _lengths(self, direction: Direction, dual_changes: Floats, share: float) -> tuple[float, float]:
        primal = share / max(-smallest_entry(direction.gaps / self.position.gaps), share)
        dual = share / max(-smallest_entry(dual_changes / self.duals), share)
        return primal, dual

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
        self.position = Position(z, gaps, point, point.objective * self.scaled.scales.objective, outputs)
        self._measure()
