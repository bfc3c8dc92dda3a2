"""The method `auto`, set up for one problem."""

from functools import partial

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.certificate.accuracy import Tolerances
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.methods.auto.recovery.multipliers import deflated
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.auto.strategy import from_cold_start, from_warm_start, locally
from cmo_engine.methods.auto.vertex import best_vertex, crossed_over, is_for_the_simplex_method, may_have_ties
from cmo_engine.methods.flows.controllers.gain import Gain
from cmo_engine.methods.flows.controllers.pi import PiLoop
from cmo_engine.methods.flows.controllers.plant import Plant
from cmo_engine.methods.flows.controllers.theory import check_analysis_size
from cmo_engine.methods.flows.controllers.tuning import complete_gains
from cmo_engine.methods.observer import Interrupted, Observer, Sample
from cmo_engine.methods.run import Run, Start
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.spec.request import Method, Request
from cmo_engine.spec.result import StopReason


class AutoSolver:
    def __init__(self, request: Request, formulation: Formulation) -> None:
        self._tolerances, self.formulation = Tolerances.of(request.stop.tolerance), formulation
        self._plant = Plant(self.formulation.program, has_slacks=False) if request.analysis else None
        if self._plant:
            check_analysis_size(self._plant.states + self._plant.outputs)

    def run(self, start: Start, observer: Observer) -> Run:
        program = self.formulation.program
        search = Search(
            _within_bounds(program, start.x), self._tolerances, partial(_report, observer), observer.check_in, locally
        )
        method, warnings = {"name": "auto"}, []
        try:
            verdict, reason = _ending(search, start, observer, method)
        except Interrupted as stop:
            verdict, reason = search.best_verdict(), stop.reason
        if verdict.outcome == "optimal" and "solved_by" in method:
            warnings += ["Other solutions may do as well: some limits are met at no price."] * may_have_ties(verdict)
        elif verdict.outcome == "optimal" and not verdict.inner and (smaller := deflated(verdict.conditions)):
            warnings.append("The active constraints depend on each other, so other multipliers would do as well.")
            if (other := search.certifier.verdict(smaller)).outcome == "optimal":
                verdict = other
        final, latest = verdict.candidate, observer.latest
        if latest is None or latest.multipliers is not final.multipliers:
            # The answer is not always the last point tried, and a trajectory ends on the answer.
            if latest and largest(latest.x - final.point.x) and observer.step < observer.max_steps:
                observer.advance(1.0)
            vectors = final.point.x, final.multipliers, final.bound_multipliers
            residuals = verdict.residuals[:2]
            observer.record(Sample(observer.step, observer.t, final.point.objective, *residuals, *vectors))
        run = Run(verdict, reason, method, warnings=warnings)
        if self._plant and final.point.is_defined:
            _add_closed_loop(run, self._plant, final)
        return run


def _within_bounds(program: Program, x: Floats) -> Point:
    return program.at(np.minimum(np.maximum(x, program.lower), program.upper))


def _report(observer: Observer, candidate: Candidate, duration: float, stationarity: float | None) -> None:
    point = candidate.point
    if stationarity is None:
        stationarity = largest(point.lagrangian_gradient(candidate.multipliers) + candidate.bound_multipliers)
    if duration:
        observer.advance(duration)
    vectors = point.x, candidate.multipliers, candidate.bound_multipliers
    observer.observe(Sample(observer.step, observer.t, point.objective, largest(point.excess), stationarity, *vectors))


def _ending(search: Search, start: Start, observer: Observer, method: dict[str, str]) -> tuple[Verdict, StopReason]:
    """Notes in `method` what HiGHS has done."""
    search.report(Candidate.bare(search.origin), 0.0, None)
    if search.program.n and not search.origin.is_defined:
        search.move_origin(search.defined_near(search.origin))
    origin = search.origin
    if not (search.program.n and origin.is_defined):
        return search.judge(Candidate.bare(origin)), "converged" if origin.is_defined else "undefined"
    warm = Candidate(origin, start.multipliers, start.bound_multipliers)
    if is_for_the_simplex_method(search.program) and (
        verdict := best_vertex(search, observer, warm if start.is_warm else None)
    ):
        method |= {} if verdict.outcome == "infeasible" else {"solved_by": "highs"}
        return verdict, "diverged" if verdict.outcome == "unbounded" else "converged"
    verdict = from_warm_start(search, warm, start.cold is not None) if start.is_warm else None
    if start.cold and not verdict:
        search.move_origin(search.defined_near(_within_bounds(search.program, start.cold.x)))
    if not (verdict and verdict.outcome == "optimal"):
        verdict = from_cold_start(search)
    if vertex := crossed_over(search, observer, verdict):
        verdict, method["crossover"] = vertex, "highs"
    if verdict.outcome in ("optimal", "infeasible"):
        return verdict, "converged"
    return verdict, "diverged" if verdict.outcome == "unbounded" or len(verdict.running_off) else "stalled"


def _add_closed_loop(run: Run, plant: Plant, final: Candidate) -> None:
    """The scheduled gains grow without bound, so the loop that is analysed is `pi`, tuned at the final point."""
    kp, ki = complete_gains(Method(name="pi"), plant, final.point)
    loop = PiLoop(plant, Gain(np.full(plant.outputs, kp)), Gain(np.full(plant.outputs, ki)))
    state = loop.start(
        final.point.x, plant.output_multipliers(final.multipliers, final.bound_multipliers), is_warm=True
    )
    run.closed_loop = loop, loop.read(state)
    run.warnings.append(f"The analysis is of the method 'pi' at this point, with kp = {kp:.4g} and ki = {ki:.4g}.")
