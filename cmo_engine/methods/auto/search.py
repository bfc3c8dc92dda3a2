"""The order of things in one run of `auto`: implicit steps first and, only if they fail, the ways out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, irregular, largest
from cmo_engine.certificate.certifier import Certifier, Verdict
from cmo_engine.graph.program import Candidate, Point, Program
from cmo_engine.methods.auto.attempt import attempt, polish
from cmo_engine.methods.auto.domain import defined_start, inside_bounds
from cmo_engine.methods.auto.escape import LARGEST_FLOW, follow_true_flow
from cmo_engine.methods.auto.multipliers import deflated
from cmo_engine.methods.auto.restoration import restore
from cmo_engine.methods.auto.scaled import ScaledProgram
from cmo_engine.methods.auto.schedule import Settings
from cmo_engine.methods.observer import AS_GOOD_AS_FEASIBLE, Interrupted, Observer, Sample, point_rank
from cmo_engine.methods.run import Start
from cmo_engine.reformulation.units import Scales
from cmo_engine.spec.result import StopReason

# Soft constraints let the objective choose the basin; stiff ones hold where the objective would run away.
_SOFT, _STIFF, _VERY_SOFT = (
    Settings(softness=1e-2),
    Settings(softness=1e-5),
    Settings(softness=1.0, barrier_weight=1.0),
)
_FROM_FEASIBLE = Settings(softness=1e-6, barrier_weight=1e-2, push=1e-3)
_NEARBY = Settings(softness=1e-6, barrier_weight=1e-4, push=1e-5, keeps_multipliers=True)
_MOST_SADDLES = 50
_WARM_STEPS = 12


class Search:
    def __init__(self, program: Program, start: Start, tolerance: float | None, observer: Observer) -> None:
        self._program, self._observer, self._start, self._tolerance = program, observer, start, tolerance
        self._origin = program.at(np.minimum(np.maximum(start.x, program.lower), program.upper))
        # The feasible point with the lowest objective so far or, failing that, the least infeasible one.
        self._best, self._best_rank = Candidate.bare(self._origin), (np.inf, np.inf)
        self._far_point: Point | None = None  # the first that was far from the start
        self._is_curved = bool(np.count_nonzero(program.is_nonlinear_row))
        self._can_flow = program.n + program.m <= LARGEST_FLOW
        self._least_violations: list[float] = []
        self.has_free_multipliers = False
        self._verdicts: list[Verdict] = []
        self._certifier = Certifier(self._origin, tolerance)

    def run(self) -> tuple[Verdict, StopReason]:
        try:
            self._report(self._best, 0.0, None)
            if self._program.n and not self._origin.is_defined:
                self._origin = defined_start(self._origin, self._find_feasible)
                self._certifier = Certifier(self._origin, self._tolerance)
            if not (self._program.n and self._origin.is_defined):
                verdict = self._certifier.verdict(Candidate.bare(self._origin))
                return verdict, "converged" if self._origin.is_defined else "undefined"
            verdict = self._search()
        except Interrupted as stop:
            return self._best_verdict(), stop.reason
        if verdict.outcome == "optimal" and (smaller := deflated(verdict.conditions)):
            verdict = min(self._certifier.verdict(smaller), verdict, key=lambda each: each.rank)
            self.has_free_multipliers = True
        if verdict.outcome in ("optimal", "infeasible"):
            return verdict, "converged"
        return verdict, "diverged" if self._certifier.has_run_away(verdict.candidate.point) else "stalled"

    def _report(self, candidate: Candidate, duration: float, stationarity: float | None) -> None:
        point, observer = candidate.point, self._observer
        if stationarity is None:
            stationarity = largest(point.lagrangian_gradient(candidate.multipliers) + candidate.bound_multipliers)
        violation = largest(point.excess)
        rank = point_rank(violation, point.objective)
        if rank < self._best_rank and abs(point.objective) < np.inf:
            self._best, self._best_rank = candidate, rank
        if self._far_point is None and self._certifier.is_far(point):
            self._far_point = point
        if duration:
            observer.advance(duration)
        vectors = point.x, candidate.multipliers, candidate.bound_multipliers
        observer.observe(Sample(observer.step, observer.t, point.objective, violation, stationarity, *vectors))

    def _find_feasible(self, point: Point) -> Floats:
        """For a problem other than the user's, whose steps are not recorded."""
        certifier = Certifier(point, 1e-6)
        return attempt(
            certifier, certifier.scales, Candidate.bare(point), _STIFF, lambda *_: self._observer.check_in()
        ).point.x

    def _judge(self, candidate: Candidate) -> Verdict:
        certifier, witness = self._certifier, self._best.point
        if certifier.has_run_away(candidate.point) and self._program.m:
            # It may have run along the constraints, or away from them.
            witness = restore(
                certifier, self._far_point if self._is_curved and self._far_point else self._origin, self._report
            ).point
            if certifier.is_feasible(witness) and (
                self._is_curved or certifier.verdict(candidate, witness).outcome != "unbounded"
            ):
                candidate = Candidate.bare(restore(certifier, candidate.point, self._report).point)
            self._far_point = None
        self._verdicts.append(certifier.verdict(candidate, witness))
        return self._verdicts[-1]

    def _descend(self, start: Candidate, settings: Settings, scales: Scales | None = None) -> Verdict:
        """An attempt, and more of them for as long as they end on saddles."""
        scales = scales or Scales.at(start.point, self._certifier.scales.variables)
        for _ in range(_MOST_SADDLES):
            end = attempt(self._certifier, scales, start, settings, self._report)
            verdict = self._judge(end)
            if not verdict.better:
                break
            # A barrier that outweighed the gain would pull the point back.
            gain = (end.point.objective - verdict.better.objective) * scales.objective
            start = Candidate(verdict.better, end.multipliers, end.bound_multipliers)
            settings = replace(_NEARBY, barrier_weight=min(max(1e-3 * gain, 1e-14), _NEARBY.barrier_weight), push=1e-8)
        return verdict

    def _from_warm_start(self) -> Verdict:
        certifier = self._certifier
        warm = Candidate(self._origin, self._start.multipliers, self._start.bound_multipliers)
        scaled = ScaledProgram(self._program, certifier.scales)
        found = warm if certifier.is_converged(warm) else polish(scaled, certifier, warm, _WARM_STEPS, self._report)
        return self._judge(found) if found else self._descend(warm, _NEARBY, certifier.scales)

    def _search(self) -> Verdict:
        if self._start.is_warm and (verdict := self._from_warm_start()).outcome == "optimal":
            return verdict
        for point, settings, scales in self._starts():
            verdict = self._descend(Candidate.bare(point), settings, scales)
            end = verdict.candidate.point
            if (
                verdict.outcome == "feasible"
                and self._certifier.is_feasible(end)
                and not self._certifier.has_run_away(end)
            ):
                verdict = self._descend(Candidate.bare(end), _FROM_FEASIBLE)  # with scales that fit this point
            elif not verdict.is_final and not self._certifier.is_feasible(end):
                # With affine constraints the violation is convex, and the start is as good a place as any.
                is_lost = self._certifier.has_run_away(end) or not self._is_curved
                verdict = self._judge(restore(self._certifier, point if is_lost else end, self._report))
                if verdict.outcome != "infeasible" and not verdict.is_precise:
                    verdict = self._descend(Candidate.bare(verdict.candidate.point), _FROM_FEASIBLE)
            if verdict.is_final or (verdict.clash and self._is_settled(verdict, verdict.clash)):
                return verdict
        return self._best_verdict()

    def _is_settled(self, verdict: Verdict, clash: Candidate) -> bool:
        """Whether to stop looking for a feasible point."""
        if self._best_rank[0] <= AS_GOOD_AS_FEASIBLE:
            return False
        violation = verdict.conditions.residuals[0]
        self._least_violations.append(violation)
        repeats = sum(abs(other - violation) <= 1e-4 * violation for other in self._least_violations)
        # Found from soft gains, from stiff ones and, where that is affordable, after the true flow.
        return repeats >= (3 if self._can_flow else 2) or not self._may_be_feasible_elsewhere(clash)

    def _may_be_feasible_elsewhere(self, clash: Candidate) -> bool:
        """Not if the constraints that clash are convex: their weighted sum is then at its least everywhere."""
        program = self._program
        is_involved = np.abs(clash.multipliers) > 1e-9 * largest(clash.multipliers)
        if not (program.is_nonlinear_row & is_involved).any():
            return False
        if not program.has_quadratic(program.row_nodes[is_involved]):
            return True
        hessian = clash.point.hessian(clash.multipliers * is_involved, objective_weight=0.0)
        slack, nothing = np.full(program.n, 1e-12 * largest(hessian) + 1e-100), np.zeros(len(program.jacobian_rows))
        return not self._certifier.system.factor(hessian, nothing, slack, np.ones(program.m))

    def _starts(self) -> Iterator[tuple[Point, Settings, Scales | None]]:
        program, origin, scales = self._program, self._origin, self._certifier.scales
        yield origin, _SOFT, scales
        yield origin, _STIFF, Scales.plain(origin)
        for turn, settings in enumerate((None, _VERY_SOFT, _SOFT)):
            start = origin
            if settings:
                x = origin.x + 0.3 * turn * irregular(program.n, turn / 3) * np.maximum(
                    np.abs(origin.x), scales.variables
                )
                start = defined_start(program.at(inside_bounds(program, x, 1e-2)), self._find_feasible)
                yield start, settings, None
            if start.is_defined and self._can_flow and self._best_rank[0] > AS_GOOD_AS_FEASIBLE:
                yield follow_true_flow(start, self._report), _STIFF, None

    def _best_verdict(self) -> Verdict:
        return min([*self._verdicts, self._certifier.verdict(self._best)], key=lambda each: each.rank)
