"""The linear system of a linearly implicit Euler step of PI-CMO.

With the inertia correction 1/dt and the dual regularization δ = 1/(kp + ki·dt):

    [ H + Σ + M/dt   Jᵀ  ] [dz]     [ ∇f + Jᵀλ + the barrier's gradient ]
    [ J             −δ·I ] [dλ] = − [ h − δ·(λ − integral)              ]

A short step follows the paper's flow, and an infinitely long one is Newton's. Σ comes from the barrier on the bounds,
and the diagonal M lets a large variable move in proportion to its size. The slacks are eliminated, which adds
1/(Σ + M/dt) to their rows' δ.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, largest, plus_times
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Schedule


@dataclass(slots=True)
class Direction:
    z: Floats
    multipliers: Floats
    gaps: Floats


class StepSystem:
    def __init__(self, scaled: ScaledProgram, system: KktSystem, schedule: Schedule) -> None:
        self._scaled, self._system, self._schedule = scaled, system, schedule
        self.correction = self._last_correction = 0.0
        self._give = scaled.is_inequality  # 1/(Σ + M/dt), by row
        self._has_slacks = largest(self._give) > 0
        self._is_far_from_convex = False  # even a part of the last correction was too little
        self.least_correction = 0.0  # raised after a step that had to be cut hard

    @staticmethod
    def metric(z: Floats) -> Floats:
        ratios = opt.PROPORTIONAL_FROM / np.maximum(np.abs(z), opt.PROPORTIONAL_FROM)
        return ratios * ratios

    def factor(self, hessian: Floats, jacobian: Floats, stiffness: Floats, z: Floats, may_shorten: bool = True) -> bool:
        """Factors with the longest dt for which the step leads down, and returns whether there is one. `stiffness` is
        Σ."""
        scaled, schedule, n = self._scaled, self._schedule, self._scaled.n
        correction, metric = self.least_correction, None
        if self._is_far_from_convex and may_shorten and scaled.program.is_large:  # spares a factorization that fails
            correction = max(correction, self._last_correction / opt.CORRECTION_DECAY)
        if scaled.is_held is not None:
            stiffness[:n] += scaled.is_held
        while correction < opt.LARGEST_CORRECTION:
            if correction and metric is None:
                metric = self.metric(z)
            diagonal = stiffness if metric is None else plus_times(stiffness, correction, metric)
            if self._has_slacks:
                self._give = scaled.is_inequality / (diagonal[n:] + opt.ARRAY_TINY)
            regularizations = plus_times(self._give, schedule.regularization, scaled.is_regularized)
            if self._system.factor(hessian, jacobian, diagonal[:n], regularizations):
                self._is_far_from_convex = correction > max(self._last_correction, self.least_correction)
                self.correction, self._last_correction = correction, correction or self._last_correction
                return True
            if self._system.negatives < scaled.m and schedule.regularization < opt.NOISY_REGULARIZATION:
                schedule.regularization *= 100
            if not may_shorten:
                break
            if correction == self.least_correction and correction < self._last_correction / opt.CORRECTION_DECAY:
                correction = max(self._last_correction / opt.CORRECTION_DECAY, 1e-40)
            else:
                correction = (
                    correction * (opt.CORRECTION_GROWTH if self._last_correction else opt.FIRST_CORRECTION_GROWTH)
                    or opt.FIRST_CORRECTION
                )
        return False

    def solve(self, descent: Floats, residual: Floats, roughly: bool = False) -> Direction:
        """Returns the step. `descent` is the first block of the right side, and `residual` is h − δ·(λ − integral)."""
        scaled, n = self._scaled, self._scaled.n
        right_side, on_slacks = descent.copy(), descent[n:]
        np.subtract(self._give * on_slacks, residual, right_side[n:])
        solution = self._system.solve(right_side, roughly)
        slacks = solution[n:]
        multipliers = slacks.copy()
        np.multiply(self._give, multipliers + on_slacks, slacks)
        return Direction(solution, multipliers, scaled.signs * solution[scaled.bounded])
