"""The library's main function."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

from cmo_engine.certificate.verdict import rank
from cmo_engine.explanation.closed_loop import analyse_within
from cmo_engine.methods.run import Run
from cmo_engine.running.answer import build_result, interim_result
from cmo_engine.running.explaining import explain, is_slow_to_explain
from cmo_engine.running.further import Further, Solved
from cmo_engine.running.monitor import Monitor, OnProgress
from cmo_engine.running.on_meshes import MeshSolves
from cmo_engine.running.preparation import prepare, read_request
from cmo_engine.running.priorities import by_priority
from cmo_engine.running.runners_up import with_runners_up
from cmo_engine.running.starts import starts
from cmo_engine.running.trajectory import ending_on
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.limits import DEFAULT_LIMITS, Limits
from cmo_engine.spec.request import Request, RequestLike
from cmo_engine.spec.result import Progress, Result, RunSummary
from cmo_engine.trace import trace


def solve(
    request: RequestLike,
    *,
    on_progress: OnProgress | None = None,
    warm_start: Result | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Result:
    """Solve a request, given as a `Request`, a mapping or JSON text.

    `on_progress` is called about ten times a second, and stops the run by returning True. `warm_start` is an earlier
    result to start from. Raises `RequestError` if the request is at fault; whatever the solver finds is a Result.
    """
    with np.errstate(all="ignore"):
        request = read_request(request, limits)
        if request.warm_start is not None and warm_start is None:
            raise refusal("/warm_start", "Only a server knows job ids. Here, pass the earlier Result as warm_start=.")
        return _Solve(request, limits, on_progress, warm_start).result()


class _Solve:
    def __init__(
        self, request: Request, limits: Limits, on_progress: OnProgress | None, warm_start: Result | None
    ) -> None:
        began, stop = perf_counter(), request.stop
        self._request, self._limits, self._on_progress, self._warm_start = request, limits, on_progress, warm_start
        self._prepared = prepare(request, limits, warm_start)
        self._seconds = min(stop.time_limit, request.deadline or stop.time_limit)
        self._monitor = Monitor(began, self._seconds, stop.max_steps, self._report if on_progress else None)
        self._monitor.runs = request.multistart.starts if request.multistart else 1
        self._answer: Callable[[], Result] | None = None  # once the first solve has ended
        self._task = ""

    def _report(self, progress: Progress) -> bool | None:
        progress._interim = self._interim
        return self._on_progress and self._on_progress(progress)

    @np.errstate(all="ignore")
    def _interim(self) -> Result:
        if self._answer is None:
            return interim_result(self._monitor.formulation, self._request.method.name, self._monitor)
        warnings = [*(answer := self._answer()).warnings, f"The job was stopped while it was {self._task}."]
        return answer.model_copy(update={"warnings": warnings, "seconds": perf_counter() - self._monitor.began})

    def _keep(self, result: Result | Callable[[], Result], task: str) -> None:
        """Sets the answer to give if the job is killed during this task."""
        self._answer, self._task = result if callable(result) else lambda: result, task
        self._monitor.report_at_once()

    def _completed(self, solved: Solved) -> Solved:
        request, model, first = self._request, self._prepared.model, solved.formulation
        further, trajectory = Further(request, model, self._limits, self._monitor), solved.result._trajectory
        if len(model.objectives) > 1 and solved.result.outcome == "optimal":
            task = "solving for the later objectives"
            self._keep(solved.result.model_copy(update={"outcome": "feasible", "is_global": False}), task)
        solved = by_priority(solved, further)
        if request.solutions:
            solved = with_runners_up(solved, further, request.solutions, partial(self._keep, task="seeking runners-up"))
        if trajectory and solved.formulation is not first:
            solved.result._trajectory = partial(ending_on, solved.result, trajectory)
        if is_slow_to_explain(request, solved.result):
            self._keep(solved.result, "explaining this answer")
            explain(self._prepared, solved, self._monitor, self._limits)
        return solved

    def result(self) -> Result:
        monitor, prepared = self._monitor, self._prepared
        if prepared.continuous:
            keep = partial(self._keep, task="refining its mesh")
            solved, transcribed = MeshSolves(prepared, self._limits, monitor, keep).solved()
            self._prepared = prepared.on(transcribed, self._limits)
        else:
            result, run = self._best_run()
            solved = Solved(result, run, run.formulation or prepared.solver.formulation)
        result, run = self._completed(solved).result, solved.run
        if run.closed_loop:
            result.analysis = analyse_within(
                *run.closed_loop, seconds=0.0 if monitor.is_stopped() else monitor.seconds_left
            )
            if result.analysis is None:
                result.warnings.append("There was no time left for the analysis. Raise stop.time_limit.")
        if self._seconds < self._request.stop.time_limit:
            result.message = result.message.replace("stop.time_limit", "the deadline")
        result.seconds, result._indexes = perf_counter() - monitor.began, self._request.problem._indexes
        return result

    def _best_run(self) -> tuple[Result, Run]:
        request, monitor, solver = self._request, self._monitor, self._prepared.solver
        formulation, best, summaries = solver.formulation, None, []
        trace("rewrites: %s", ", ".join(formulation.rewrites) or "none")
        trace("%s, on %d free variables and %d rows", request.method.name, formulation.program.n, formulation.program.m)
        for start in starts(formulation, request.multistart, self._warm_start):
            began = perf_counter()
            monitor.begin_run(formulation, self._prepared.max_points)
            run = solver.run(start, monitor)
            result = build_result(run.formulation or formulation, run, monitor.step)
            trace("result: %s (%s) after %d steps", result.outcome, result.stop_reason, result.steps)
            result._trajectory = monitor.recorder.trajectory
            if best is None or _rank(result, formulation.model.sense) < _rank(best[0], formulation.model.sense):
                best = result, run
            if request.multistart:
                summaries.append(_summary(result, perf_counter() - began))
            if run.stop_reason in ("cancelled", "time_limit"):
                break
        assert best is not None
        if request.multistart:
            best[0].runs = summaries
            if run.stop_reason in ("cancelled", "time_limit") and best[0] is not result:
                best[0].stop_reason = run.stop_reason
                best[0].warnings.append(f"The multistart was cut short in run {len(summaries)} of {monitor.runs}.")
        return best


def _rank(result: Result, sense: float) -> tuple[int, float]:
    objective, violation = np.array([result.objective, result.residuals.feasibility], float)  # None becomes NaN
    return rank(result.outcome, sense * objective, violation)


def _summary(result: Result, seconds: float) -> RunSummary:
    return RunSummary(
        outcome=result.outcome,
        stop_reason=result.stop_reason,
        objective=result.objective,
        feasibility=result.residuals.feasibility,
        steps=result.steps,
        seconds=seconds,
    )
