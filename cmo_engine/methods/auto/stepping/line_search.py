"""How far to go along a step. The step is a way down for

merit = f + barrier + integralᵀh + (|h|² + |h − δ·(λ − integral)|²)/2δ.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine.arrays import (
    EPSILON,
    Floats,
    any_true,
    dot,
    largest,
    plus_times,
    smallest_entry,
    total_size,
)
from cmo_engine.methods.auto.stepping.scaled import Position, ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Schedule
from cmo_engine.methods.auto.stepping.step_system import Direction, StepSystem

_ARMIJO, _ARMIJO_IN_FUNNEL = 1e-4, 0.1
_FUNNEL_NARROWING = 0.9
_MOST_CUTS, _MOST_CORRECTIONS, _MOST_BENDS, _MOST_STRETCHES = 30, 5, 3, 4
_REACH = 10.0  # a step changes x by at most this many times its size
_SHORT, _FADED = 0.1, 1e-3  # a step this short cannot shrink a variable's effect to this share, which marks a plateau
_BENT = 0.3  # of the slope that was lost: the curvature at its end must account for this much
_STILL_FALLING = 0.6  # of the linear prediction: a step that gains this much may gain more if it is longer


@dataclass(slots=True)
class Step:
    position: Position
    multipliers: Floats
    length: float
    share: float  # of the length that the bounds allowed
    direction: Direction
    curvature: float  # of the merit along it; NaN unless it was cut


def room(values: Floats, changes: Floats, barrier_weight: float) -> float:
    """The longest step up to 1 that leaves a fraction of each positive value."""
    fastest = -smallest_entry(changes / values)
    fraction = min(max(0.99, 1 - barrier_weight), 1 - 1e-12)
    return fraction / fastest if fastest > fraction else 1.0


class LineSearch:
    def __init__(self, scaled: ScaledProgram, system: StepSystem, schedule: Schedule) -> None:
        self._scaled, self._system, self._schedule = scaled, system, schedule
        self._is_quadratic = scaled.program.has_constant_hessian and not scaled.program.tape.is_linear
        self._is_unconstrained = not (scaled.m or scaled.has_bounds)
        tape = scaled.program.tape
        self._may_fade = tape.is_smooth and not tape.is_polynomial and tape.degree[scaled.program.objective_node] > 2
        self._funnel = 1.0
        self.room = 1.0  # the share of the latest step that the bounds allowed
        self._noise: float | None = None

    def search(
        self,
        origin: Position,
        multipliers: Floats,
        integral: Floats,
        lag: Floats,
        gradient: Floats,
        proposed: Direction | None = None,
    ) -> Step | None:
        """`gradient` is that of the Lagrangian in z, without the barrier, and `lag` is h − δ·(λ − integral).

        The direction that is `proposed` is followed if it leads down.
        """
        scaled, softness, weight = self._scaled, self._schedule.softness, self._schedule.barrier_weight
        self._origin, self._integral = origin, integral
        self._effects: Floats | None = None
        descent = -gradient
        if scaled.has_bounds:
            descent = plus_times(descent, weight, scaled.spread(scaled.signs / origin.gaps - scaled.drift))
        for given in (proposed, None):
            direction = given or self._system.solve(descent, lag)
            output_change = plus_times(-lag, softness, scaled.where_soft(direction.multipliers))
            lagrangian_slope = -dot(descent, direction.z)
            if (slope := lagrangian_slope + dot(lag, output_change - lag) / softness) < 0 or not given:
                break
        if not slope < np.inf:
            return None
        self._merit_here, self._noise, slope = self._merit_with(origin, lag), None, min(slope, 0.0)
        longest = room(origin.gaps, direction.gaps, weight) if scaled.has_bounds else 1.0
        self.room = longest
        is_exact = self._is_quadratic and not self._system.shift
        if not is_exact and (distance := longest * largest(direction.z[: scaled.n])) > _REACH:
            longest *= min(_REACH * (1 + largest(origin.z[: scaled.n])) / distance, 1.0)
        length = longest
        for cuts in range(_MOST_CUTS):
            expected = plus_times(origin.outputs, length, output_change)
            trial = self._trial(direction, length, expected)
            moved = plus_times(multipliers, length, direction.multipliers)
            if self._is_lower(trial, moved, length * slope):
                break
            if not cuts and self._is_in_funnel(trial, multipliers, length * lagrangian_slope):
                break
            if scaled.program.is_curved and (corrected := self._corrected(trial, moved, expected, length * slope)):
                trial, moved = corrected
                break
            if scaled.program.is_sum_of_squares and (corrected := self._bent(trial, moved, length * slope)):
                trial, moved = corrected
                break
            length *= 0.5 if cuts < 2 else 0.25
        else:
            return None
        if length < longest:
            curvature = -slope / max(dot(direction.z, direction.z * self._system.metric(origin.z)), 1e-300)
            return Step(trial, moved, length, length / longest, direction, curvature)
        if (self._system.shift or self._is_unconstrained) and length == 1.0:
            trial, length = self._stretched(trial, moved, direction, expected, slope)
        return Step(trial, moved, length, 1.0, direction, np.nan)

    def _barrier_objective(self, position: Position) -> float:
        return position.objective + self._schedule.barrier_weight * position.barrier

    def _merit(self, position: Position, multipliers: Floats) -> float:
        excess = self._scaled.where_soft(multipliers - self._integral)
        return self._merit_with(position, plus_times(position.outputs, -self._schedule.softness, excess))

    def _merit_with(self, position: Position, lag: Floats) -> float:
        outputs, softness = position.outputs, self._schedule.softness
        penalty = (dot(outputs, outputs) + dot(lag, lag)) / (2 * softness)
        return self._barrier_objective(position) + dot(self._integral, outputs) + penalty

    def _is_lower(self, trial: Position, multipliers: Floats, predicted: float) -> bool:
        # Armijo: merit(trial) ≤ merit + c·length·slope, or as near to that as rounding lets us tell.
        excess = self._merit(trial, multipliers) - self._merit_here - _ARMIJO * predicted
        if excess > 0 and self._noise is None:
            point, slacks = self._origin.point, self._origin.z[self._scaled.n :]
            terms = self._scaled.scales.objective * total_size(point.gradient * point.x)
            terms += total_size(multipliers * slacks) + total_size(multipliers)
            self._noise = 10 * EPSILON * (abs(self._merit_here) + terms)
        return excess <= (self._noise or 0.0) and self._is_usable(trial)

    def _is_in_funnel(self, trial: Position, multipliers: Floats, predicted: float) -> bool:
        """A stiff penalty forbids long steps along curved constraints. So a step that lowers the Lagrangian may
        also be taken, if its violation is within a bound that narrows each time this is used."""
        if not (predicted < 0 and largest(trial.outputs) <= self._funnel):
            return False
        change = self._barrier_objective(trial) - self._barrier_objective(self._origin)
        change += dot(multipliers, trial.outputs - self._origin.outputs)
        if not (change <= _ARMIJO_IN_FUNNEL * predicted and self._is_usable(trial)):
            return False
        self._funnel *= _FUNNEL_NARROWING
        return True

    def _position(self, z: Floats, gaps: Floats, expected: Floats | None = None) -> Position:
        scaled = self._scaled
        point, outputs = scaled.point_at(z)
        if expected is not None and scaled.has_bent_slacks:
            # A slack takes up the curvature of its row, as far as half the room that it has.
            moves = np.zeros(len(z))
            bends = np.multiply(outputs - expected, scaled.bent_slacks, moves[scaled.n :])
            opened = gaps + scaled.signs * moves[scaled.bounded]
            if any_true(cramped := opened + opened < gaps):
                moves[scaled.bounded[cramped]] = -0.5 * (scaled.signs * gaps)[cramped]
                opened = gaps + scaled.signs * moves[scaled.bounded]
            z, gaps, outputs = z + moves, opened, outputs - bends
        return scaled.position(z, gaps, point, outputs)

    def _trial(self, direction: Direction, length: float, expected: Floats) -> Position:
        origin = self._origin
        z, gaps = plus_times(origin.z, length, direction.z), plus_times(origin.gaps, length, direction.gaps)
        return self._position(z, gaps, expected)

    def _corrected(
        self, trial: Position, multipliers: Floats, expected: Floats, predicted: float
    ) -> tuple[Position, Floats] | None:
        """Second-order corrections, which bring h back to what the linear model promised."""
        n, size, still = self._scaled.n, np.inf, np.zeros(len(trial.z))
        distance = largest(trial.z[:n] - self._origin.z[:n])
        for _ in range(_MOST_CORRECTIONS):
            excess = trial.outputs - expected
            previous, size = size, largest(excess)
            if not 1e-14 < size < 0.5 * previous:
                return None
            correction = self._system.solve(still, excess)
            if largest(correction.z[:n]) > distance or smallest_entry(correction.gaps / trial.gaps) < -0.99:
                return None
            expected = expected + self._schedule.softness * self._scaled.where_soft(correction.multipliers)
            multipliers = multipliers + correction.multipliers
            trial = self._position(trial.z + correction.z, trial.gaps + correction.gaps)
            if self._is_lower(trial, multipliers, predicted):
                return trial, multipliers
        return None

    def _bent(self, trial: Position, multipliers: Floats, predicted: float) -> tuple[Position, Floats] | None:
        """The same for the residuals of a sum of squares: a long step then follows a curved valley."""
        scaled, origin = self._scaled, self._origin
        straight, size = trial.point.x - origin.point.x, largest(trial.z - origin.z)
        force = np.zeros(len(trial.z))
        for turn in range(_MOST_BENDS):
            force[: scaled.n] = -origin.point.geodesic_force(trial.point, straight) * scaled.gradient_factors
            correction = self._system.solve(force, np.zeros(scaled.m))
            previous, size = size, largest(correction.z)
            if not size < (0.5 if turn else 1) * previous or smallest_entry(correction.gaps / trial.gaps) < -0.99:
                return None
            multipliers = multipliers + correction.multipliers
            trial = self._position(trial.z + correction.z, trial.gaps + correction.gaps)
            if self._is_lower(trial, multipliers, predicted):
                return trial, multipliers
        return None

    def _is_usable(self, trial: Position) -> bool:
        """Defined, and on no plateau: no variable has all but lost its effect in this one step."""
        origin, n = self._origin, self._scaled.n
        if not trial.point.is_defined:
            return False
        if not self._may_fade or largest(trial.z[:n] - origin.z[:n]) < _SHORT:
            return True
        if self._effects is None:
            self._effects = origin.point.gradient_terms
        kept = _FADED * min(abs(trial.objective / origin.objective), 1.0) if origin.objective else _FADED
        growths = np.maximum(np.abs(trial.z[:n] / origin.z[:n]), 1.0)
        if not any_true(has_faded := trial.point.gradient_terms * growths < kept * self._effects):
            return True
        # A slope also vanishes at the top or the bottom of a curve, but there the curvature does not.
        program, point = self._scaled.program, trial.point
        bends = program.hessian_diagonal(point.hessian(np.zeros(program.m))) * (point.x - origin.point.x)
        return not any_true(has_faded & ~(np.abs(bends) * growths >= _BENT * self._effects))

    def _stretched(
        self, trial: Position, multipliers: Floats, direction: Direction, expected: Floats, slope: float
    ) -> tuple[Position, float]:
        """The merit may go on falling well past the step: where dt had to be short, or the curvature fades."""
        merit, length = self._merit(trial, multipliers), 1.0
        if not merit - self._merit_here < _STILL_FALLING * slope < -1e3 * EPSILON * abs(merit):
            return trial, length
        farthest = -0.9 / min(smallest_entry(direction.gaps / self._origin.gaps), -1e-3)
        for _ in range(_MOST_STRETCHES):
            if (longer := min(3 * length, farthest)) < 1.3 * length:
                break
            farther = self._trial(direction, longer, expected)
            if not ((lower := self._merit(farther, multipliers)) < merit and self._is_usable(farther)):
                break
            trial, merit, length = farther, lower, longer
        return trial, length
