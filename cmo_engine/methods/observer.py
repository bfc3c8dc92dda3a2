"""What a method tells of its steps, and how it is told to stop."""

from typing import NamedTuple, Protocol

from cmo_engine.arrays import Floats
from cmo_engine.certificate.gate import Gate
from cmo_engine.spec.result import StopReason

AS_GOOD_AS_FEASIBLE = 1e-8


def point_rank(violation: float, objective: float) -> tuple[float, float]:
    """Lower is better: feasible points by their objective, and after them the others by their violation."""
    return max(violation, AS_GOOD_AS_FEASIBLE), objective


class Interrupted(Exception):
    def __init__(self, reason: StopReason) -> None:
        self.reason: StopReason = reason


class Sample(NamedTuple):
    """One point of a run, in the terms of the program."""

    step: int
    t: float
    objective: float
    feasibility: float
    stationarity: float
    x: Floats
    multipliers: Floats
    bound_multipliers: Floats


class SearchObserver(Protocol):
    """What a search needs of it."""

    @property
    def seconds_left(self) -> float: ...

    def look_up(self) -> None:
        """Raises Interrupted if the run has to end, other than for its steps."""

    def improve(self, sample: Sample) -> None:
        """There is a new best point."""

    def searched(self, gate: Gate) -> None:
        """The search has come as far as this gate says. Also checks in."""


class Silent:
    """For a search that is not reported."""

    def __init__(self, observer: SearchObserver) -> None:
        self.look_up, self.seconds_left = observer.look_up, observer.seconds_left

    def improve(self, sample: Sample) -> None:
        pass

    def searched(self, gate: Gate) -> None:
        self.look_up()


class Observer(SearchObserver, Protocol):
    step: int
    t: float
    max_steps: int

    @property
    def latest(self) -> Sample | None: ...

    @property
    def wants_sample(self) -> bool:
        """Whether `observe` has anything to do at this step. A method with very cheap steps may skip it otherwise."""

    def advance(self, duration: float) -> None:
        """Count a step."""

    def record(self, sample: Sample) -> None: ...

    def observe(self, sample: Sample) -> None:
        """Record, and check in."""

    def check_in(self) -> None:
        """Raises Interrupted if the run has to end."""

    def restart_run(self) -> None:
        """Forget the steps so far."""
