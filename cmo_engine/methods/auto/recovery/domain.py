"""Moving a start to where every function and its slope are defined."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, irregular, ranges, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.determinants import entries_of
from cmo_engine.graph.evaluation.factors import Factoring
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
    program, found, second_best = point.program, point, point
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
                if not _indefinite_matrices(nudged):
                    return nudged
                second_best = nudged
        x = inside_bounds(program, found.x + 1e-2 * irregular(program.n) * sizes, units)
        if not (start := _domain_problem(program.at(x), margin)):
            break
        if (found := program.at(find_feasible(start)[: program.n])).is_defined:
            return found
    return second_best


def _domain_problem(point: Point, margin: float) -> Point | None:
    """Returns the start of the problem of putting each function's argument inside its domain, or None."""
    program, graph = point.program, point.program.statement.graph
    values = node_values(program.statement, program.with_fixed(point.x))
    is_used = graph.needed_for(program.statement.outputs)
    nodes = where_true(graph.is_a(*_DOMAINS) & is_used & ~(graph.is_a(op.POWER) & (graph.parameter % 1 == 0)))
    nodes = nodes[(np.isfinite(values) & is_varying(program.statement))[graph.argument(nodes)]]
    if not len(nodes) + len(matrices := _indefinite_matrices(point)):
        return None
    lower, upper = np.reshape([_DOMAINS[op.OPERATIONS[code]] for code in graph.operation[nodes]], (-1, 2)).T
    extension = Extension(program.statement)
    nothing = extension.add_sum(np.zeros(0, np.intp), 0.0)
    extension.statement = replace(
        extension.statement,
        objective=nothing,
        defined_variables=NO_DEFINED_VARIABLES,
        rows=graph.argument(nodes),
        row_lower=lower + margin,
        row_upper=upper - margin,
    )
    factors = [_require_definite(extension, entries, values[entries], margin) for entries in matrices]
    return Program(extension.statement, program.nonzero_limit).at(np.concatenate([point.x, *factors]))


def _indefinite_matrices(point: Point) -> list[Indices]:
    """Returns the entries of each matrix A under a logarithm for which A + Aᵀ is not positive definite.

    Those for which it is are a convex set, so that steps from there can reach any symmetric one.
    """
    if not (statement := point.program.statement).graph.has(op.EXPANDED):
        return []
    graph, values = statement.graph, node_values(statement, point.program.with_fixed(point.x))
    matrices = graph.argument(graph.argument(where_true(graph.is_a(op.EXPANDED)), 1))
    squares = [entries_of(graph, each) for each in matrices if graph.parameter[each] != Factoring.SINGULAR_VALUES]
    finite = [each for each in squares if np.isfinite(values[each]).all()]
    return [each for each in finite if np.linalg.eigvalsh(values[each] + values[each].T)[0] <= 0]


def _require_definite(extension: Extension, entries: Indices, values: Floats, margin: float) -> Floats:
    """Adds the rows A + Aᵀ − L·Lᵀ = margin·I, with new variables for a triangular L. Returns their start."""
    size, (rows, columns) = len(entries), np.tril_indices(len(entries))
    factor = np.zeros((size, size), np.intp)
    factor[rows, columns] = extension.new_variables(len(rows))
    inner = ranges(0 * columns, columns + 1)
    products = extension.add_nodes(op.PRODUCT, [factor[each.repeat(columns + 1), inner] for each in (rows, columns)])
    sums = extension.add_combinations(entries[rows, columns], 1.0, entries[columns, rows])
    ends = margin * (rows == columns)
    extension.require(
        extension.add_combinations(sums, -1.0, extension.add_sums(products, 1.0, columns + 1)), ends, ends
    )
    return np.diag(np.sqrt(np.abs(2 * values.diagonal()) + margin))[rows, columns]
