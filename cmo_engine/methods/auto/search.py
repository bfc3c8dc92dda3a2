"""The state of one run of `auto`, and the moves that its strategy and its remedies are made of."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, largest
from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.certifier import Certifier
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.analysis.dimensions import suggested_sizes
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.recovery.domain import defined_start
from cmo_engine.methods.auto.recovery.restoration import restore
from cmo_engine.methods.auto.stepping.attempt import attempt
from cmo_engine.methods.auto.stepping.implicit import Report
from cmo_engine.methods.auto.stepping.schedule import HIGH_GAINS, Settings
from cmo_engine.reformulation.rewrite import Rewritten, Subproblem
from cmo_engine.reformulation.units import Scales

Strategy = Callable[["Search"], Verdict]


class Search:
    def __init__(
        self,
        start: Point,
        tolerances: Tolerances,
        report: Report,
        check_in: Callable[[], None],
        local: Strategy,
        units: Floats | None = None,
    ) -> None:
        """`local` is how a rewritten problem is searched."""
        self.program, self.origin = start.program, start
        self._report, self._check_in, self._local = report, check_in, local
        self.certifier = Certifier(start, tolerances, units)
        self.verdicts: list[Verdict] = []
        # The feasible point with the lowest objective so far or, failing that, the least infeasible one.
        self._best, self._best_rank = Candidate.bare(start), (np.inf, np.inf)
        self._far_point: Point | None = None  # the first that was far from the start

    @property
    def has_been_feasible(self) -> bool:
        return self.certifier.is_feasible(self._best.point)

    def report(self, candidate: Candidate, duration: float, stationarity: float | None) -> None:
        point, certifier = candidate.point, self.certifier
        rank = max(largest(point.excess * certifier.scales.rows), certifier.tolerances.aim), point.objective
        if rank < self._best_rank and abs(point.objective) < np.inf:
            self._best, self._best_rank = candidate, rank
        if self._far_point is None and certifier.distance(point) > opt.FAR:
            self._far_point = point
        self._report(candidate, duration, stationarity)

    def defined_near(self, point: Point) -> Point:
        return defined_start(point, self.certifier.scales.variables, self._find_feasible)

    def move_origin(self, point: Point) -> None:
        self.origin, self.certifier = point, Certifier(point, self.certifier.tolerances)

    def _find_feasible(self, point: Point) -> Floats:
        """Returns a feasible x of a problem other than the user's, whose steps are not recorded."""
        certifier = Certifier(point, Tolerances.of(1e-6))
        return attempt(
            certifier, certifier.scales, Candidate.bare(point), HIGH_GAINS, lambda *_: self._check_in()
        ).candidate.point.x

    def descend(self, start: Candidate, settings: Settings, scales: Scales | None = None) -> Verdict:
        """Returns the verdict on one attempt. Left out, the scales are those of this start."""
        scales = scales or Scales.at(start.point, np.maximum(np.abs(start.point.x), self.certifier.scales.variables))
        return self.judge(*attempt(self.certifier, scales, start, settings, self.report))

    def restore(self, point: Point) -> Candidate:
        return restore(self.certifier, point, self.report)

    def judge(self, candidate: Candidate, is_running_off: bool = False) -> Verdict:
        certifier, witness = self.certifier, self._best.point
        if not (certifier.has_run_away(candidate.point) and self.program.m):
            return self.keep(certifier.verdict(candidate, witness, is_running_off))
        # It may have run along the constraints, or away from them.
        is_curved = self.program.structure.is_curved
        witness = self.restore(self._far_point if is_curved and self._far_point else self.origin).point
        verdict = None if is_curved else certifier.verdict(candidate, witness)
        if not (verdict and verdict.is_final) and certifier.is_feasible(witness):
            verdict = certifier.verdict(Candidate.bare(self.restore(candidate.point).point), witness)
        self._far_point = None
        return self.keep(verdict or certifier.verdict(candidate, witness))

    def keep(self, verdict: Verdict) -> Verdict:
        self.verdicts.append(verdict)
        return verdict

    def best_verdict(self) -> Verdict:
        """Returns the best of all verdicts so far, and of that on the best point that was only passed."""
        best = min([*self.verdicts, self.certifier.verdict(self._best)], key=lambda each: each.rank)
        if not (
            best.is_final or self.has_been_feasible
        ):  # what was only feasible by the looser tolerance disproves no clash
            best = min((each for each in self.verdicts if each.clash), key=lambda each: each.rank, default=best)
        has_run_off = any(len(each.running_off) for each in self.verdicts)
        if has_run_off and not (best.is_final or best.clash or len(best.running_off)):
            return replace(best, running_off=self.certifier.running_off(best.candidate.point))
        return best

    def solve_rewritten(self, rewritten: Rewritten, start: Point) -> Verdict:
        """Returns the verdict on a statement that adds to the program's, or fixes some of its variables. It is given in
        the program's terms, and the caller checks that it holds there."""
        subproblem, scales = Subproblem(self.program, rewritten), self.certifier.scales

        def report(candidate: Candidate, duration: float, stationarity: float | None) -> None:
            self.report(subproblem.in_parent(candidate), duration, stationarity)

        hints, free = np.zeros(len(rewritten.statement.variables)), subproblem.program.free
        hints[self.program.free] = np.maximum(np.abs(start.x), scales.variables)
        units = suggested_sizes(subproblem.program, hints[free], hints[free] > 0)
        inner = Search(subproblem.start(start.x), self.certifier.tolerances, report, self._check_in, self._local, units)
        return self.certifier.verdict_from_a_subproblem(self._local(inner).in_parent(subproblem, scales))
