"""What an integrator offers to a run."""

from typing import Any, Protocol

from cmo_engine.methods.flows.controllers.loop import Reading
from cmo_engine.spec.result import StopReason


class StepFailed(Exception):
    def __init__(self, reason: StopReason) -> None:
        self.reason: StopReason = reason


class Stepper(Protocol):
    t: float  # equals t_end exactly after the last step

    def advance(self, reading: Reading) -> Reading:
        """One step on from the reading that it last gave."""

    def refine(self) -> bool:
        """Follow the loop more closely from here on, as its own error may be what hinders convergence."""

    def settings(self) -> dict[str, Any]: ...
