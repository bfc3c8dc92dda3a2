"""Adding explanations to a result. Each runs inside the time limit, and one that fails leaves only a warning."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter

import numpy as np

from cmo_engine.explanation.clash import Clash
from cmo_engine.explanation.held import Unexplained
from cmo_engine.explanation.sensitivities import sensitivities
from cmo_engine.explanation.statistics import statistics
from cmo_engine.graph.model import Model
from cmo_engine.methods.observer import Interrupted
from cmo_engine.running.further import Further, Solved
from cmo_engine.running.monitor import Monitor
from cmo_engine.running.preparation import Prepared
from cmo_engine.running.wording import parts_in_clash
from cmo_engine.spec.faults import RequestError
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Request
from cmo_engine.spec.result import Result

# A clash is not asked for. One that is only local can take long to narrow, so it gets a bounded share of the time.
_LEAST_CLASH_SECONDS, _CLASH_SOLVES = 1.0, 3


def is_slow_to_explain(request: Request, result: Result) -> bool:
    return bool(request.statistics or request.sensitivities) or result.outcome == "infeasible"


def explain(prepared: Prepared, solved: Solved, monitor: Monitor, limits: Limits) -> None:
    request, model, result = prepared.request, prepared.model, solved.result
    if result.outcome == "infeasible":
        _find_clash(prepared, solved, monitor, limits)
    if not (request.statistics or request.sensitivities):
        return
    answer = solved.answer
    answer = answer._replace(multipliers=answer.multipliers[: len(model.statement.rows)])
    if request.statistics:
        with _or_a_warning("statistics", result):
            _check_is_solved(result, monitor.look_up)
            given = model, answer, 2 * limits.nonzeros, partial(prepared.with_masks, limits), monitor.look_up
            result.statistics, warnings = statistics(request.statistics, *given)
            result.warnings += warnings
    if prepared.varied:
        with _or_a_warning("sensitivities", result):
            _check_is_solved(result, monitor.look_up)
            result.sensitivities, warnings = sensitivities(
                model, prepared.varied, answer, limits.nonzeros, monitor.look_up
            )
            result.warnings += warnings


def _check_is_solved(result: Result, look_up: Callable[[], None]) -> None:
    if result.outcome != "optimal":
        raise Unexplained("the outcome is not 'optimal'")
    look_up()


@contextmanager
def _or_a_warning(name: str, result: Result) -> Iterator[None]:
    try:
        yield
    except Interrupted as stop:
        cause = "the job was cancelled" if stop.reason == "cancelled" else "the time limit was reached"
    except Unexplained as error:
        cause = str(error)
    except (RequestError, MemoryError):
        cause = "they are past the limit of their size"
    except (np.linalg.LinAlgError, ValueError, RuntimeError):
        cause = "a matrix could not be factored"
    else:
        return
    result.warnings.append(f"There are no {name}, as {cause}.")


def _find_clash(prepared: Prepared, solved: Solved, monitor: Monitor, limits: Limits) -> None:
    result, run, formulation = solved
    now, request = perf_counter(), Request.model_construct(problem=prepared.request.problem)
    share = max(_LEAST_CLASH_SECONDS, _CLASH_SOLVES * (now - monitor.began))
    deadline = monitor.deadline if run.verdict.is_proved else min(monitor.deadline, now + share)

    def is_infeasible(model: Model) -> bool:
        monitor.look_up()
        return Further(request, model, limits, monitor).is_infeasible(model, deadline)

    clash, is_whole = Clash(formulation.model, request.problem), False
    with suppress(Interrupted, RequestError, MemoryError):
        clash.narrow(parts_in_clash(formulation, run.verdict) if run.verdict.clash else None, is_infeasible)
        is_whole = True
    result.clash = clash.names
    if not is_whole:
        result.warnings.append(
            "The search for the smallest clash was cut short, so some of its members may be needless."
        )
