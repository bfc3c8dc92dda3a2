"""The closed loop under implicit steps: its state, how far that is from a solution, and one step of it."""

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.auto.line_search import LineSearch, Step, room
from cmo_engine.auto.scaled import ScaledProgram
from cmo_engine.auto.schedule import Schedule, Settings
from cmo_engine.auto.step_system import StepSystem
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.model.formulation import Candidate

LONGEST_DT = 1e6  # what a Newton step counts as in the trajectory's time
_HARD_CUT = 0.3  # of the step: after a deeper cut, dt is shortened
_MOST_RETRIES = 6
_LARGEST_FIRST_MULTIPLIER = 1e3
_USUAL_MULTIPLIER = 100.0  # above this mean size, dual errors are measured relative to the multipliers
_DUAL_SPREAD = 1e10  # how far a bound's dual may stray from barrier weight/gap


class ImplicitLoop:
    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        self.scaled, self.position = scaled, scaled.interior(start.point, settings.push)
        weight = settings.barrier_weight * scaled.has_bounds
        self.schedule = Schedule(settings.softness, weight, largest(self.position.outputs))
        self._system = StepSystem(scaled, system, self.schedule)
        self._line_search = LineSearch(scaled, self._system, self.schedule)
        if settings.keeps_multipliers:
            self.multipliers, pushes = scaled.multipliers_of(start)
            self.duals = np.maximum(scaled.signs * pushes[scaled.bounded], weight / self.position.gaps)
        else:
            self.duals = np.minimum(1 / self.position.gaps, 1.0)
            self.multipliers = self._balancing_multipliers(system)
        self.integral = self.multipliers
        self.dt = 0.0
        self._minus_is_inequality = -scaled.is_inequality
        self._measure()

    def _balancing_multipliers(self, system: KktSystem) -> Floats:
        """By least squares."""
        scaled, point, n = self.scaled, self.position.point, self.scaled.n
        if scaled.m and scaled.program.has_objective and point.is_defined:
            flat = np.zeros(len(scaled.program.hessian.rows))
            system.factor(flat, scaled.jacobian(point), np.ones(n), scaled.is_inequality + 1e-8)
            pushes = scaled.spread(scaled.signs * self.duals)
            pushes[:n] -= scaled.gradient(point)
            if largest(multipliers := system.solve(pushes)[n:]) <= _LARGEST_FIRST_MULTIPLIER:
                return multipliers
        return np.zeros(scaled.m)

    def _measure(self) -> None:
        scaled, position, multipliers = self.scaled, self.position, self.multipliers
        self._jacobian = scaled.jacobian(position.point)
        in_x = scaled.gradient(position.point) + scaled.program.transpose_times(self._jacobian, multipliers)
        self._gradient = np.concatenate((in_x, multipliers * self._minus_is_inequality))
        pushes = scaled.spread(scaled.signs * self.duals)
        self._imbalance = self._gradient - pushes
        sizes = np.abs(np.concatenate((multipliers, self.duals)))
        self._dual_scale = max(float(np.add.reduce(sizes)) / (_USUAL_MULTIPLIER * (len(sizes) or 1)), 1.0)
        self._products = position.gaps * self.duals
        self._stationarity, self.violation = largest(self._imbalance) / self._dual_scale, largest(position.outputs)
        self.error = max(self._stationarity, self.violation, largest(self._products) / self._dual_scale)
        self.candidate = scaled.candidate(position.point, multipliers, pushes)

    @property
    def unscaled_stationarity(self) -> float:
        return largest(self._imbalance[: self.scaled.n] / self.scaled.gradient_factors)

    def _reschedule(self) -> None:
        schedule, dual_error = self.schedule, self._stationarity
        while self.scaled.has_bounds:
            off_centre = largest(self._products - schedule.barrier_weight) / self._dual_scale
            dual_error = max(self._stationarity, off_centre)
            if not schedule.lower_barrier(max(dual_error, self.violation)):
                break
        if self.scaled.m:
            lag = largest(self.position.outputs - schedule.softness * (self.multipliers - self.integral))
            if schedule.integrates(self.violation, lag, dual_error):
                self.integral = self.multipliers

    def step(self) -> bool:
        """False if no step can be found."""
        self._reschedule()
        scaled, system, position = self.scaled, self._system, self.position
        hessian, stiffness = scaled.hessian(position.point, self.multipliers), scaled.spread(self.duals / position.gaps)
        for _ in range(_MOST_RETRIES):
            if not system.factor(hessian, self._jacobian, stiffness, position.z):
                return False
            if step := self._line_search.search(position, self.multipliers, self.integral, self._gradient):
                self._take(step)
                return True
            system.least_shift = max(100 * system.shift, 1e-2)
        return False

    def _take(self, step: Step) -> None:
        system, weight = self._system, self.schedule.barrier_weight
        if self.scaled.has_bounds:
            # Newton's step on gap·dual = weight.
            changes = (weight - self.duals * step.gap_changes) / self.position.gaps - self.duals
            duals, centred = self.duals + room(self.duals, changes, weight) * changes, weight / step.position.gaps
            self.duals = np.minimum(np.maximum(duals, centred / _DUAL_SPREAD), centred * _DUAL_SPREAD)
        self.position, self.multipliers = step.position, step.multipliers
        self.dt = step.length / max(system.shift, 1 / LONGEST_DT)
        if step.share < _HARD_CUT:
            system.least_shift = 4 * system.shift or min(step.curvature, 1e-2)
        elif step.share == 1.0:
            system.least_shift = system.least_shift / 5 if system.least_shift > 1e-10 else 0.0
        self._measure()
