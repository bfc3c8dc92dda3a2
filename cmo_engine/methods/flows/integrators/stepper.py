"""What an integrator offers to a run."""

from math import inf
from typing import Any, Protocol

from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.spec.result import StopReason

_LOOKS_AT_A_MOVING_PROBLEM = 200


def longest_step(loop: ClosedLoop, t_end: float) -> float:
    """Returns a limit on chosen steps. A loop at rest gives no sign that its problem is about to move."""
    return t_end / _LOOKS_AT_A_MOVING_PROBLEM if loop.plant.time else inf


class StepFailed(Exception):
    def __init__(self, reason: StopReason) -> None:
        self.reason: StopReason = reason


class Stepper(Protocol):
    t: float  # equals t_end exactly after the last step
    is_adaptive: bool

    def advance(self, reading: Reading) -> Reading:
        """One step on from the reading that it last gave."""

    def refine(self) -> bool:
        """Follow the loop more closely from here on, as its own error may be what hinders convergence."""

    def settings(self) -> dict[str, Any]: ...
