"""The closed loop under implicit steps: its state, how far that is from a solution, and one step of it."""

from collections.abc import Callable

import numpy as np

from cmo_engine import options as opt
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
from cmo_engine.methods.auto.stepping.line_search import LineSearch, Step, fraction_to_boundary
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Schedule, Settings
from cmo_engine.methods.auto.stepping.step_system import StepSystem

Report = Callable[[Candidate, float, float | None], None]  # a step's candidate, its dt and, if known, its stationarity


class ImplicitLoop:
    def __init__(self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings) -> None:
        self.scaled, self.position = scaled, scaled.interior(start.point, settings.bound_push)
        # The barrier is a sum over the bounds, and a long chain of rows gives way more than each of them.
        weight = settings.barrier_weight * scaled.has_bounds * min(opt.MANY / max(len(scaled.bounded), 1), 1.0)
        # A large δ helps to find the way along curved constraints. Affine ones can be met at once, and so can those of
        # a large problem at the first try.
        regularization = max(
            settings.regularization * min(opt.MANY / max(scaled.m, 1), 1.0) ** 4, opt.NOISY_REGULARIZATION
        )
        if not scaled.program.structure.is_curved or (settings.predicts and scaled.program.is_large):
            regularization = opt.LEAST_REGULARIZATION
        if settings.gives_way:
            regularization = settings.regularization
        self.schedule = Schedule(regularization, weight, largest(self.position.outputs), len(scaled.bounded))
        self._system = StepSystem(scaled, system, self.schedule)
        self._line_search = LineSearch(scaled, self._system, self.schedule)
        if settings.keeps_multipliers:
            self.multipliers, bound_duals = scaled.multipliers_of(start)
            self.duals = np.maximum(scaled.signs * bound_duals[scaled.bounded], weight / self.position.gaps)
        else:
            self.duals = np.minimum(ONE / self.position.gaps, ONE)
            self.multipliers = self._balancing_multipliers(system)
        self.integral = self.multipliers
        self.dt, self._correction_floor = 0.0, settings.correction_floor
        self._is_falling_fast = True
        self._earlier_ratios: Floats | float = 1.0  # of gap to dual, before the barrier last fell
        self._uses_squares = settings.uses_squares
        self._minus_is_inequality = -scaled.is_inequality
        self._bound_duals: Floats = np.zeros(scaled.n + scaled.m)  # of the bounds
        self._widest = 0.0  # of the products gap·dual
        self._measure()

    def _balancing_multipliers(self, system: KktSystem) -> Floats:
        """Returns least-squares multipliers. They only matter where they give the first step the rows' curvature."""
        scaled, point, n = self.scaled, self.position.point, self.scaled.n
        if scaled.program.structure.is_curved and scaled.program.has_objective and point.is_defined:
            flat = np.zeros(len(scaled.program.hessian.rows))
            system.factor(flat, scaled.jacobian(point), filled(n, ONE), scaled.is_inequality + 1e-8)
            bound_duals = scaled.spread(scaled.signs * self.duals)
            bound_duals[:n] -= scaled.gradient(point)
            if largest(multipliers := system.solve(bound_duals, roughly=True)[n:]) <= opt.LARGEST_FIRST_MULTIPLIER:
                return multipliers
        return np.zeros(scaled.m)

    def _measure(self) -> None:
        scaled, position, multipliers = self.scaled, self.position, self.multipliers
        self._jacobian = scaled.jacobian(position.point)
        self._gradient = concatenate((scaled.gradient(position.point), multipliers * self._minus_is_inequality))
        scaled.program.add_transpose_times(self._jacobian, multipliers, self._gradient)
        self._imbalance = self._gradient
        if scaled.has_bounds:
            self._bound_duals, self._products = scaled.spread(scaled.signs * self.duals), position.gaps * self.duals
            self._imbalance, self._widest = self._gradient - self._bound_duals, largest(self._products)
        mean = (total_size(multipliers) + total_size(self.duals)) / (len(multipliers) + len(self.duals) or 1)
        self._dual_scale = max(mean / opt.USUAL_MULTIPLIER, 1.0)
        self._stationarity, self.violation = largest(self._imbalance) / self._dual_scale, largest(position.outputs)
        self.error = max(self._stationarity, self.violation, self._widest / self._dual_scale)
        self.candidate = scaled.candidate(position.point, multipliers, self._bound_duals)

    @property
    def unscaled_stationarity(self) -> float:
        return largest(self._imbalance[: self.scaled.n] / self.scaled.gradient_factors)

    @property
    def measures(self) -> tuple[float, ...]:
        """Returns the scaled violation and stationarity, the barrier weight, δ, 1/dt and the last step's length."""
        schedule, correction = self.schedule, self._system.correction
        length = self.dt * max(correction, 1 / opt.LONGEST_DT)
        return self.violation, self._stationarity, schedule.barrier_weight, schedule.regularization, correction, length

    @property
    def is_corrected(self) -> bool:
        """Returns whether the latest step met curvature that is not upward."""
        return self._system.correction > self._system.least_correction

    @property
    def active_set(self) -> Floats:
        """Returns the ends that seem to hold. As the barrier falls, their gaps close, while the others' duals
        vanish."""
        ratios = self.position.gaps / self.duals
        return self.scaled.active_set(ratios < self._earlier_ratios)

    def _reschedule(self) -> Floats:
        """Returns the residual under the new schedule."""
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
        residual, regularization = self._residual(), schedule.regularization
        if self.scaled.m and schedule.integrates(self.violation, largest(residual), dual_error):
            self.integral = self.multipliers
            return self.position.outputs
        return residual if schedule.regularization == regularization else self._residual()

    def _residual(self) -> Floats:
        if self.integral is self.multipliers:
            return self.position.outputs
        return plus_times(
            self.position.outputs,
            -self.schedule.regularization,
            self.scaled.where_regularized(self.multipliers - self.integral),
        )

    def step(self) -> bool:
        """Returns False if no step can be found."""
        scaled, system, position = self.scaled, self._system, self.position
        residual, regularization = self._reschedule(), self.schedule.regularization
        stiffness = scaled.spread(self.duals / position.gaps)
        system.least_correction = max(system.least_correction, self._correction_floor * self.schedule.barrier_weight)
        for _ in range(opt.MOST_RETRIES):
            if not self._factor(stiffness):
                return False
            residual = residual if self.schedule.regularization == regularization else self._residual()
            if step := self._line_search.search(position, self.multipliers, self.integral, residual, self._gradient):
                self._take(step)
                return True
            system.least_correction = max(100 * system.correction, 1e-2)
        return False

    def _factor(self, stiffness: Floats) -> bool:
        """Returns whether the step's matrix could be factored. A sum of squares takes Gauss–Newton's Hessian while that
        lowers it quickly, or its own is not convex."""
        scaled, point, given = self.scaled, self.position.point, (self._jacobian, stiffness, self.position.z)
        multipliers = self.multipliers
        if scaled.has_curved_slacks:
            # An inequality's dual has the right sign, where its multiplier may not yet. So convex stays convex.
            bound_duals = self._bound_duals[scaled.n :]
            if any_true(is_wrong := multipliers * bound_duals > ZERO):
                multipliers = where(is_wrong, -bound_duals, multipliers)
        if not (scaled.program.structure.is_sum_of_squares and self._uses_squares):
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
            self.duals = plus_times(self.duals, fraction_to_boundary(self.duals, changes, weight), changes)
            products, lowest, highest = (
                self.duals * step.position.gaps,
                weight / opt.DUAL_SPREAD,
                weight * opt.DUAL_SPREAD,
            )
            if not lowest <= smallest_entry(products) <= largest(products) <= highest:
                self.duals = products.clip(lowest, highest) / step.position.gaps
            self.schedule.note_fraction(self._line_search.fraction)
        self._is_falling_fast = step.position.objective < opt.GAUSS_NEWTON_FALL * self.position.objective
        self.position, self.multipliers = step.position, step.multipliers
        self.dt = step.length / max(system.correction, 1 / opt.LONGEST_DT)
        if step.share < opt.HARD_CUT:
            system.least_correction = 4 * system.correction or min(step.curvature, 1e-2)
        elif step.share == 1.0:
            system.least_correction = system.least_correction / 5 if system.least_correction > 1e-10 else 0.0
        self._measure()
