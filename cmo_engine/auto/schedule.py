"""The gain schedule: when the integrator is allowed to move, and how δ = 1/(kp + ki·dt) and the barrier fall."""

import json
import os
from collections import deque
from dataclasses import dataclass

K = json.loads(os.environ.get("K", "{}"))


@dataclass(frozen=True)
class Settings:
    """One way to start the loop."""

    softness: float = K.get("soft", 1.0)  # δ at the start: how far a constraint gives way under a unit of multiplier
    barrier_weight: float = K.get("mu", 0.1)
    push: float = K.get("push", 1e-2)  # how far inside its bounds the start is put
    patience: int = K.get("pat", 100)  # steps without progress


class Schedule:
    def __init__(self, settings: Settings, violation: float) -> None:
        self.softness, self.barrier_weight = settings.softness, settings.barrier_weight
        self._violations = deque([violation], K.get("nv", 3))
        self._errors: deque[float] = deque(maxlen=K.get("ne", 4))
        self.target = float("inf")
        self.failures = 0

    def lower_barrier(self, error: float) -> bool:
        weight = self.barrier_weight
        if error > K.get("kmu", 10) * weight or weight <= 1e-25:
            return False
        self.barrier_weight = min(K.get("fmu", 0.2) * weight, max(weight**1.5, 1e-3 * weight))
        return True

    def integrates(self, violation: float, inner_error: float, error: float) -> bool:
        """Conditional integration."""
        if inner_error > self.target:
            return False
        has_fallen = (
            violation <= K.get("a", 0.9) * max(self._violations) or violation <= K.get("vm", 1) * self.barrier_weight
        )
        is_solved = inner_error <= K.get("solved", 0.1) * violation
        is_slow = is_solved and violation > K.get("slow", 0.5) * self._violations[-1]
        if not has_fallen and not is_solved and K.get("wait", 1):
            return False
        self.failures = self.failures + 1 if is_slow else 0 if is_solved else self.failures
        softness = self.softness
        if is_slow or not has_fallen:
            softness *= 0.1
        if has_fallen:
            softness = min(softness * K.get("dec", 1.0), max(K.get("r", 0.1) * error, K.get("dfl", 1e-10)))
            self._violations.append(violation)
        self.softness = max(softness, 1e-20)
        self._errors.append(error)
        self.target = K.get("ta", 0.9) * max(self._errors) + K.get("tb", 10) * self.softness
        return has_fallen
