"""The gain schedule: when the integrator may move, and how δ = 1/(kp + ki·dt) and the barrier fall."""

from collections import deque
from dataclasses import dataclass

from cmo_engine import options as opt


@dataclass(frozen=True)
class Settings:
    """One way to start the loop."""

    regularization: float  # the dual regularization δ: how far a constraint gives way under a unit of multiplier
    barrier_weight: float = 0.1
    bound_push: float = 1e-2  # how far inside its bounds the start is put
    uses_squares: bool = True  # Gauss–Newton steps, where the objective is a sum of squares
    predicts: bool = False  # predictor-corrector steps, where the problem is large, or a convex quadratic program
    gives_way: bool = False  # δ is taken as it stands, whatever the problem's size
    keeps_multipliers: bool = False
    correction_floor: float = (
        0.0  # the least 1/dt, in barrier weights: keeps the barrier from carrying idle variables far off
    )


# Low gains let the objective choose the basin; high ones hold where the objective would run away.
LOW_GAINS, HIGH_GAINS = Settings(regularization=1e-2), Settings(regularization=1e-5)
FIRST = Settings(regularization=LOW_GAINS.regularization, predicts=True)
LOWEST_GAINS = Settings(regularization=1.0, barrier_weight=1.0)
CAUTIOUS = Settings(regularization=1e-5, correction_floor=1.0, uses_squares=False)
FROM_FEASIBLE = Settings(regularization=1e-6, barrier_weight=1e-2, bound_push=1e-3)
STAYING_FEASIBLE = Settings(regularization=1e-8, barrier_weight=1e-2, bound_push=1e-6)
OUT_OF_A_JAM = Settings(regularization=1e-6, gives_way=True)
NEARBY = Settings(regularization=1e-6, barrier_weight=1e-4, bound_push=1e-5, keeps_multipliers=True)
OFF_THE_BOUNDS = Settings(regularization=1e-6, bound_push=1e-1, predicts=True, keeps_multipliers=True)


class Schedule:
    def __init__(self, regularization: float, barrier_weight: float, violation: float, bounds: int) -> None:
        self.regularization, self.barrier_weight = regularization, barrier_weight
        self._fall = min(max(opt.FALL_A_BOUND * bounds, opt.STEEPEST_FALL), opt.TENFOLD)
        self._blocked_steps, self._is_jammed = 0, False
        self.has_jammed = False
        # When the integrator moved; a feasible start must not freeze it.
        self._violations = deque([max(violation, 1.0)], 3)
        self._errors: deque[float] = deque(maxlen=4)
        self._target = float("inf")
        self._futile_stiffenings, self._resisting_violation = 0, violation

    @property
    def is_resisted(self) -> bool:
        return self._futile_stiffenings >= opt.MOST_FUTILE_STIFFENINGS

    def lower_barrier(self, error: float) -> bool:
        weight = self.barrier_weight
        if self._is_jammed or error > opt.BARRIER_SLACK * weight or weight <= opt.LEAST_BARRIER_WEIGHT:
            return False
        self.barrier_weight = min(0.2 * weight, max(weight**2, self._fall * weight))
        return True

    def note_fraction(self, fraction: float) -> None:
        """`fraction` is that of a step that the bounds allowed. In a jam, the barrier rises until steps are whole."""
        self._blocked_steps = self._blocked_steps + 1 if fraction < opt.BLOCKED else 0
        if self._blocked_steps >= opt.MOST_SETBACKS:
            self._blocked_steps, self._is_jammed, self.has_jammed = 0, True, True
            self.barrier_weight = max(self.barrier_weight, min(10 * self.barrier_weight, opt.MOST_BARRIER_WEIGHT))
        elif fraction >= 1:
            self._is_jammed = False

    def integrates(self, violation: float, residual: float, dual_error: float) -> bool:
        """Returns whether the integral state takes the multipliers' value, and adjusts δ. That is conditional
        integration.

        `residual` is how far h is from δ·(λ − integral), where the proportional action alone would hold it.
        """
        inner_error, last = max(residual, dual_error), self._violations[-1]
        has_fallen = violation <= max(opt.HAS_FALLEN * max(self._violations), self.barrier_weight)
        is_at_rest = inner_error <= opt.AT_REST * violation
        if inner_error > self._target or not (has_fallen or is_at_rest):
            return False
        is_futile = is_at_rest and violation > 0.5 * last
        if violation < 0.5 * self._resisting_violation:
            self._futile_stiffenings, self._resisting_violation = 0, violation
        gives_way = residual < opt.AT_REST * violation and violation > max(
            0.25 * last, 0.1 * self.barrier_weight + 1e-12
        )
        if is_futile or gives_way or not has_fallen:
            self._futile_stiffenings += 1
            self._resisting_violation = max(self._resisting_violation, violation)
            self.regularization = max(opt.TENFOLD * self.regularization, opt.REGULARIZATION_FLOOR)
        error = max(inner_error, violation)
        if has_fallen:
            self.regularization = min(
                self.regularization, max(opt.AT_REST * min(error, error**1.5), opt.UNFORCED_REGULARIZATION)
            )
            self._violations.append(violation)
        self._errors.append(error)
        self._target = opt.HAS_FALLEN * max(self._errors) + 10 * self.regularization
        return has_fallen
