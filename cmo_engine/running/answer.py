"""From a run to the Result: the user's names and units."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from cmo_engine.arrays import Floats, finite_or_none
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.gate import Claim, claim_without_search
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.graph.evaluation.steps import with_steps_settled
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Model, Statement
from cmo_engine.methods.run import Run
from cmo_engine.reformulation.formulation import Formulation, evaluable
from cmo_engine.reformulation.units import Scales
from cmo_engine.running.monitor import Monitor
from cmo_engine.running.wording import doubts, message
from cmo_engine.spec.request import DEFAULT_TOLERANCE
from cmo_engine.spec.result import WITHOUT_PRICES, Multipliers, Residuals, Result


def build_result(formulation: Formulation, run: Run, steps: int) -> Result:
    """`seconds` is left for the caller to set."""
    model, verdict = formulation.model, run.verdict
    variables, multipliers, bounds = formulation.answer(verdict.candidate)
    multipliers = multipliers.copy()
    multipliers[model.logical_rows] = np.nan
    objective, rows, violation = formulation.values(variables)
    _, stationarity, complementarity = verdict.residuals
    claim = run.claim or claim_without_search(verdict, formulation)
    layouts = {"variables": model.variable_layout, "constraints": model.row_layout}
    layouts |= {"outputs": model.outputs.layout} if model.outputs else {}
    caveat = None
    if verdict.outcome in WITHOUT_PRICES:
        caveat = f"With the outcome '{verdict.outcome}', the multipliers and shadow prices mean nothing."
    return Result(
        outcome=verdict.outcome,
        stop_reason=run.stop_reason,
        message=message(formulation, run, violation, claim),
        objective=finite_or_none(model.sense * objective),
        variables=model.variable_layout.by_name(variables, model.statement.integers),
        constraints=model.row_layout.by_name(rows),
        multipliers=Multipliers(
            constraints=model.row_layout.by_name(multipliers),
            bounds=model.variable_layout.by_name(bounds),
            warning=caveat,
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
        warnings=[*model.warnings, *run.warnings, *doubts(formulation, verdict), *filter(None, [caveat])],
        runs=None,
        analysis=None,
        is_global=claim.is_global,
        clash=None,
        outputs=model.outputs and model.outputs.layout.by_name(rows_at(model.outputs.statement, variables)),
        objectives=objectives_at(model, variables),
        statistics=None,
        sensitivities=None,
        search=claim.search,
        axes={field: sets for field, layout in layouts.items() if (sets := layout.sets())} or None,
    )


def rows_at(statement: Statement, variables: Floats) -> Floats:
    statement, _ = with_steps_settled(evaluable(statement), variables)
    tape = Tape(with_matrices(statement.graph), statement.variables, statement.rows)
    return tape.values(variables)[tape.outputs]


def objectives_at(model: Model, variables: Floats) -> list[float | None] | None:
    if not len(model.objectives):
        return None
    ends = np.zeros(len(model.objectives))
    statement = replace(model.statement, rows=model.objectives, row_lower=ends, row_upper=ends)
    return [finite_or_none(model.sense * value + 0.0) for value in rows_at(statement, variables).tolist()]


def interim_result(formulation: Formulation, method: str, monitor: Monitor) -> Result:
    """Returns the best point so far, judged for feasibility alone: the answer to give if the run has to be killed."""
    sample = monitor.latest if formulation.model.is_moving else monitor.best or monitor.latest
    assert sample is not None
    point = formulation.program.at(sample.x)
    conditions = FirstOrder(Candidate(point, sample.multipliers, sample.bound_multipliers), Scales.at(point))
    is_feasible = (
        monitor.best is not None if monitor.gate else point.is_defined and conditions.is_feasible(DEFAULT_TOLERANCE)
    )
    verdict = Verdict("feasible" if is_feasible else "unsolved", conditions)
    state = monitor.gate.state if monitor.gate else None
    run = Run(verdict, "time_limit", {"name": method}, claim=Claim(verdict, False, state))
    run.warnings.append("The run was stopped in the middle of a long step. This is the best point it had reported.")
    result = build_result(formulation, run, monitor.step)
    result.seconds = perf_counter() - monitor.began
    return result
