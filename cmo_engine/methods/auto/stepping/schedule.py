"""The gain schedule: when the integrator may move, and how the softness δ = 1/(kp + ki·dt) and the barrier fall."""

from collections import deque
from dataclasses import dataclass

_BARRIER_SLACK = 30.0  # a barrier problem counts as solved once its error is within this many barrier weights
_LEAST_BARRIER_WEIGHT = 1e-25
# The most that the weight falls at once: less with many bounds, as some are then always far from their centre.
_STEEPEST_FALL, _GENTLEST_FALL, _FALL_A_BOUND = 1e-3, 0.1, 2e-5
_BLOCKED, _JAM = 0.1, 3  # so many steps in a row that the bounds cut to this share are a jam
_RAISE, _MOST_BARRIER_WEIGHT = 10.0, 1.0
_FALLEN = 0.9  # of the recent violations: enough of a fall for the integrator to move
_SETTLED = 0.1  # of the violation: an inner error below this says that the loop has come to rest
_STIFFENING = 0.1
_SOFTNESS_PER_ERROR = 0.1  # δ falls with the error, which makes the last steps Newton's
_LEAST_SOFTNESS, _LEAST_SOFTNESS_UNFORCED = 1e-20, 1e-10
_RESISTANCE = 6  # stiffenings in a row that do not halve the violation: the constraints may clash


@dataclass(frozen=True)
class Settings:
    """One way to start the loop."""

    softness: float  # δ: how far a constraint gives way under a unit of multiplier
    barrier_weight: float = 0.1
    push: float = 1e-2  # how far inside its bounds the start is put
    patience: int = 100  # steps without progress
    uses_squares: bool = True  # Gauss–Newton steps, where the objective is a sum of squares
    predicts: bool = False  # predictor-corrector steps, where the problem is large, or a convex quadratic program
    keeps_multipliers: bool = False
    drag: float = 0.0  # the least 1/dt, in barrier weights: keeps the barrier from carrying idle variables far off


# Soft constraints let the objective choose the basin; stiff ones hold where the objective would run away.
SOFT, STIFF = Settings(softness=1e-2), Settings(softness=1e-5)
FIRST = Settings(softness=SOFT.softness, predicts=True)
VERY_SOFT = Settings(softness=1.0, barrier_weight=1.0)
CAUTIOUS = Settings(softness=1e-5, drag=1.0, uses_squares=False)
FROM_FEASIBLE = Settings(softness=1e-6, barrier_weight=1e-2, push=1e-3)
STAYING_FEASIBLE = Settings(softness=1e-8, barrier_weight=1e-2, push=1e-6)
NEARBY = Settings(softness=1e-6, barrier_weight=1e-4, push=1e-5, keeps_multipliers=True)


class Schedule:
    def __init__(self, softness: float, barrier_weight: float, violation: float, bounds: int) -> None:
        self.softness, self.barrier_weight = softness, barrier_weight
        self._fall = min(max(_FALL_A_BOUND * bounds, _STEEPEST_FALL), _GENTLEST_FALL)
        self._blocked_steps, self._is_jammed = 0, False
        self.has_jammed = False
        # When the integrator moved; a feasible start must not freeze it.
        self._violations = deque([max(violation, 1.0)], 3)
        self._errors: deque[float] = deque(maxlen=4)
        self._target = float("inf")
        self._futile_stiffenings, self._resisting_violation = 0, violation

    @property
    def is_resisted(self) -> bool:
        return self._futile_stiffenings >= _RESISTANCE

    def lower_barrier(self, error: float) -> bool:
        weight = self.barrier_weight
        if self._is_jammed or error > _BARRIER_SLACK * weight or weight <= _LEAST_BARRIER_WEIGHT:
            return False
        self.barrier_weight = min(0.2 * weight, max(weight**2, self._fall * weight))
        return True

    def note_room(self, room: float) -> None:
        """`room` is the share of a step that the bounds allowed. In a jam, the barrier rises until steps are whole."""
        self._blocked_steps = self._blocked_steps + 1 if room < _BLOCKED else 0
        if self._blocked_steps >= _JAM:
            self._blocked_steps, self._is_jammed, self.has_jammed = 0, True, True
            self.barrier_weight = max(self.barrier_weight, min(_RAISE * self.barrier_weight, _MOST_BARRIER_WEIGHT))
        elif room >= 1:
            self._is_jammed = False

    def integrates(self, violation: float, lag: float, dual_error: float) -> bool:
        """Conditional integration: whether the integral state takes the multipliers' value. Also adjusts δ.

        `lag` is how far h is from δ·(λ − integral), where the proportional action alone would hold it.
        """
        inner_error, last = max(lag, dual_error), self._violations[-1]
        has_fallen = violation <= max(_FALLEN * max(self._violations), self.barrier_weight)
        is_at_rest = inner_error <= _SETTLED * violation
        if inner_error > self._target or not (has_fallen or is_at_rest):
            return False
        is_futile = is_at_rest and violation > 0.5 * last
        if violation < 0.5 * self._resisting_violation:
            self._futile_stiffenings, self._resisting_violation = 0, violation
        is_too_soft = lag < _SETTLED * violation and violation > max(0.25 * last, 0.1 * self.barrier_weight + 1e-12)
        if is_futile or is_too_soft or not has_fallen:
            self._futile_stiffenings += 1
            self._resisting_violation = max(self._resisting_violation, violation)
            self.softness = max(_STIFFENING * self.softness, _LEAST_SOFTNESS)
        error = max(inner_error, violation)
        if has_fallen:
            self.softness = min(
                self.softness, max(_SOFTNESS_PER_ERROR * min(error, error**1.5), _LEAST_SOFTNESS_UNFORCED)
            )
            self._violations.append(violation)
        self._errors.append(error)
        self._target = _FALLEN * max(self._errors) + 10 * self.softness
        return has_fallen
