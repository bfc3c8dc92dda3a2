"""The closed loop under implicit steps: its state, how far that is from a solution, and one step of it."""

from collections.abc import Callable

import numpy as np

from cmo_engine.arrays import (
    ONE,
    ZERO,
    Floats,
    any_true,
    concatenate,
    filled,
    largest,
    plus_times,
    smallest_entry,
    total_size,
    where,
)
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.stepping.line_search import LineSearch, Step, room
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Schedule, Settings
from cmo_engine.methods.auto.stepping.step_system import StepSystem

Report = Callable[[Candidate, float, float | None], None]  # a step's candidate, its dt and, if known, its stationarity

LONGEST_DT = 1e6  # what a Newton step counts as in the trajectory's time
HARD_CUT = 0.3  # of the step: after a deeper cut, dt is shortened
_FAST = 0.8  # a step that leaves less than this share of a sum of squares has lowered it quickly
_MOST_RETRIES = 6
_MANY = 50  # bounds or rows; with more, the barrier weight and the softness start lower
_HARDLY_SOFT, _LEAST_CURVED_SOFTNESS = 1e-12, 1e-8
_LARGEST_FIRST_MULTIPLIER = 1e3
_USUAL_MULTIPLIER = 100.0  # above this mean size, dual errors are measured relative to the multipliers
_DUAL_SPREAD = 1e10  # how far a bound's dual may stray from barrier weight/gap


class ImplicitLoop:
    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        self.scaled, self.position = scaled, scaled.interior(start.point, settings.push)
        # The barrier is a sum over the bounds, and a long chain of soft rows is softer than each of them.
        weight = settings.barrier_weight * scaled.has_bounds * min(_MANY / max(len(scaled.bounded), 1), 1.0)
        # Softness helps to find the way along curved constraints. Affine ones can be met at once, and so are those of
        # a large problem at the first try.
        softness = max(settings.softness * min(_MANY / max(scaled.m, 1), 1.0) ** 4, _LEAST_CURVED_SOFTNESS)
        if not scaled.program.is_curved or (settings.predicts and scaled.program.is_large):
            softness = _HARDLY_SOFT
        self.schedule = Schedule(softness, weight, largest(self.position.outputs), len(scaled.bounded))
        self._system = StepSystem(scaled, system, self.schedule)
        self._line_search = LineSearch(scaled, self._system, self.schedule)
        if settings.keeps_multipliers:
            self.multipliers, pushes = scaled.multipliers_of(start)
            self.duals = np.maximum(scaled.signs * pushes[scaled.bounded], weight / self.position.gaps)
        else:
            self.duals = np.minimum(ONE / self.position.gaps, ONE)
            self.multipliers = self._balancing_multipliers(system)
        self.integral = self.multipliers
        self.dt, self._drag = 0.0, settings.drag
        self._is_falling_fast = True
        self._earlier_ratios: Floats | float = 1.0  # of gap to dual, before the barrier last fell
        self._uses_squares = settings.uses_squares
        self._minus_is_inequality = -scaled.is_inequality
        self._pushes: Floats = np.zeros(scaled.n + scaled.m)  # of the bounds
        self._widest = 0.0  # of the products gap·dual
        self._measure()

    def _balancing_multipliers(self, system: KktSystem) -> Floats:
        """By least squares. They only matter where they give the first step the rows' curvature."""
        scaled, point, n = self.scaled, self.position.point, self.scaled.n
        if scaled.program.is_curved and scaled.program.has_objective and point.is_defined:
            flat = np.zeros(len(scaled.program.hessian.rows))
            system.factor(flat, scaled.jacobian(point), filled(n, ONE), scaled.is_inequality + 1e-8)
            pushes = scaled.spread(scaled.signs * self.duals)
            pushes[:n] -= scaled.gradient(point)
            if largest(multipliers := system.solve(pushes, roughly=True)[n:]) <= _LARGEST_FIRST_MULTIPLIER:
                return multipliers
        return np.zeros(scaled.m)

    def _measure(self) -> None:
        scaled, position, multipliers = self.scaled, self.position, self.multipliers
        self._jacobian = scaled.jacobian(position.point)
        self._gradient = concatenate((scaled.gradient(position.point), multipliers * self._minus_is_inequality))
        scaled.program.add_transpose_times(self._jacobian, multipliers, self._gradient)
        self._imbalance = self._gradient
        if scaled.has_bounds:
            self._pushes, self._products = scaled.spread(scaled.signs * self.duals), position.gaps * self.duals
            self._imbalance, self._widest = self._gradient - self._pushes, largest(self._products)
        mean = (total_size(multipliers) + total_size(self.duals)) / (len(multipliers) + len(self.duals) or 1)
        self._dual_scale = max(mean / _USUAL_MULTIPLIER, 1.0)
        self._stationarity, self.violation = largest(self._imbalance) / self._dual_scale, largest(position.outputs)
        self.error = max(self._stationarity, self.violation, self._widest / self._dual_scale)
        self.candidate = scaled.candidate(position.point, multipliers, self._pushes)

    @property
    def unscaled_stationarity(self) -> float:
        return largest(self._imbalance[: self.scaled.n] / self.scaled.gradient_factors)

    @property
    def measures(self) -> tuple[float, ...]:
        """Returns the scaled violation and stationarity, the barrier weight, δ, 1/dt and the last step's length."""
        schedule, shift = self.schedule, self._system.shift
        length = self.dt * max(shift, 1 / LONGEST_DT)
        return self.violation, self._stationarity, schedule.barrier_weight, schedule.softness, shift, length

    @property
    def is_shifted(self) -> bool:
        """Whether the latest step met curvature that is not upward."""
        return self._system.shift > self._system.least_shift

    @property
    def sides(self) -> Floats:
        """The ends that seem to hold. As the barrier falls, their gaps close, while the others' duals vanish."""
        ratios = self.position.gaps / self.duals
        return self.scaled.sides(ratios < self._earlier_ratios)

    def _reschedule(self) -> Floats:
        """Gives the lag under the new schedule."""
        schedule, dual_error = self.schedule, self._stationarity
        narrowest = smallest_entry(self._products) if self.scaled.has_bounds else 0.0
        while self.scaled.has_bounds:
            weight = schedule.barrier_weight
            dual_error = max(self._stationarity, max(self._widest - weight, weight - narrowest) / self._dual_scale)
            if not schedule.lower_barrier(max(dual_error, self.violation)):
                break
            self._earlier_ratios = self.position.gaps / self.duals
            if schedule.has_jammed:  # several falls at once would lead into the next jam
                break
        lag, softness = self._lag(), schedule.softness
        if self.scaled.m and schedule.integrates(self.violation, largest(lag), dual_error):
            self.integral = self.multipliers
            return self.position.outputs
        return lag if schedule.softness == softness else self._lag()

    def _lag(self) -> Floats:
        if self.integral is self.multipliers:
            return self.position.outputs
        return plus_times(
            self.position.outputs, -self.schedule.softness, self.scaled.where_soft(self.multipliers - self.integral)
        )

    def step(self) -> bool:
        """False if no step can be found."""
        scaled, system, position = self.scaled, self._system, self.position
        lag, softness = self._reschedule(), self.schedule.softness
        stiffness = scaled.spread(self.duals / position.gaps)
        system.least_shift = max(system.least_shift, self._drag * self.schedule.barrier_weight)
        for _ in range(_MOST_RETRIES):
            if not self._factor(stiffness):
                return False
            lag = lag if self.schedule.softness == softness else self._lag()
            if step := self._line_search.search(position, self.multipliers, self.integral, lag, self._gradient):
                self._take(step)
                return True
            system.least_shift = max(100 * system.shift, 1e-2)
        return False

    def _factor(self, stiffness: Floats) -> bool:
        """A sum of squares takes Gauss–Newton's Hessian while that lowers it quickly, or its own is not convex."""
        scaled, point, given = self.scaled, self.position.point, (self._jacobian, stiffness, self.position.z)
        multipliers = self.multipliers
        if scaled.has_bent_slacks:
            # An inequality's dual has the right sign, where its multiplier may not yet. So convex stays convex.
            pushes = self._pushes[scaled.n :]
            if any_true(is_wrong := multipliers * pushes > ZERO):
                multipliers = where(is_wrong, -pushes, multipliers)
        if not (scaled.program.is_sum_of_squares and self._uses_squares):
            return self._system.factor(scaled.hessian(point, multipliers), *given)
        if not self._is_falling_fast and self._system.factor(scaled.hessian(point, multipliers), *given, False):
            return True
        return self._system.factor(scaled.gauss_newton(point, multipliers), *given)

    def _take(self, step: Step) -> None:
        system, weight = self._system, self.schedule.barrier_weight
        if self.scaled.has_bounds:
            # Newton's step on gap·dual = weight.
            opening = step.direction.gaps if step.length <= 1 else step.length * step.direction.gaps
            changes = (weight - self.duals * opening) / self.position.gaps - self.duals
            self.duals = plus_times(self.duals, room(self.duals, changes, weight), changes)
            products, lowest, highest = self.duals * step.position.gaps, weight / _DUAL_SPREAD, weight * _DUAL_SPREAD
            if not lowest <= smallest_entry(products) <= largest(products) <= highest:
                self.duals = products.clip(lowest, highest) / step.position.gaps
            self.schedule.note_room(self._line_search.room)
        self._is_falling_fast = step.position.objective < _FAST * self.position.objective
        self.position, self.multipliers = step.position, step.multipliers
        self.dt = step.length / max(system.shift, 1 / LONGEST_DT)
        if step.share < HARD_CUT:
            system.least_shift = 4 * system.shift or min(step.curvature, 1e-2)
        elif step.share == 1.0:
            system.least_shift = system.least_shift / 5 if system.least_shift > 1e-10 else 0.0
        self._measure()
