"""The methods `pi`, `pdgd` and `fl`: the paper's closed loops, integrated in the user's own units."""

from contextlib import closing

import numpy as np

from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.model import Model
from cmo_engine.methods.flows.advice import advice
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.design import Design
from cmo_engine.methods.flows.integrators.adaptive import Adaptive, choose_integrator
from cmo_engine.methods.flows.integrators.euler import Euler
from cmo_engine.methods.flows.integrators.follow import NO_END, Follower
from cmo_engine.methods.flows.integrators.stepper import Stepper
from cmo_engine.methods.observer import Observer
from cmo_engine.methods.run import Run, Start
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Integrator, Request
from cmo_engine.spec.result import StopReason

_EULER_CAUTIONS = (1.0, 0.2, 0.04, 0.008)  # a chosen step that blows up is cut, and the run begun again


class FlowSolver:
    def __init__(self, request: Request, model: Model, limits: Limits) -> None:
        self.request, self.integrator = request, request.integrator or Integrator()
        self.design = Design(request, model, limits)
        self.formulation, self.plant = self.design.formulation, self.design.plant

    def run(self, start: Start, observer: Observer) -> Run:
        method = self.design.tuned(start.x)
        loop, first = self.design.started(method, start)
        certifier = self._certifier(loop, first)
        reason, follower, stepper = self._follow(loop, first, certifier, observer)
        observer.record(follower.sample(follower.reading))
        final = follower.best if reason in ("cancelled", "time_limit") else follower.reading
        judged, at_rest, witness = self.design.at_time(final.t), final, None
        if self.plant.time:
            loop, first = judged.started(method, start)
            certifier, at_rest = self._certifier(loop, first), loop.read(final.state)
        else:
            witness = loop.candidate(follower.best).point
        # First as if the flow had come to rest: on its kinks, and with no part of λ spent on the problem's motion.
        verdict = certifier.verdict(loop.candidate(at_rest, is_settled=True), witness)
        if verdict.outcome not in ("optimal", "saddle") and (self.plant.kinks or self.plant.time):
            verdict = certifier.verdict(loop.candidate(at_rest._replace(multipliers=final.multipliers)), witness)
        run = Run(verdict, reason, method, formulation=judged.formulation)
        if stepper:
            run.integrator = stepper.settings()
            run.integrator |= self.integrator.model_dump(include={"t_end", "time"}, exclude_none=True)
        if follower.loop.lost_rank:
            run.warnings.append(
                "The Jacobian lost rank on the way. Those steps were regularized, and are not exact FL."
            )
        run.advice = advice(run, follower, stepper if isinstance(stepper, Euler) else None, self.formulation.stated)
        if self.request.analysis:
            run.closed_loop = loop, at_rest
        return run

    def _certifier(self, loop: ClosedLoop, first: Reading) -> Certifier:
        return Certifier(loop.candidate(first).point, Tolerances.of_a_flow(self.request.stop.tolerance))

    def _follow(
        self, loop: ClosedLoop, first: Reading, certifier: Certifier, observer: Observer
    ) -> tuple[StopReason, Follower, Stepper | None]:
        settings, t_end = self.integrator, self.integrator.t_end or NO_END
        stops_early = self.request.stop.tolerance != 0 and not self.plant.time
        follower = Follower(loop, first, certifier, observer)
        if not np.isfinite(first.rate.sum() + first.point.objective):
            return "undefined", follower, None
        if not loop.plant.n:
            follower.reading = loop.read(first.state, t_end) if loop.plant.time else first
            return "t_end" if loop.plant.time else "converged", follower, None
        stepper: Stepper
        if settings.name != "euler":
            name = choose_integrator(loop) if settings.name == "auto" else settings.name
            with closing(Adaptive(loop, first, t_end, name, settings.rtol, settings.atol)) as stepper:
                return follower.follow(stepper, t_end, stops_early), follower, stepper
        for caution in _EULER_CAUTIONS:
            observer.restart_run()
            follower, stepper = (
                Follower(loop, first, certifier, observer),
                Euler(loop, first, t_end, settings.step, caution),
            )
            reason = follower.follow(stepper, t_end, stops_early)
            # A linear loop's step is exactly stable, so only the loop itself can be at fault.
            if settings.step or reason not in ("diverged", "undefined") or self.plant.is_linear:
                break
        return reason, follower, stepper
