"""Steps that use each factorization twice, after Mehrotra.

A trial step without a barrier tells how far the barrier may fall, and what second-order error in the products gap·dual
the real step must make up.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, dot, plus_times, smallest_entry
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.stepping.implicit import ImplicitLoop
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Settings
from cmo_engine.methods.auto.stepping.step_system import Direction


def is_convex_quadratic(program: Program) -> bool:
    return (
        program.structure.has_constant_hessian
        and program.tape.is_smooth
        and not program.has_defined_variables
        and is_convex(program)
    )


@dataclass(slots=True)
class _Move:
    direction: Direction
    dual_changes: Floats
    primal: float  # the lengths that the bounds allow
    dual: float


def _fraction_to_boundary(values: Floats, changes: Floats) -> float:
    return opt.TO_THE_BOUNDARY / max(-smallest_entry(changes / values), opt.TO_THE_BOUNDARY)


class _PredictingLoop(ImplicitLoop):
    _marked: tuple[float, Floats | float] = np.inf, 1.0  # a mean product, and the ratios of gap to dual then

    def _towards(self, products: Floats, residual: Floats, drift: Floats | float = 0.0, roughly: bool = False) -> _Move:
        """Returns Newton's step on gap·dual = products."""
        scaled, gaps, duals = self.scaled, self.position.gaps, self.duals
        direction = self._system.solve(
            scaled.spread(scaled.signs * products / gaps - drift) - self._gradient, residual, roughly
        )
        changes = (products - duals * direction.gaps) / gaps - duals
        return _Move(
            direction, changes, _fraction_to_boundary(gaps, direction.gaps), _fraction_to_boundary(duals, changes)
        )

    def _predicted(self, residual: Floats, highest: float = np.inf, drift: Floats | float = 0.0) -> _Move:
        """Returns the corrected step, and sets the barrier's weight."""
        gaps, duals = self.position.gaps, self.duals
        trial, mean = self._towards(np.zeros(len(gaps)), residual, roughly=True), dot(gaps, duals) / len(gaps)
        reached = dot(
            plus_times(gaps, min(trial.primal / opt.TO_THE_BOUNDARY, 1.0), trial.direction.gaps),
            plus_times(duals, min(trial.dual / opt.TO_THE_BOUNDARY, 1.0), trial.dual_changes),
        )
        # Only in a linear program do the residuals fall as fast as the trial lets the barrier.
        least_share = 0.0 if self.scaled.program.tape.is_linear else opt.LEAST_SHARE
        weight = min(mean * max(min(reached / len(gaps) / mean, 1.0) ** 3, least_share), highest)
        self.schedule.barrier_weight = weight
        if mean < opt.TENFOLD * self._marked[0]:
            self._earlier_ratios, self._marked = (
                self._marked[1],
                (mean, (gaps / duals).clip(1 / opt.DUAL_SPREAD, opt.DUAL_SPREAD)),
            )
        move = self._towards(weight - trial.direction.gaps * trial.dual_changes, residual, weight * drift)
        if min(move.primal, move.dual) < opt.HALF and least_share:
            plain = self._towards(np.full(len(gaps), weight), residual, weight * drift)
            return max(move, plain, key=lambda each: min(each.primal, each.dual))
        return move


class PredictorCorrectorLoop(_PredictingLoop):
    """For a convex quadratic or linear program. The step's model is otherwise exact, so it needs no line search."""

    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        super().__init__(scaled, system, start, settings)
        self._is_centred, self.dt = settings.keeps_multipliers, opt.LONGEST_DT

    def step(self) -> bool:
        z, gaps = self.position.z, self.position.gaps
        # These act as proximal terms, which must fall with the barrier, or they hold the steps back (Pougkakiotis and
        # Gondzio, 2021).
        nearness = min(self.error, dot(gaps, self.duals) / len(gaps))
        self.schedule.regularization = self._system.least_correction = min(
            max(1e-3 * nearness, opt.LEAST_CONVEX_REGULARIZATION), opt.CONVEX_REGULARIZATION
        )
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
        """Returns the first step: with springs for the bounds, and then as far inside them as it ended outside."""
        scaled, position = self.scaled, self.position
        self._is_centred = True
        if not self._factor(scaled.spread(np.ones(len(position.gaps)))):
            return False
        direction = self._system.solve(-self._gradient, position.outputs)
        gaps, duals = position.gaps + direction.gaps, -direction.gaps
        depth = max(-opt.START_DEPTH * smallest_entry(gaps), 1.0)
        margins = np.minimum(depth, opt.MOST_OF_A_BOX * (scaled.upper - scaled.lower))
        z = np.minimum(np.maximum(position.z + direction.z, scaled.lower + margins), scaled.upper - margins)
        gaps = np.maximum(scaled.signs * (z[scaled.bounded] - scaled.ends), 1e-300)
        self.duals = np.maximum(duals, max(-opt.START_DEPTH * smallest_entry(duals), 1.0))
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
        self._predicts, self._setbacks, self._highest = True, 0, opt.HIGHEST_RISE * self.schedule.barrier_weight

    def step(self) -> bool:
        if self._predicts and (has_stepped := self._predict_and_correct()):
            return has_stepped
        has_stepped = super().step()
        self._predicts = self._setbacks < opt.MOST_SETBACKS and self.dt >= opt.LONGEST_DT
        return has_stepped

    def _predict_and_correct(self) -> bool:
        position, duals, search = self.position, self.duals, self._line_search
        self.integral, self._predicts = self.multipliers, False
        if not self._factor(self.scaled.spread(duals / position.gaps)):
            return False
        residual = position.outputs
        move = None if self._system.correction else self._predicted(residual, self._highest, self.scaled.drift)
        proposed = move.direction if move else None
        step = search.search(position, self.multipliers, self.integral, residual, self._gradient, proposed)
        if step and step.length < opt.LEAST_SHARE and self.scaled.program.structure.is_curved:
            move = None  # the linearized rows may clash with the bounds, and whole dual steps would then explode
        self._predicts = bool(move and step and step.share >= opt.HARD_CUT)
        self._setbacks += not self._predicts
        if step and move:
            weight, direction = self.schedule.barrier_weight, step.direction
            is_proposed = direction is proposed
            wanted = duals + move.dual_changes if is_proposed else (weight - duals * direction.gaps) / position.gaps
            # The duals take their whole step, each as far as it stays positive: a few must not hold back the rest.
            self.duals = np.maximum(wanted, np.minimum(duals, opt.LEAST_SHARE * weight / step.position.gaps))
            rest = max(1 - step.length, 0.0) * (step.share == 1)
            self.position, self.multipliers = step.position, plus_times(step.multipliers, rest, direction.multipliers)
            self.dt = step.length * opt.LONGEST_DT
            self._measure()
        elif step:
            self._take(step)
        return step is not None
