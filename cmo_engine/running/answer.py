"""From a run to the Result: the user's names and units, and a message that claims no more than the verdict."""

from time import perf_counter

import numpy as np

from cmo_engine.arrays import finite_or_none, largest
from cmo_engine.certificate.certifier import Verdict
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.explanation.closed_loop import analyse
from cmo_engine.graph.program import Candidate
from cmo_engine.methods.run import Run
from cmo_engine.reformulation.formulation import Formulation
from cmo_engine.reformulation.units import Scales
from cmo_engine.running.monitor import Monitor
from cmo_engine.spec.faults import quoted
from cmo_engine.spec.request import DEFAULT_TOLERANCE
from cmo_engine.spec.result import Multipliers, Residuals, Result

_MOST_NAMED = 12
_STOPS = {
    "converged": "",
    "t_end": "The run reached t_end.",
    "max_steps": "The run reached max_steps.",
    "time_limit": "The run reached its time limit.",
    "cancelled": "The run was cancelled.",
    "diverged": "The run diverged.",
    "stalled": "The run stalled.",
    "undefined": "The run stopped where a function or its slope is undefined.",
}
_ADVICE = {
    "t_end": "To go further, raise t_end or leave it out.",
    "max_steps": "Raise stop.max_steps, or warm-start from this job.",
    "time_limit": "Raise stop.time_limit, or warm-start from this job.",
    "diverged": "The best value may be approached but never attained. Add bounds.",
    "stalled": "Try another start, state the domain of any root as a constraint, and check for kinks, jumps and poles.",
    "undefined": "Give a start and bounds that keep every function inside its domain.",
}


def build_result(formulation: Formulation, run: Run, steps: int) -> Result:
    """`seconds` is left for the caller to set."""
    model, verdict = formulation.model, run.verdict
    variables, multipliers, bounds = formulation.answer(verdict.candidate)
    objective, rows, violation = formulation.values(variables)
    _, stationarity, complementarity = verdict.conditions.residuals
    warnings = [*model.warnings, *run.warnings]
    if verdict.outcome == "optimal" and not verdict.is_precise:
        warnings.append(
            f"The residuals are not all below {verdict.tolerances[0]:g}. "
            f"They are within {verdict.tolerances[1]:g} of the size of the terms that make them up."
        )
    return Result.model_construct(
        outcome=verdict.outcome,
        stop_reason=run.stop_reason,
        message=_message(formulation, run, violation),
        objective=finite_or_none(model.sense * objective),
        variables=model.variable_layout.by_name(variables),
        constraints=model.row_layout.by_name(rows),
        multipliers=Multipliers.model_construct(
            constraints=model.row_layout.by_name(multipliers), bounds=model.variable_layout.by_name(bounds)
        ),
        shadow_prices=model.row_layout.by_name(-model.sense * multipliers),
        residuals=Residuals(
            feasibility=finite_or_none(violation),
            stationarity=finite_or_none(stationarity),
            complementarity=finite_or_none(complementarity),
        ),
        method=run.method,
        integrator=run.integrator,
        steps=steps,
        seconds=0.0,
        warnings=warnings,
        runs=None,
        analysis=run.closed_loop and analyse(*run.closed_loop),
    )


def interim_result(formulation: Formulation, method: str, monitor: Monitor) -> Result:
    """The best point so far, judged for feasibility alone: the answer to give if the run has to be killed."""
    sample = monitor.best or monitor.latest
    assert sample is not None
    point = formulation.program.at(sample.x)
    conditions = FirstOrder(Candidate(point, sample.multipliers, sample.bound_multipliers), Scales.at(point))
    is_feasible = point.is_defined and conditions.is_feasible(DEFAULT_TOLERANCE)
    run = Run(Verdict("feasible" if is_feasible else "unsolved", conditions), "time_limit", {"name": method})
    run.warnings.append("The run was stopped in the middle of a long step. This is the best point it had reported.")
    result = build_result(formulation, run, monitor.step)
    result.seconds = perf_counter() - monitor.began
    return result


def as_cancelled(interim: Result) -> Result:
    message = interim.message.replace(_STOPS["time_limit"], _STOPS["cancelled"]).replace(_ADVICE["time_limit"], "")
    return interim.model_copy(update={"stop_reason": "cancelled", "message": message.strip()})


def _message(formulation: Formulation, run: Run, violation: float) -> str:
    verdict, stop = run.verdict, _STOPS[run.stop_reason]
    best, way = ("minimum", "falls") if formulation.model.sense > 0 else ("maximum", "rises")
    if verdict.outcome == "optimal":
        found = f"A local {best}" if formulation.program.has_objective else "A feasible point"
        return f"{found} was found. {stop}".strip()
    if verdict.outcome == "unbounded":
        return f"The objective {way} without limit over feasible points. Add a bound or a constraint."
    if verdict.clash:
        reach = (
            "" if not formulation.program.is_nonlinear_row.any() else " near this point, though another start may do"
        )
        return (
            f"{_clashing(formulation, verdict.clash)} cannot be met{reach}: the violation is at a local minimum, "
            f"{violation:.3g}. Relax or correct them. {stop}"
        ).strip()
    advice = run.advice or _ADVICE.get(run.stop_reason, "")
    if verdict.outcome == "saddle":
        what = f"The point is stationary, but no {best}: a better one lies nearby."
        advice = "Start elsewhere, or use the method 'auto', which leaves such points."
    elif verdict.outcome == "feasible":
        what = f"The point is feasible, but not shown to be a {best}."
    elif np.isfinite(violation) and violation > 0:
        what = f"No solution was found: a constraint is violated by {violation:.3g}."
    else:
        what = "No solution was found."
    return " ".join(filter(None, (stop, what, advice)))


def _clashing(formulation: Formulation, clash: Candidate) -> str:
    model, parts = formulation.model, []
    _, multipliers, bounds = formulation.answer(clash, objective_weight=0.0)
    floor = 1e-7 * max(largest(multipliers), largest(bounds))
    for kind, layout, values in (
        ("constraints", model.row_layout, multipliers),
        ("bounds of", model.variable_layout, bounds),
    ):
        if len(involved := np.flatnonzero(np.abs(values) > floor)):
            strongest = np.sort(involved[np.argsort(-np.abs(values[involved]), kind="stable")[:_MOST_NAMED]])
            more = f" and {len(involved) - _MOST_NAMED:,} more" * (len(involved) > _MOST_NAMED)
            parts.append(f"the {kind} {', '.join(map(quoted, layout.labels(strongest)))}{more}")
    return "T" + " together with ".join(parts or ["the constraints"])[1:]
