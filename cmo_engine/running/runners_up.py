"""The next best solutions with integers: each is the best of those that differ from all before it."""

from collections.abc import Callable

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import IS_POSITIVE
from cmo_engine.reformulation.extension import Extension
from cmo_engine.running.further import Further, Solved
from cmo_engine.running.priorities import by_priority
from cmo_engine.spec.result import Alternative, Result


def with_runners_up(first: Solved, further: Further, count: int, keep: Callable[[Result], None]) -> Solved:
    """`keep` is given the result each time that it has grown."""
    if not first.run.verdict.is_feasible or first.result.outcome == "unbounded":
        first.result.solutions = []
        return first
    model, found, best = further.model, [first], first
    statement = model.statement
    while True:
        if (leader := min(found, key=_rank)) is not best:  # the first was only within the gap of it
            claims = {field: getattr(first.result, field) for field in ("outcome", "message", "is_global", "search")}
            best = leader._replace(result=leader.result.model_copy(update=claims))
            best.result._trajectory = first.result._trajectory
        best.result.solutions = [
            Alternative(objective=each.result.objective, variables=each.result.variables)
            for each in sorted(found, key=_rank)
        ]
        keep(best.result)
        if len(found) == count or found[-1].was_stopped:
            break
        statement = _without(statement, found[-1].answer.variables)
        following = by_priority(further.solved(statement, model.start), further)
        if following.result.outcome == "infeasible":
            return best
        if not following.run.verdict.is_feasible:
            break
        found.append(following)
    if len(found) < count or any(each.result.outcome != "optimal" for each in found[1:]):
        best.result.warnings.append("The search for runners-up did not run to its end, so some may be missing.")
    return best


def _rank(solved: Solved) -> list[float]:
    result, sense = solved.result, solved.formulation.model.sense
    return [float(f"{sense * (each or 0.0):.9g}") for each in result.objectives or [result.objective]]


def _without(statement: Statement, variables: Floats) -> Statement:
    """Returns the statement with the row Σ [n > value] + [n < value] ≥ 1, over its integers."""
    extension, nodes = Extension(statement), np.tile(statement.variables[statement.integers], 2)
    signs = np.repeat([1.0, -1.0], len(statement.integers))
    values = np.tile(variables[statement.integers], 2)
    changes = extension.add_sums(nodes, signs, np.ones(len(nodes), np.intp), -signs * values)
    extension.require(np.array([extension.add_sum(extension.add_nodes(IS_POSITIVE, [changes]), 1.0)]), 1.0, np.inf)
    return extension.statement
