"""Method `auto`: implicit steps first and, only if they fail, the ways out."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.auto.attempt import attempt, polish
from cmo_engine.auto.domain import defined_start, inside_bounds
from cmo_engine.auto.escape import follow_true_flow
from cmo_engine.auto.scaled import ScaledProgram
from cmo_engine.auto.schedule import K, Settings
from cmo_engine.certificate.certifier import Certifier, Verdict
from cmo_engine.model.formulation import Candidate, Formulation
from cmo_engine.model.model import Model
from cmo_engine.model.program import Point
from cmo_engine.model.scales import Scales, irregular
from cmo_engine.model.violation import least_violation
from cmo_engine.monitor import Interrupted, Monitor
from cmo_engine.run import Run, Start
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Request
from cmo_engine.spec.result import StopReason
from cmo_engine.trajectory import Sample

FIRST = Settings()
SECOND = Settings(softness=K.get("soft2", 1e-5))
NEARBY = Settings(softness=1e-6, barrier_weight=1e-4, push=1e-5)


class AutoSolver:
    def __init__(self, request: Request, model: Model, limits: Limits) -> None:
        self.request = request
        self.formulation = Formulation(model, limits.nonzeros, reformulate=True)

    def run(self, start: Start, monitor: Monitor) -> Run:
        search = _Search(self.formulation, start, self.request.stop.tolerance, monitor)
        verdict, reason = search.run()
        return Run(verdict, reason, {"name": "auto"})


class _Search:
    def __init__(self, formulation: Formulation, start: Start, tolerance: float | None, monitor: Monitor) -> None:
        self.program, self.monitor, self.start, self.tolerance = formulation.program, monitor, start, tolerance
        program = self.program
        self.origin = program.at(np.minimum(np.maximum(start.x, program.lower), program.upper))
        self.best = Candidate.bare(self.origin)
        self._best_rank = (np.inf, np.inf)
        self.verdicts: list[Verdict] = []

    def report(self, candidate: Candidate, stationarity: float, duration: float) -> None:
        point = candidate.point
        if stationarity != stationarity:
            stationarity = largest(point.lagrangian_gradient(candidate.multipliers) + candidate.bound_multipliers)
        violation = largest(point.excess)
        rank = (max(violation, 1e-7), point.objective)
        if rank < self._best_rank:
            self.best, self._best_rank = candidate, rank
        monitor = self.monitor
        monitor.step += duration > 0
        monitor.t += duration
        vectors = point.x, candidate.multipliers, candidate.bound_multipliers
        monitor.observe(Sample(monitor.step, monitor.t, point.objective, violation, stationarity, *vectors))

    def run(self) -> tuple[Verdict, StopReason]:
        self.certifier = None
        try:
            self.report(self.best, np.nan, 0.0)
            origin = defined_start(self.origin, self._find_feasible)
            self.certifier = Certifier(origin, self.tolerance)
            if not self.program.n:
                return self.certifier.verdict(Candidate.bare(origin)), "converged" if origin.is_defined else "undefined"
            if not origin.is_defined:
                return self.certifier.verdict(Candidate.bare(origin)), "undefined"
            return self._search(origin)
        except Interrupted as stop:
            certifier = self.certifier or Certifier(self.origin, self.tolerance)
            return certifier.verdict(self.best), stop.reason

    def _find_feasible(self, point: Point) -> Floats:
        certifier = Certifier(point, 1e-6)
        return attempt(
            certifier, certifier.scales, Candidate.bare(point), SECOND, lambda *_: self.monitor.check_in()
        ).candidate.point.x

    def _descend(
        self, start: Candidate, settings: Settings, scales: Scales | None = None, warm: bool = False
    ) -> Verdict:
        """An attempt, and more of them for as long as they end on saddles."""
        certifier = self.certifier
        scales = scales or Scales.at(start.point)
        if K.get("v") or K.get("w"):
            print("attempt", settings, self.monitor.step)
        for _ in range(30):
            self.ending = ending = attempt(certifier, scales, start, settings, self.report, warm)
            verdict = certifier.verdict(ending.candidate, self.best.point)
            if K.get("v") or K.get("w"):
                print(
                    "  ->",
                    ending.cause,
                    verdict.outcome,
                    self.monitor.step,
                    verdict.conditions.residuals,
                    ending.candidate.point.objective,
                )
            if not verdict.better:
                break
            self.verdicts.append(verdict)
            gain = (ending.candidate.point.objective - verdict.better.objective) * scales.objective
            start, warm = replace(ending.candidate, point=verdict.better), True
            settings = replace(NEARBY, barrier_weight=min(1e-4, max(1e-3 * gain, 1e-14)), push=1e-8)
        self.verdicts.append(verdict)
        return verdict

    def _restore(self, point: Point) -> Point:
        """A local minimum of the violation."""
        n, weights = self.program.n, self.certifier.scales.rows
        for _ in range(3):
            before = largest(point.excess * weights)
            if self.certifier.is_feasible(point):
                break
            relaxed = least_violation(point, weights)
            certifier = Certifier(relaxed.point, None)

            def report(candidate: Candidate, _: float, duration: float) -> None:
                self.report(Candidate.bare(self.program.at(candidate.point.x[:n])), np.nan, duration)

            settings = replace(SECOND, barrier_weight=1e-2, push=1e-3, patience=30)
            for _ in range(5):
                ending = attempt(certifier, certifier.scales, relaxed, settings, report)
                better = ending.candidate.point.objective > 1e-8 and certifier.verdict(ending.candidate).better
                if not better:
                    break
                relaxed, settings = Candidate.bare(better), replace(settings, barrier_weight=1e-6, push=1e-6)
            point = self.program.at(ending.candidate.point.x[:n])
            after = largest(point.excess * weights)
            if K.get("v") or K.get("w"):
                print("  restored", ending.cause, before, after, self.monitor.step)
            if after > 0.1 * before:
                break
        return point

    def _search(self, origin: Point) -> tuple[Verdict, StopReason]:
        certifier, program = self.certifier, self.program
        if self.start.is_warm:
            warm = Candidate(origin, self.start.multipliers, self.start.bound_multipliers)
            scaled = ScaledProgram(program, certifier.scales)
            found = warm if certifier.is_converged(warm) else polish(scaled, certifier, warm, 10, self.report)
            verdict = certifier.verdict(found) if found else self._descend(warm, NEARBY, certifier.scales, warm=True)
            if verdict.outcome == "optimal":
                return verdict, "converged"
        for start, settings, scales in self._starts(origin):
            verdict = self._descend(start, settings, scales)
            if verdict.outcome not in ("optimal", "unbounded") and program.m:
                ran_away = self.ending.cause == "ran_away"
                if ran_away and program.is_nonlinear_row.any() + certifier.is_feasible(self.best.point):
                    continue
                point = self._restore(origin if ran_away else verdict.candidate.point)
                restored = certifier.verdict(Candidate.bare(point))
                self.verdicts.append(restored)
                if restored.outcome == "infeasible":
                    if not program.is_nonlinear_row.any():
                        break
                elif restored.outcome == "optimal" and restored.is_precise:
                    verdict = restored
                else:
                    verdict = self._descend(
                        Candidate.bare(point), replace(NEARBY, barrier_weight=K.get("rmu", 1e-2), push=1e-3)
                    )
            if verdict.outcome == "optimal":
                return verdict, "converged"
            if verdict.outcome == "unbounded":
                return verdict, "diverged"
        order = ["optimal", "saddle", "feasible", "infeasible", "unsolved"]
        self.verdicts.append(certifier.verdict(self.best))
        verdict = min(
            self.verdicts,
            key=lambda v: (
                max(order.index(v.outcome), 2) if v.outcome != "optimal" else 0,
                v.candidate.point.objective if v.outcome in order[:3] else v.conditions.residuals[0],
            ),
        )
        return verdict, "converged" if verdict.outcome in (
            "infeasible",
            "optimal",
        ) else "diverged" if certifier.has_run_away(verdict.candidate.point) else "stalled"

    def _starts(self, origin: Point):
        program, scales = self.program, self.certifier.scales
        yield Candidate.bare(origin), FIRST, scales
        plain = Scales.at(origin, np.ones(program.n))
        yield Candidate.bare(origin), SECOND, plain
        if K.get("only2"):
            return
        for phase in range(3):
            start = origin
            if phase:
                x = origin.x + 0.3 * phase * irregular(program.n, phase / 3) * np.maximum(
                    np.abs(origin.x), scales.variables
                )
                start = defined_start(program.at(inside_bounds(program, x, 1e-2)), self._find_feasible)
                yield Candidate.bare(start), Settings(softness=10.0 ** (2 - 4 * (phase % 2))), None
            if program.m:
                yield Candidate.bare(follow_true_flow(start, self.report)), SECOND, None
