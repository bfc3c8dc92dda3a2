"""Moving a start to where every function and its slope are defined."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, irregular, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.program import Point, Program
from cmo_engine.graph.evaluation.values import is_varying, node_values
from cmo_engine.graph.model import NO_DEFINED_VARIABLES
from cmo_engine.reformulation.extension import Extension

_DOMAINS = {
    **{operation: operation.domain for operation in op.OPERATIONS if operation.domain != op.ANYWHERE},
    op.POWER: op.NONNEGATIVE,
    # Well short of an overflow.
    op.EXP: (-np.inf, 50.0),
    **dict.fromkeys((op.SINH, op.COSH), (-50.0, 50.0)),
}


def inside_bounds(program: Program, x: Floats, units: Floats) -> Floats:
    margins = 1e-2 * np.minimum(
        np.maximum(np.abs(np.clip(x, program.lower, program.upper)), units), program.upper - program.lower
    )
    return np.clip(x, program.lower + margins, program.upper - margins)


def defined_start(point: Point, units: Floats, find_feasible: Callable[[Point], Floats]) -> Point:
    """Returns the point itself if it is defined, or if no defined one is found."""
    program, found = point.program, point
    if point.is_defined:
        return point
    for margin in 10.0 ** -np.arange(1, opt.MOST_NESTED_DOMAINS + 1):
        # A start on a singularity, such as 1/x at 0, only needs a nudge.
        sizes = np.maximum(np.abs(found.x), units)
        for nudge in (
            0.0,
            0.1 + 0.05 * irregular(program.n),
            0.1 * irregular(program.n),
            1 + irregular(program.n, 0.5) / 2,
        ):
            if (nudged := program.at(inside_bounds(program, found.x + nudge * sizes, units))).is_defined:
                return nudged
        x = inside_bounds(program, found.x + 1e-2 * irregular(program.n) * sizes, units)
        if not (domains := _domain_problem(program.at(x), margin)):
            break
        if (found := program.at(find_feasible(domains.at(x)))).is_defined:
            return found
    return point


def _domain_problem(point: Point, margin: float) -> Program | None:
    """Returns the problem of putting each function's argument inside its domain, or None if there is none."""
    program, graph = point.program, point.program.statement.graph
    values = node_values(program.statement, program.with_fixed(point.x))
    is_used = graph.needed_for(program.statement.outputs)
    nodes = where_true(graph.is_a(*_DOMAINS) & is_used & ~(graph.is_a(op.POWER) & (graph.parameter % 1 == 0)))
    nodes = nodes[(np.isfinite(values) & is_varying(program.statement))[graph.argument(nodes)]]
    if not len(nodes):
        return None
    lower, upper = np.array([_DOMAINS[op.OPERATIONS[code]] for code in graph.operation[nodes]]).T
    extension = Extension(program.statement)
    nothing = extension.add_sum(np.zeros(0, np.intp), 0.0)
    statement = replace(
        extension.statement,
        objective=nothing,
        defined_variables=NO_DEFINED_VARIABLES,
        rows=graph.argument(nodes),
        row_lower=lower + margin,
        row_upper=upper - margin,
    )
    return Program(statement, program.nonzero_limit)
