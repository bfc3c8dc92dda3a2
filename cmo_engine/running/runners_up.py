"""The next best solutions. With integers or logic, each is the best of those that differ from all before it."""

from collections.abc import Callable

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, largest, where_true
from cmo_engine.graph.evaluation.steps import with_steps_settled
from cmo_engine.graph.evaluation.values import node_values
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import FLOOR, IS_POSITIVE
from cmo_engine.methods.run import Run
from cmo_engine.reformulation.extension import Extension
from cmo_engine.running.answer import build_result
from cmo_engine.running.further import Further, Solved
from cmo_engine.running.priorities import by_priority
from cmo_engine.spec.result import Alternative, Result

_TRIES_A_SOLUTION = 4


def with_runners_up(first: Solved, further: Further, count: int, keep: Callable[[Result], None]) -> Solved:
    """`keep` is given the result each time that it has grown."""
    if not first.run.verdict.is_feasible or first.result.outcome == "unbounded":
        first.result.solutions = []
        return first
    model, found, best = further.model, [first], first
    if not len(first.formulation.program.statement.integers):  # the search itself has met them
        others = (
            build_result(first.formulation, Run(each, "converged", first.run.method), 0) for each in first.run.others
        )
        first.result.solutions = [_alternative(each) for each in (first.result, *others)]
        return first
    statement, latest, tries = model.statement, first, _TRIES_A_SOLUTION * count
    while True:
        if (leader := min(found, key=_rank)) is not best:  # the first was only within the gap of it
            claims = {field: getattr(first.result, field) for field in ("outcome", "message", "is_global", "search")}
            best = leader._replace(result=leader.result.model_copy(update=claims))
            best.result._trajectory = first.result._trajectory
        best.result.solutions = [_alternative(each.result) for each in sorted(found, key=_rank)]
        keep(best.result)
        if len(found) == count or latest.was_stopped or not (tries := tries - 1):
            break
        statement = _without(statement, model.statement, latest.answer.variables)
        latest = by_priority(further.solved(statement, model.start), further)
        if latest.result.outcome == "infeasible":
            return best
        if not latest.run.verdict.is_feasible:
            break
        if len(model.statement.integers) or not any(_are_close(latest, each) for each in found):
            found.append(latest)
    if len(found) < count or any(each.result.outcome != "optimal" for each in found[1:]):
        best.result.warnings.append("The search for runners-up did not run to its end, so some may be missing.")
    return best


def _rank(solved: Solved) -> list[float]:
    result, sense = solved.result, solved.formulation.model.sense
    return [float(f"{sense * (each or 0.0):.9g}") for each in result.objectives or [result.objective]]


def _alternative(result: Result) -> Alternative:
    return Alternative(objective=result.objective, variables=result.variables)


def _are_close(one: Solved, other: Solved) -> bool:
    """As two points on either side of one step are."""
    x, y = one.answer.variables, other.answer.variables
    return bool(np.all(np.abs(x - y) <= 100 * opt.OPEN_END * np.maximum(np.abs(x), largest(y) or 1.0)))


def _without(statement: Statement, stated: Statement, variables: Floats) -> Statement:
    """Returns the statement with the row Σ [n > value] + [n < value] ≥ 1: over its integers, or else its steps."""
    graph, nodes = stated.graph, stated.variables[stated.integers]
    nodes = nodes if len(nodes) else where_true(graph.is_a(IS_POSITIVE, FLOOR) & graph.needed_for(stated.outputs))
    values = np.tile(node_values(with_steps_settled(stated, variables)[0], variables, nodes)[nodes], 2)
    extension, signs = Extension(statement), np.repeat([1.0, -1.0], len(nodes))
    changes = extension.add_sums(np.tile(nodes, 2), signs, np.ones(len(signs), np.intp), -signs * values)
    extension.require(np.array([extension.add_sum(extension.add_nodes(IS_POSITIVE, [changes]), 1.0)]), 1.0, np.inf)
    return extension.statement
