"""A list of objectives: each is made best while those before it are held at their best."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cmo_engine import options as opt
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.explanation.held import Unexplained, conditions_at, with_integers_fixed
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import HUBER
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.formulation import evaluable
from cmo_engine.running.further import Further, Solved

_ROOMS = (0.0, opt.NEGLIGIBLE, 1e-7)  # of an objective that is held: each is tried if less was not enough
_AT_THE_POINT = ("variables", "constraints", "outputs", "objectives")


def by_priority(first: Solved, further: Further) -> Solved:
    """Returns the last stage, with the first one's objective and multipliers in its result."""
    model, last, steps = first.formulation.model, first, first.result.steps
    if len(model.objectives) < 2 or not first.run.verdict.is_feasible:
        return first
    result, is_global = first.result.model_copy(), first.result.is_global
    for place, objective in enumerate(model.objectives[1:].tolist(), 2):
        if last.result.outcome != "optimal":
            result.message += f" The objectives from number {place} on were not taken up."
            break
        for room in _ROOMS:
            stage = further.solved(replace(_held(last, room), objective=objective), last.answer.variables)
            if stage.run.verdict.is_final or stage.was_stopped:
                break
        is_global, steps = is_global and stage.result.is_global, steps + stage.result.steps
        result.stop_reason, result.message = stage.result.stop_reason, f"Objective {place}: {stage.result.message}"
        if not stage.run.verdict.is_feasible:  # though the last point is
            result.outcome, result.message = "feasible", f"No best point was found for objective {place}."
            break
        last, result.outcome = stage, stage.result.outcome
    if result.outcome == "optimal":
        result.message = f"Each objective is at a {'global' if is_global else 'local'} best, given those before it."
    variables, integers = last.answer.variables, model.statement.integers
    has_reals = len(integers) < len(variables)
    if has_reals and np.any(variables[integers] != first.answer.variables[integers]) and not last.was_stopped:
        again = further.solved(with_integers_fixed(model.statement, variables), variables).result
        result.multipliers, result.shadow_prices = again.multipliers, again.shadow_prices
    for field in _AT_THE_POINT:
        setattr(result, field, getattr(last.result, field))
    result.residuals = result.residuals.model_copy(update={"feasibility": last.result.residuals.feasibility})
    result.objective, result.is_global, result.steps = (result.objectives or [None])[0], is_global, steps
    if last is not first:  # the first stage's doubts were of variables that the later ones settle
        result.warnings = last.result.warnings
    return last._replace(result=result)


def _held(stage: Solved, share: float) -> Statement:
    """Returns the stage's statement, with rows that keep to its best points."""
    statement, answer = stage.formulation.model.statement, stage.answer
    extension, value = Extension(statement), stage.formulation.values(answer.variables)[0]
    room = share * abs(value)
    if stage.result.is_global and not stage.result.search:
        room += _hold_the_curved_directions(extension, stage)
    extension.require(np.array([statement.objective]), -np.inf, value + room)
    return extension.statement


def _hold_the_curved_directions(extension: Extension, stage: Solved) -> float:
    """Between two minima of a smooth convex problem the Lagrangian is constant, so H·(x − x*) = 0. Without those rows,
    x could move by the root of the room that its objective is given. Returns the further room that is then harmless."""
    statement, answer = extension.statement, stage.answer
    program = Program(evaluable(statement), 4 * stage.formulation.program.nonzero_limit)
    if not program.tape.is_smooth or program.tape.has(HUBER) or program.tape.is_linear:
        return 0.0
    try:
        conditions = conditions_at(program, answer)
    except Unexplained:
        return 0.0
    multipliers, m = conditions.candidate.multipliers, program.m
    is_binding = np.abs(multipliers) * conditions.slopes[:m] > opt.TOUCHING * conditions.objective_scale
    entries = conditions.finite(
        conditions.point.hessian(multipliers * (is_binding & (active_set_of(conditions)[:m] != 0)))
    )
    upper = sparse.csr_array((entries, (program.hessian.rows, program.hessian.columns)), (program.n, program.n))
    hessian = sparse.csr_array(upper + sparse.triu(upper, 1).T)
    hessian.eliminate_zeros()
    hessian = hessian[np.diff(hessian.indptr) > 0]
    values = hessian @ conditions.point.x
    nodes = statement.variables[program.free][hessian.indices]
    extension.require(extension.add_sums(nodes, hessian.data, np.diff(hessian.indptr)), values, values)
    return float(opt.EXACT * conditions.objective_scale * (program.tape.degree[program.objective_node] > 1))
