"""The methods `pi`, `pdgd` and `fl`: the paper's closed loops, integrated in the user's own units."""

from contextlib import closing
from typing import Any

import numpy as np

from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.graph.model import Model
from cmo_engine.methods.flows.advice import advise
from cmo_engine.methods.flows.controllers.fl import FlLoop, choose_factorization
from cmo_engine.methods.flows.controllers.gain import read_gain
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.outer import LinearOuter, WrittenOuter
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.plant import Plant
from cmo_engine.methods.flows.controllers.theory import check_analysis_size
from cmo_engine.methods.flows.controllers.tuning import complete_gains
from cmo_engine.methods.flows.integrators.adaptive import Adaptive, choose_integrator
from cmo_engine.methods.flows.integrators.euler import Euler
from cmo_engine.methods.flows.integrators.follow import NO_END, Follower
from cmo_engine.methods.flows.integrators.stepper import Stepper
from cmo_engine.methods.observer import Observer
from cmo_engine.methods.run import Run, Start
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Integrator, Request
from cmo_engine.spec.result import StopReason

_EULER_CAUTIONS = (1.0, 0.2, 0.04, 0.008)  # a chosen step that blows up is cut, and the run begun again


class FlowSolver:
    def __init__(self, request: Request, model: Model, limits: Limits) -> None:
        self.request, self.method = request, request.method
        self.integrator = request.integrator or Integrator()
        self.formulation = Formulation(model, limits.nonzeros)
        self.plant = Plant(self.formulation.program, has_slacks=self.method.inequalities == "slack")
        self._law = None
        if self.method.law is not None:
            self._law = WrittenOuter(self.method.law, self.plant.outputs, request.problem.parameters, limits)
        if self.method.name == "fl":
            self._check_fl(limits)
        # With stand-ins for the gains that are left out, this checks those that are given.
        loop = self._loop(*(1.0 if gain is None else gain for gain in (self.method.kp, self.method.ki)))
        name = self.integrator.name
        if (name == "lsoda" or (name == "bdf" and not loop.has_sparse_jacobian)) and loop.size**2 > limits.nonzeros:
            raise refusal(
                "/integrator/name",
                f"'{name}' needs a dense Jacobian of {loop.size:,} states, past the limit of {limits.nonzeros:,} "
                "nonzeros. Use 'auto'.",
            )
        if request.analysis:
            check_analysis_size(loop.size)

    def _check_fl(self, limits: Limits) -> None:
        plant, n = self.plant, self.plant.program.n
        if plant.equalities > n:
            raise refusal(
                "/method/name",
                f"'fl' needs no more equalities than free variables, and this problem has {plant.equalities} and {n}. "
                "Use the method 'pi', which has no such limit, or 'auto'.",
            )
        factorization = choose_factorization(plant, self.method)
        if self.method.perturbation and factorization in ("cg", "sparse"):
            raise refusal("/method/perturbation", "A perturbed inverse is dense. Leave out 'factorization'.")
        if factorization in ("cholesky", "qr") and plant.row_outputs * max(n, plant.row_outputs) > limits.nonzeros:
            raise refusal(
                "/method/factorization",
                f"Dense, the Jacobian is past the limit of {limits.nonzeros:,} nonzeros. Use 'sparse' or 'cg'.",
            )

    def _loop(self, kp: Any, ki: Any) -> ClosedLoop:
        if self._law:
            return FlLoop(self.plant, self._law, self.method)
        rows = self.formulation.model.row_layout
        gains = read_gain(kp, "kp", self.plant, rows), read_gain(ki, "ki", self.plant, rows)
        if self.method.name == "fl":
            return FlLoop(self.plant, LinearOuter(self.plant, *gains), self.method)
        return PiLoop(self.plant, *gains)

    def run(self, start: Start, observer: Observer) -> Run:
        plant, stop = self.plant, self.request.stop
        origin = plant.program.at(start.x)
        certifier = Certifier(origin, Tolerances.of_a_flow(stop.tolerance))
        method = self.method.model_dump(exclude_none=True)
        if not self._law:
            method["kp"], method["ki"] = complete_gains(self.method, plant, origin)
        if plant.outputs > plant.equalities:
            method.setdefault("inequalities", "native")
        if self.method.name == "fl":
            method["factorization"] = choose_factorization(plant, self.method)
        loop = self._loop(method.get("kp"), method.get("ki"))
        first = loop.read(
            loop.start(start.x, plant.output_multipliers(start.multipliers, start.bound_multipliers), start.is_warm)
        )
        reason, follower, stepper = self._follow(loop, first, certifier, observer)
        observer.record(follower.sample(follower.reading))
        final = follower.best if reason in ("cancelled", "time_limit") else follower.reading
        verdict = certifier.verdict(loop.candidate(final), follower.best.point)
        run = Run(verdict, reason, method)
        if stepper:
            run.integrator = stepper.settings() | self.integrator.model_dump(include={"t_end"}, exclude_none=True)
        if loop.lost_rank:
            run.warnings.append(
                "The Jacobian lost rank on the way. Those steps were regularized, and are not exact FL."
            )
        if reason == "undefined":
            run.advice = "Start inside every function's domain, take shorter steps, or use the method 'auto'."
        euler_step = stepper.step if isinstance(stepper, Euler) else None
        has_failed = reason in ("diverged", "stalled") or (reason == "undefined" and euler_step is not None)
        if has_failed and verdict.outcome in ("unsolved", "feasible"):
            run.advice = f"{advise(loop, [follower.best, first, final], euler_step)} {run.advice}".strip()
        elif verdict.outcome in ("unsolved", "feasible") and not loop.has_exact_jacobian and loop.size == plant.states:
            run.advice = advise(loop, [], None)
        if self.request.analysis:
            run.closed_loop = loop, final
        return run

    def _follow(
        self, loop: ClosedLoop, first: Reading, certifier: Certifier, observer: Observer
    ) -> tuple[StopReason, Follower, Stepper | None]:
        settings, t_end = self.integrator, self.integrator.t_end or NO_END
        stops_early = self.request.stop.tolerance != 0
        follower = Follower(loop, first, certifier, observer)
        if not np.isfinite(first.rate.sum() + first.point.objective):
            return "undefined", follower, None
        if not loop.plant.program.n:
            return "converged", follower, None
        stepper: Stepper
        if settings.name != "euler":
            name = choose_integrator(loop) if settings.name == "auto" else settings.name
            with closing(Adaptive(loop, first, t_end, name, settings.rtol, settings.atol)) as stepper:
                return follower.follow(stepper, t_end, stops_early), follower, stepper
        # A linear loop's step is exactly stable, so only the loop itself can be at fault.
        is_linear = self.plant.program.structure.has_constant_hessian and self.plant.outputs == self.plant.equalities
        for caution in _EULER_CAUTIONS:
            observer.restart_run()
            follower, stepper = (
                Follower(loop, first, certifier, observer),
                Euler(loop, first, t_end, settings.step, caution),
            )
            reason = follower.follow(stepper, t_end, stops_early)
            if settings.step or reason not in ("diverged", "undefined") or is_linear:
                break
        return reason, follower, stepper
