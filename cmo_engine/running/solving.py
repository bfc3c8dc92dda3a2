"""The library's main function."""

from functools import partial
from time import perf_counter

import numpy as np

from cmo_engine.certificate.verdict import rank
from cmo_engine.explanation.closed_loop import analyse_within
from cmo_engine.running.answer import build_result, interim_result
from cmo_engine.running.monitor import Monitor, OnProgress
from cmo_engine.running.preparation import RequestLike, prepare, read_request
from cmo_engine.running.starts import starts
from cmo_engine.spec.faults import refusal
from cmo_engine.spec.limits import DEFAULT_LIMITS, Limits
from cmo_engine.spec.result import Progress, Result, RunSummary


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
        began = perf_counter()
        prepared = prepare(request, limits, warm_start)
        formulation = prepared.solver.formulation

        def report(progress: Progress) -> bool | None:
            progress._interim = partial(interim_result, formulation, request.method.name, monitor)
            return on_progress and on_progress(progress)

        monitor = Monitor(began, request.stop.time_limit, request.stop.max_steps, report if on_progress else None)
        monitor.runs = request.multistart.starts if request.multistart else 1
        best, closed_loop, summaries = None, None, []
        for start in starts(formulation, request.multistart, warm_start):
            run_began = perf_counter()
            monitor.begin_run(formulation, prepared.max_points)
            run = prepared.solver.run(start, monitor)
            result = build_result(formulation, run, monitor.step)
            result._trajectory = monitor.recorder.trajectory
            if best is None or _rank(result, formulation.model.sense) < _rank(best, formulation.model.sense):
                best, closed_loop = result, run.closed_loop
            if request.multistart:
                summaries.append(_summary(result, perf_counter() - run_began))
            if run.stop_reason in ("cancelled", "time_limit"):
                break
        assert best is not None
        if closed_loop:
            time_left = 0.0 if run.stop_reason == "cancelled" else monitor.deadline - perf_counter()
            best.analysis = analyse_within(*closed_loop, seconds=time_left)
            if best.analysis is None:
                best.warnings.append("There was no time left for the analysis. Raise stop.time_limit.")
    if request.multistart:
        best.runs = summaries
        if run.stop_reason in ("cancelled", "time_limit") and best is not result:
            best.stop_reason = run.stop_reason
            best.warnings.append(f"The multistart was cut short in run {len(summaries)} of {monitor.runs}.")
    best.seconds = perf_counter() - began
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
