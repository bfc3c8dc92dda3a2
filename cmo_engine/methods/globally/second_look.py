"""A small fit whose answer is doubtful gets about a second of other starts."""

from contextlib import suppress
from time import perf_counter

from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.methods.auto.solver import AutoSolver
from cmo_engine.methods.globally.fits import is_doubtful
from cmo_engine.methods.globally.starts import Starts
from cmo_engine.methods.integers.incumbent import Incumbent, Unbounded
from cmo_engine.methods.observer import Interrupted, Observer, Sample, Silent
from cmo_engine.methods.run import Run, Start
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.spec.request import Request

_SECONDS = 1.0
_CONFIRMATIONS = 10  # further starts, once the best fit is a sound one


class FitSolver(AutoSolver):
    def __init__(self, request: Request, formulation: Formulation) -> None:
        super().__init__(request, formulation)
        self._stop = request.stop

    def run(self, start: Start, observer: Observer) -> Run:
        run = super().run(start, observer)
        is_over = run.stop_reason in ("cancelled", "time_limit", "max_steps") or run.verdict.is_proved
        if is_over or not is_doubtful(run.verdict) or self.formulation.is_convex:
            return run
        incumbent = Incumbent(self.formulation, start.x, Tolerances.of(self._stop.tolerance), 0.0, Silent(observer))
        gate, deadline, left = incumbent.gate, perf_counter() + _SECONDS, _CONFIRMATIONS
        with suppress(Interrupted, Unbounded):
            (starts := Starts(incumbent)).add(run.verdict)
            while left and perf_counter() < deadline and not starts.are_in_vain:
                starts.try_one(deadline)
                left -= bool(gate.best and not is_doubtful(gate.best))
        if (
            not gate.best
            or gate.best is run.verdict
            or (gate.best.outcome != "optimal" and not run.verdict.is_feasible)
        ):
            return run
        best = gate.best.candidate
        observer.advance(1.0)
        vectors = best.point.x, best.multipliers, best.bound_multipliers
        observer.record(Sample(observer.step, observer.t, best.point.objective, *gate.best.residuals[:2], *vectors))
        reason = "converged" if gate.best.outcome == "optimal" else "stalled"
        return Run(gate.best, reason, {"name": "auto", "search": "starts", "starts": starts.count + 1})  # type: ignore[arg-type]
