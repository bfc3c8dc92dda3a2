"""What goes into one run of a method, and what comes out."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from cmo_engine.arrays import Floats
from cmo_engine.certificate.gate import Claim
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.observer import Observer
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.spec.result import StopReason


@dataclass(frozen=True)
class Start:
    """In the terms of the program."""

    x: Floats
    multipliers: Floats
    bound_multipliers: Floats
    is_warm: bool = False
    cold: "Start | None" = None  # the request's own, where this is an earlier optimum


@dataclass
class Run:
    verdict: Verdict
    stop_reason: StopReason
    method: dict[str, Any]
    integrator: dict[str, Any] | None = None
    advice: str = ""
    warnings: list[str] = field(default_factory=list)
    claim: Claim | None = None  # of a search
    searched: str = ""  # of a global search without a proof: what it did
    others: list[Verdict] = field(default_factory=list)  # further minima, best first
    closed_loop: tuple[ClosedLoop, Reading] | None = None  # at the final point, if the request asks for its analysis
    formulation: Formulation | None = None  # that of the verdict, where it is not the solver's: a moving problem, held


class Solver(Protocol):
    """A method set up for one problem. Making one checks that the request's settings fit that problem."""

    formulation: Formulation

    def run(self, start: Start, observer: Observer) -> Run: ...
