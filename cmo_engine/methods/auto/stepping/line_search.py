"""How far to go along a step. The step is a way down for

merit = f + barrier + integralᵀh + (|h|² + |h − δ·(λ − integral)|²)/2δ.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine import options as opt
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


@dataclass(slots=True)
class Step:
    position: Position
    multipliers: Floats
    length: float
    share: float  # of the length that the bounds allowed
    direction: Direction
    curvature: float  # of the merit along it; NaN unless it was cut


def fraction_to_boundary(values: Floats, changes: Floats, barrier_weight: float) -> float:
    """Returns the longest step up to 1 that leaves a fraction of each positive value."""
    fastest = -smallest_entry(changes / values)
    fraction = min(max(0.99, 1 - barrier_weight), 1 - 1e-12)
    return fraction / fastest if fastest > fraction else 1.0


class LineSearch:
    def __init__(self, scaled: ScaledProgram, system: StepSystem, schedule: Schedule) -> None:
        self._scaled, self._system, self._schedule = scaled, system, schedule
        self._is_quadratic = scaled.program.structure.has_constant_hessian and not scaled.program.tape.is_linear
        self._is_unconstrained = not (scaled.m or scaled.has_bounds)
        self._funnel = 1.0
        self.fraction = 1.0  # the share of the latest step that the bounds allowed
        self._noise: float | None = None

    def search(
        self,
        origin: Position,
        multipliers: Floats,
        integral: Floats,
        residual: Floats,
        gradient: Floats,
        proposed: Direction | None = None,
    ) -> Step | None:
        """Returns a step that lowers the merit, or None. `gradient` is that of the Lagrangian in z, without the
        barrier, and `residual` is h − δ·(λ − integral).

        The direction that is `proposed` is followed if it leads down.
        """
        scaled, regularization, weight = self._scaled, self._schedule.regularization, self._schedule.barrier_weight
        self._origin, self._integral = origin, integral
        descent = -gradient
        if scaled.has_bounds:
            descent = plus_times(descent, weight, scaled.spread(scaled.signs / origin.gaps - scaled.drift))
        for given in (proposed, None):
            direction = given or self._system.solve(descent, residual)
            output_change = plus_times(-residual, regularization, scaled.where_regularized(direction.multipliers))
            lagrangian_slope = -dot(descent, direction.z)
            if (slope := lagrangian_slope + dot(residual, output_change - residual) / regularization) < 0 or not given:
                break
        if not slope < np.inf:
            return None
        self._merit_here, self._noise, slope = self._merit_with(origin, residual), None, min(slope, 0.0)
        longest = fraction_to_boundary(origin.gaps, direction.gaps, weight) if scaled.has_bounds else 1.0
        self.fraction = longest
        is_exact = self._is_quadratic and not self._system.correction
        if not is_exact and (distance := longest * largest(direction.z[: scaled.n])) > opt.LONGEST_STEP:
            longest *= min(opt.LONGEST_STEP * (1 + largest(origin.z[: scaled.n])) / distance, 1.0)
        length, structure = longest, scaled.program.structure
        for cuts in range(opt.MOST_CUTS):
            expected = plus_times(origin.outputs, length, output_change)
            trial = self._trial(direction, length, expected)
            moved = plus_times(multipliers, length, direction.multipliers)
            if self._is_lower(trial, moved, length * slope):
                break
            if not cuts and self._is_in_funnel(trial, multipliers, length * lagrangian_slope):
                break
            if structure.is_curved and (corrected := self._corrected(trial, moved, expected, length * slope)):
                trial, moved = corrected
                break
            if structure.is_sum_of_squares and (corrected := self._accelerated(trial, moved, length * slope)):
                trial, moved = corrected
                break
            length *= 0.5 if cuts < 2 else 0.25
        else:
            return None
        if length < longest:
            curvature = -slope / max(dot(direction.z, direction.z * self._system.metric(origin.z)), 1e-300)
            return Step(trial, moved, length, length / longest, direction, curvature)
        if (self._system.correction or self._is_unconstrained) and length == 1.0:
            trial, length = self._stretched(trial, moved, direction, expected, slope)
        return Step(trial, moved, length, 1.0, direction, np.nan)

    def _barrier_objective(self, position: Position) -> float:
        return position.objective + self._schedule.barrier_weight * position.barrier

    def _merit(self, position: Position, multipliers: Floats) -> float:
        excess = self._scaled.where_regularized(multipliers - self._integral)
        return self._merit_with(position, plus_times(position.outputs, -self._schedule.regularization, excess))

    def _merit_with(self, position: Position, residual: Floats) -> float:
        outputs, regularization = position.outputs, self._schedule.regularization
        penalty = (dot(outputs, outputs) + dot(residual, residual)) / (2 * regularization)
        return self._barrier_objective(position) + dot(self._integral, outputs) + penalty

    def _is_lower(self, trial: Position, multipliers: Floats, predicted: float) -> bool:
        # Armijo: merit(trial) ≤ merit + c·length·slope, or as near to that as rounding lets us tell.
        excess = self._merit(trial, multipliers) - self._merit_here - opt.ARMIJO * predicted
        if excess > 0 and self._noise is None:
            point, slacks = self._origin.point, self._origin.z[self._scaled.n :]
            terms = self._scaled.scales.objective * total_size(point.gradient * point.x)
            terms += total_size(multipliers * slacks) + total_size(multipliers)
            self._noise = 10 * EPSILON * (abs(self._merit_here) + terms)
        return excess <= (self._noise or 0.0) and trial.point.is_defined

    def _is_in_funnel(self, trial: Position, multipliers: Floats, predicted: float) -> bool:
        """Returns whether the step lowers the Lagrangian, with a violation inside a bound that narrows at each use.
        That allows long steps along curved constraints, which the penalty would forbid."""
        if not (predicted < 0 and largest(trial.outputs) <= self._funnel):
            return False
        change = self._barrier_objective(trial) - self._barrier_objective(self._origin)
        change += dot(multipliers, trial.outputs - self._origin.outputs)
        if not (change <= opt.ARMIJO_IN_FUNNEL * predicted and trial.point.is_defined):
            return False
        self._funnel *= opt.FUNNEL_NARROWING
        return True

    def _position(self, z: Floats, gaps: Floats, expected: Floats | None = None) -> Position:
        scaled = self._scaled
        point, outputs = scaled.point_at(z)
        if expected is not None and scaled.has_curved_slacks:
            # A slack takes up the curvature of its row, as far as half the room that it has.
            moves = np.zeros(len(z))
            curvatures = np.multiply(outputs - expected, scaled.curved_slacks, moves[scaled.n :])
            opened = gaps + scaled.signs * moves[scaled.bounded]
            if any_true(cramped := opened + opened < gaps):
                moves[scaled.bounded[cramped]] = -0.5 * (scaled.signs * gaps)[cramped]
                opened = gaps + scaled.signs * moves[scaled.bounded]
            z, gaps, outputs = z + moves, opened, outputs - curvatures
        return scaled.position(z, gaps, point, outputs)

    def _trial(self, direction: Direction, length: float, expected: Floats) -> Position:
        origin = self._origin
        z, gaps = plus_times(origin.z, length, direction.z), plus_times(origin.gaps, length, direction.gaps)
        return self._position(z, gaps, expected)

    def _corrected(
        self, trial: Position, multipliers: Floats, expected: Floats, predicted: float
    ) -> tuple[Position, Floats] | None:
        """Returns the trial after second-order corrections, which bring h back to its linear model; or None if it is no
        lower."""
        n, size, still = self._scaled.n, np.inf, np.zeros(len(trial.z))
        distance = largest(trial.z[:n] - self._origin.z[:n])
        for _ in range(opt.MOST_CORRECTIONS):
            excess = trial.outputs - expected
            previous, size = size, largest(excess)
            if not 1e-14 < size < 0.5 * previous:
                return None
            correction = self._system.solve(still, excess)
            if largest(correction.z[:n]) > distance or smallest_entry(correction.gaps / trial.gaps) < -0.99:
                return None
            expected = expected + self._schedule.regularization * self._scaled.where_regularized(correction.multipliers)
            multipliers = multipliers + correction.multipliers
            trial = self._position(trial.z + correction.z, trial.gaps + correction.gaps)
            if self._is_lower(trial, multipliers, predicted):
                return trial, multipliers
        return None

    def _accelerated(self, trial: Position, multipliers: Floats, predicted: float) -> tuple[Position, Floats] | None:
        """Returns the trial with the residuals of a sum of squares corrected, so that it follows a curved valley."""
        scaled, origin = self._scaled, self._origin
        straight, size = trial.point.x - origin.point.x, largest(trial.z - origin.z)
        force = np.zeros(len(trial.z))
        for turn in range(opt.MOST_ACCELERATIONS):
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

    def _stretched(
        self, trial: Position, multipliers: Floats, direction: Direction, expected: Floats, slope: float
    ) -> tuple[Position, float]:
        """Returns the best multiple of the step, and its length. The merit may go on falling well past the step: where
        dt had to be short, or the curvature fades."""
        merit, length = self._merit(trial, multipliers), 1.0
        if not merit - self._merit_here < opt.STILL_FALLING * slope < -1e3 * EPSILON * abs(merit):
            return trial, length
        farthest = -0.9 / min(smallest_entry(direction.gaps / self._origin.gaps), -1e-3)
        for _ in range(opt.MOST_ROUNDS):
            if (longer := min(3 * length, farthest)) < 1.3 * length:
                break
            farther = self._trial(direction, longer, expected)
            if not ((lower := self._merit(farther, multipliers)) < merit and farther.point.is_defined):
                break
            trial, merit, length = farther, lower, longer
        return trial, length
