"""The linear system of a linearly implicit Euler step of PI-CMO. With shift = 1/dt and δ = 1/(kp + ki·dt):

    [ H + Σ + shift·M   Jᵀ  ] [dz]     [ ∇f + Jᵀλ + the barrier's gradient ]
    [ J                −δ·I ] [dλ] = − [ h − δ·(λ − integral)              ]

A short step follows the paper's flow, and an infinitely long one is Newton's. Σ comes from the barrier on the bounds,
and the diagonal M lets a large variable move in proportion to its size. The slacks are eliminated, which adds
1/(Σ + shift·M) to their rows' δ.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine.arrays import Floats, constant, largest, plus_times
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.stepping.scaled import ScaledProgram
from cmo_engine.methods.auto.stepping.schedule import Schedule

_FIRST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e30
_SHIFT_GROWTH, _FIRST_SHIFT_GROWTH, _SHIFT_DECAY = 4.0, 10.0, 3.0
_PROPORTIONAL_FROM = constant(10.0)  # the size of a variable from which M falls
_TINY = constant(1e-100)
_NOISY_SOFTNESS = 1e-8  # below this, rounding in dependent rows can turn the sign of a pivot


@dataclass(slots=True)
class Direction:
    z: Floats
    multipliers: Floats
    gaps: Floats


class StepSystem:
    def __init__(self, scaled: ScaledProgram, system: KktSystem, schedule: Schedule) -> None:
        self._scaled, self._system, self._schedule = scaled, system, schedule
        self.shift = self._last_shift = 0.0
        self._give = scaled.is_inequality  # 1/(Σ + shift·M), by row
        self._has_slacks = largest(self._give) > 0
        self.least_shift = 0.0  # raised after a step that had to be cut hard

    @staticmethod
    def metric(z: Floats) -> Floats:
        ratios = _PROPORTIONAL_FROM / np.maximum(np.abs(z), _PROPORTIONAL_FROM)
        return ratios * ratios

    def factor(self, hessian: Floats, jacobian: Floats, stiffness: Floats, z: Floats, may_shorten: bool = True) -> bool:
        """With the longest dt for which the step is a way down. `stiffness` is Σ."""
        scaled, schedule, n = self._scaled, self._schedule, self._scaled.n
        shift, metric = self.least_shift, None
        if scaled.is_held is not None:
            stiffness[:n] += scaled.is_held
        while shift < _LARGEST_SHIFT:
            if shift and metric is None:
                metric = self.metric(z)
            diagonal = stiffness if metric is None else plus_times(stiffness, shift, metric)
            if self._has_slacks:
                self._give = scaled.is_inequality / (diagonal[n:] + _TINY)
            softnesses = plus_times(self._give, schedule.softness, scaled.is_soft)
            if self._system.factor(hessian, jacobian, diagonal[:n], softnesses):
                self.shift, self._last_shift = shift, shift or self._last_shift
                return True
            if self._system.negatives < scaled.m and schedule.softness < _NOISY_SOFTNESS:
                schedule.softness *= 100
            if not may_shorten:
                break
            if shift == self.least_shift and shift < self._last_shift / _SHIFT_DECAY:
                shift = max(self._last_shift / _SHIFT_DECAY, 1e-40)
            else:
                shift = shift * (_SHIFT_GROWTH if self._last_shift else _FIRST_SHIFT_GROWTH) or _FIRST_SHIFT
        return False

    def solve(self, descent: Floats, lag: Floats, roughly: bool = False) -> Direction:
        """`descent` is the first block of the right side, and `lag` is h − δ·(λ − integral)."""
        scaled, n = self._scaled, self._scaled.n
        right_side, on_slacks = descent.copy(), descent[n:]
        np.subtract(self._give * on_slacks, lag, right_side[n:])
        solution = self._system.solve(right_side, roughly)
        slacks = solution[n:]
        multipliers = slacks.copy()
        np.multiply(self._give, multipliers + on_slacks, slacks)
        return Direction(solution, multipliers, scaled.signs * solution[scaled.bounded])
