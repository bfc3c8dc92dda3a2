"""Linearly implicit Euler steps of PI-CMO. With shift = 1/dt and softness δ = 1/(kp + ki·dt), a step solves

    [ H + Σ + shift·I   Jᵀ  ] [dz]     [ ∇f + Jᵀλ + the barrier's gradient ]
    [ J                −δ·I ] [dλ] = − [ h − δ·(λ − integral)              ]

A short step follows the paper's flow, and an infinitely long one is Newton's. Σ comes from the barrier on the bounds.
The slacks are eliminated, which adds 1/(Σ + shift) to their rows' δ.
"""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import EPSILON, Floats, largest, smallest_entry
from cmo_engine.auto.scaled import Position, ScaledProgram
from cmo_engine.auto.schedule import K, Schedule, Settings
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.model.formulation import Candidate

_ARMIJO = 1e-4
_MOST_CORRECTIONS = K.get("soc", 3)
_LARGEST_SHIFT = 1e30
_DUAL_SPREAD = 1e10


class Direction(NamedTuple):
    z: Floats
    multipliers: Floats
    gaps: Floats


class ImplicitLoop:
    def __init__(
        self, scaled: ScaledProgram, system: KktSystem, start: Candidate, settings: Settings, warm: bool
    ) -> None:
        self.scaled, self.system, self.n = scaled, system, scaled.n
        position = scaled.interior(start.point, settings.push)
        self.schedule = Schedule(settings, largest(position.outputs))
        self._has_bounds = len(scaled.bounded) > 0
        self._bent = np.zeros(0)
        if self._has_bounds and scaled.is_inequality.any():
            bent = scaled.is_inequality * scaled.program.is_nonlinear_row
            self._bent = bent if bent.any() else self._bent
        self.shift = self._last_shift = self._least_shift = 0.0
        self.length = 0.0
        self.position = position
        if warm:
            self.multipliers, pushes = scaled.scaled(start)
            self.duals = np.maximum(scaled.signs * pushes[scaled.bounded], settings.barrier_weight / position.gaps)
        else:
            self.duals = np.ones(len(position.gaps))
            if K.get("z0"):
                self.duals = np.minimum(1.0, K["z0"] / position.gaps)
            self.multipliers = self._balancing_multipliers()
        self.integral = self.multipliers
        self._measure()

    def _balancing_multipliers(self) -> Floats:
        scaled, point = self.scaled, self.position.point
        if not scaled.m or not point.is_defined or not scaled.program.has_objective:
            return np.zeros(scaled.m)
        pushes = scaled.spread(scaled.signs * self.duals)
        flat = np.zeros(len(scaled.program.hessian.rows))
        self.system.factor(flat, scaled.jacobian(point), np.ones(self.n), scaled.is_inequality + 1e-8)
        pushes[: self.n] -= scaled.gradient(point)
        multipliers = self.system.solve(pushes)[self.n :]
        return multipliers if largest(multipliers) <= 1e3 else np.zeros(scaled.m)

    def _measure(self) -> None:
        scaled, (_, gaps, point, outputs), multipliers = self.scaled, self.position, self.multipliers
        self.jacobian = scaled.jacobian(point)
        self.gradient = scaled.gradient(point)
        in_x = self.gradient + scaled.program.transpose_times(self.jacobian, multipliers)
        self.lagrangian_gradient = np.concatenate([in_x, -multipliers * scaled.is_inequality])
        self.pushes = scaled.spread(scaled.signs * self.duals)
        self.imbalance = self.lagrangian_gradient - self.pushes
        self.dual_scale = max(
            1.0, K.get("sd", 0.01) * (np.abs(multipliers).sum() + self.duals.sum()) / (scaled.m + len(gaps) or 1)
        )
        self.stationarity, self.violation = largest(self.imbalance) / self.dual_scale, largest(outputs)
        self.products = gaps * self.duals
        self.complementarity = largest(self.products) / self.dual_scale
        self.error = max(self.stationarity, self.violation, self.complementarity)

    def candidate(self) -> Candidate:
        return Candidate(self.position.point, *self.scaled.unscaled(self.multipliers, self.pushes))

    def _reschedule(self) -> None:
        schedule = self.schedule
        off_centre = 0.0
        while self._has_bounds:
            off_centre = largest(self.products - schedule.barrier_weight) / self.dual_scale
            if not schedule.lower_barrier(max(self.stationarity, self.violation, off_centre)):
                break
        if not self._has_bounds:
            schedule.barrier_weight = 0.0
        if self.scaled.m:
            lag = largest(self.position.outputs - schedule.softness * (self.multipliers - self.integral))
            inner_error = max(self.stationarity, lag, off_centre)
            if schedule.integrates(self.violation, inner_error, max(inner_error, self.violation)):
                self.integral = self.multipliers

    def step(self) -> bool:
        """False if no step can be found."""
        self._reschedule()
        hessian = self.scaled.hessian(self.position.point, self.multipliers)
        if not largest(hessian) < 1e100:
            hessian = np.nan_to_num(hessian).clip(-1e10, 1e10)
        for _ in range(6):
            if not self._factor(hessian):
                return False
            if self._search():
                self._measure()
                return True
            self._least_shift = max(100 * self.shift, 1e-2)
        return False

    def _factor(self, hessian: Floats) -> bool:
        """With the longest dt that leaves the step a way down."""
        scaled, n = self.scaled, self.n
        stiffness = self._stiffness = scaled.spread(self.duals / self.position.gaps)
        shift = self._least_shift
        is_first = True
        while shift < _LARGEST_SHIFT:
            self._give = scaled.is_inequality / (stiffness[n:] + (shift * K.get("ss", 1) + 1e-100))
            if self.system.factor(hessian, self.jacobian, stiffness[:n] + shift, self._give + self.schedule.softness):
                self.shift = shift
                if shift:
                    self._last_shift = shift
                return True
            if self.system.negatives < scaled.m and self.schedule.softness < 1e-8:
                self.schedule.softness *= 100
            if is_first and shift < self._last_shift / 3:
                shift = max(self._last_shift / 3, 1e-40)
            else:
                shift = shift * (8 if self._last_shift else 100) if shift else 1e-4
            is_first = False
        return False

    def _direction(self, descent: Floats, lag: Floats) -> Direction:
        """`descent` is the first block of the right side, and `lag` is h − δ·(λ − integral)."""
        n, scaled = self.n, self.scaled
        solution = self.system.solve(np.concatenate([descent[:n], self._give * descent[n:] - lag]))
        multipliers = solution[n:].copy()
        solution[n:] = self._give * (multipliers + descent[n:])
        return Direction(solution, multipliers, scaled.signs * solution[scaled.bounded])

    def _merit(self, position: Position, multipliers: Floats) -> float:
        """f + barrier + integralᵀh + (|h|² + |h − δ·(λ − integral)|²)/2δ."""
        outputs, softness = position.outputs, self.schedule.softness
        lag = outputs - softness * (multipliers - self.integral)
        merit = position.point.objective * self.scaled.scales.objective + self.integral.dot(outputs)
        if self._has_bounds:
            merit += self._damping.dot(position.gaps) - self.schedule.barrier_weight * np.log(position.gaps).sum()
        return float(merit + (outputs.dot(outputs) + lag.dot(lag)) / (2 * softness))

    def _room(self, values: Floats, changes: Floats) -> float:
        """The longest step up to 1 that leaves a fraction of each value."""
        fastest = -smallest_entry(changes / values)
        fraction = min(max(0.99, 1 - self.schedule.barrier_weight), 1 - 1e-12)
        return fraction / fastest if fastest > fraction else 1.0

    def _trial(self, direction: Direction, length: float, expected: Floats) -> Position:
        scaled, (z, gaps, _, _) = self.scaled, self.position
        trial = scaled.at(z + length * direction.z, gaps + length * direction.gaps)
        if not len(self._bent) or not K.get("reset", 1):
            return trial
        # A slack takes up its row's curvature, as far as it has room.
        z, gaps, point, outputs = trial
        moves = np.concatenate([np.zeros(self.n), (outputs - expected) * self._bent])
        closing = -scaled.signs * moves[scaled.bounded]
        is_cramped = closing > K.get("cr", 0.5) * gaps
        moves[scaled.bounded[is_cramped]] = (-K.get("cr", 0.5) * scaled.signs * gaps)[is_cramped]
        return Position(z + moves, gaps + scaled.signs * moves[scaled.bounded], point, outputs - moves[self.n :])

    def _search(self) -> bool:
        scaled, position, softness = self.scaled, self.position, self.schedule.softness
        weight, outputs, gaps = self.schedule.barrier_weight, position.outputs, position.gaps
        self._damping = (1e-5 * weight) * scaled.is_one_sided
        centred = weight / gaps
        descent = scaled.spread(scaled.signs * (centred - self._damping)) - self.lagrangian_gradient
        lag = outputs - softness * (self.multipliers - self.integral)
        direction = self._direction(descent, lag)
        output_change = softness * direction.multipliers - lag
        slope = float((lag.dot(output_change) - lag.dot(lag)) / softness - descent.dot(direction.z))
        if not slope < np.inf:
            return False
        merit = self._merit(position, self.multipliers)
        noise = (
            10
            * EPSILON
            * (
                abs(merit)
                + K.get("nz", 1)
                * float(
                    np.abs(self.multipliers).dot(np.abs(position.z[self.n :]) + 1)
                    + np.abs(self.gradient).dot(np.abs(position.z[: self.n]))
                )
            )
        )
        slope = min(slope, 0.0)
        length = longest = self._room(gaps, direction.gaps)
        if K.get("tr"):
            length = longest = min(
                length, K["tr"] * (1 + largest(position.z[: self.n])) / (largest(direction.z[: self.n]) + 1e-300)
            )

        def is_acceptable(trial: Position, multipliers: Floats) -> bool:
            return (
                self._merit(trial, multipliers) <= merit + _ARMIJO * length * slope + noise and trial.point.is_defined
            )

        for cuts in range(30):
            expected = outputs + length * output_change
            trial, multipliers = (
                self._trial(direction, length, expected),
                self.multipliers + length * direction.multipliers,
            )
            if is_acceptable(trial, multipliers):
                break
            if K.get("nm", 1) and not cuts and self._lowers_error(trial, multipliers, direction, centred, length):
                break
            if (
                scaled.m
                and cuts < K.get("socc", 30)
                and (corrected := self._corrected(direction, length, trial, expected, is_acceptable))
            ):
                trial, multipliers = corrected
                break
            length *= K.get("cut", 0.5) if cuts < 2 else 0.25
        else:
            return False
        self.duals = self._next_duals(direction, centred, trial)
        self.position, self.multipliers, self.length = trial, multipliers, length
        if length < K.get("hard", 0.1) * longest:
            curvature = -slope / max(float(direction.z.dot(direction.z)), 1e-300)
            self._least_shift = max(
                K.get("up", 4) * self.shift, K.get("ls", 1e-4) if not K.get("cv") else min(K["cv"] * curvature, 1e-4)
            )
        elif length == longest:
            self._least_shift = self._least_shift / K.get("dn", 5) if self._least_shift > 1e-10 else 0.0
        return True

    def _next_duals(self, direction: Direction, centred: Floats, trial: Position) -> Floats:
        if not self._has_bounds:
            return self.duals
        changes = centred - self.duals - self.duals * direction.gaps / self.position.gaps
        duals = self.duals + self._room(self.duals, changes) * changes
        centred = self.schedule.barrier_weight / trial.gaps
        return np.minimum(np.maximum(duals, centred / _DUAL_SPREAD), centred * _DUAL_SPREAD)

    def _lowers_error(
        self, trial: Position, multipliers: Floats, direction: Direction, centred: Floats, length
    ) -> bool:
        self.record = min(getattr(self, "record", np.inf), self.error)
        if (
            self.shift > K.get("nms", 0)
            or not largest(trial.outputs) < K.get("nmf", 0.9) * self.record
            or not trial.point.is_defined
        ):
            return False
        saved = dict(vars(self))
        self.duals = self._next_duals(direction, centred, trial)
        self.position, self.multipliers = trial, multipliers
        self._measure()
        good = self.error < K.get("nmf", 0.9) * self.record
        vars(self).update(saved)
        return good

    def _corrected(self, direction, length, trial, expected, is_acceptable):
        """Second-order corrections: bring h back to what the linear model promised."""
        gaps, size = self.position.gaps, np.inf
        total = Direction(length * direction.z, length * direction.multipliers, length * direction.gaps)
        still = np.zeros(len(total.z))
        for _ in range(_MOST_CORRECTIONS):
            bend = trial.outputs - expected
            previous, size = size, largest(bend)
            if not 1e-14 < size < K.get("socr", 0.5) * previous:
                return None
            correction = self._direction(still, bend)
            if largest(correction.z[: self.n]) > K.get("socs", 1) * largest(total.z[: self.n]):
                return None
            total = Direction(
                trial.z - self.position.z + correction.z,
                total.multipliers + correction.multipliers,
                trial.gaps - gaps + correction.gaps,
            )
            if smallest_entry(1 + correction.gaps / trial.gaps) < 0.01:
                return None
            expected = expected + self.schedule.softness * correction.multipliers
            trial = self.scaled.at(trial.z + correction.z, trial.gaps + correction.gaps)
            if is_acceptable(trial, self.multipliers + total.multipliers):
                return trial, self.multipliers + total.multipliers
        return None
