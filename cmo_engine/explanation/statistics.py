"""Standard errors of a least-squares or a maximum-likelihood fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from cmo_engine.arrays import Floats, Indices, dot, plain, where_true
from cmo_engine.explanation.covariance import Covariance, covariance
from cmo_engine.explanation.held import conditions_at, holding_sides, with_integers_fixed
from cmo_engine.graph import operations as op
from cmo_engine.graph.layout import Layout
from cmo_engine.graph.model import Statement
from cmo_engine.graph.parts import compiled
from cmo_engine.graph.program import Point
from cmo_engine.graph.terms import Terms, are_squares, terms_of
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.spec.explanations import Statistics
from cmo_engine.spec.faults import refusal

_MOST_CORRELATED = 100  # variables


def _squares_and_root(statement: Statement) -> tuple[Terms, Indices]:
    """The terms of the objective, or else under its square root; and the node that they add up to."""
    graph, root = statement.graph, np.array([statement.objective])
    terms, _ = terms_of(graph, root, np.ones(1))
    if len(terms.nodes) == 1 and graph.operation[terms.nodes[0]] == op.SQRT.code and terms.weights[0] > 0:
        terms, _ = terms_of(graph, root := graph.argument(terms.nodes), np.ones(1))
    return terms, root


def count_of_squares(statement: Statement) -> int:
    """Equal ones all count. Refuses an objective that has other terms."""
    graph, (terms, root) = statement.graph, _squares_and_root(statement)
    if not are_squares(graph, terms):
        raise refusal(
            "/statistics",
            "'least_squares' needs an objective that is a sum of squares with positive weights, such as "
            "sum(w*(model - y)**2). For a log-likelihood, ask for 'likelihood'.",
        )
    counting = type(graph)(
        graph.operation, graph.parameter, graph.depth, graph.arity, graph.child, np.sign(graph.weight) ** 2
    )
    return round(float(terms_of(counting, root, np.ones(1))[0].weights.sum()))


def statistics(
    kind: str, stated: Statement, layout: Layout, answer: Solution, nonzero_limit: int, check_in: Callable[[], None]
) -> tuple[Statistics, list[str]]:
    """With its warnings."""
    program = compiled(with_integers_fixed(stated, answer.variables), nonzero_limit)
    conditions = conditions_at(program, answer)
    point, is_held = conditions.point, holding_sides(conditions) != 0
    free, pattern = where_true(~is_held[program.m :]), (program.jacobian_rows, program.jacobian_columns)
    jacobian: Any = sparse.csr_array((point.jacobian, pattern), (program.m, program.n))
    constraints, freedom, warnings = jacobian[where_true(is_held[: program.m])][:, free], None, []
    if kind == "least_squares":
        count = count_of_squares(program.statement)
        blocks, sums = zip(*map(_slopes_and_sum, point.parts), strict=True)
        slopes = sparse.vstack(blocks, "csr") if len(blocks) > 1 else blocks[0]
        found = covariance(slopes if len(free) == program.n else slopes[:, free], True, constraints, check_in)
        freedom = count - found.rank
        spread = np.sqrt(sum(sums) / freedom) if freedom > 0 else np.nan
        reach = special.stdtrit(freedom, 0.975)
        warnings += ["The fit has no more data than unknowns, so it has no standard errors."] * (freedom <= 0)
    else:
        upper: Any = sparse.csr_array(
            (conditions.hessian, (program.hessian.rows, program.hessian.columns)), (program.n, program.n)
        )
        found = covariance((upper + sparse.triu(upper, 1).T).tocsr()[free][:, free], False, constraints, check_in)
        spread, reach = 1.0, special.ndtri(0.975)
    warnings += ["The fit is ill-conditioned, so its standard errors may have fewer than 4 digits."] * found.is_blurred
    errors, places = np.zeros(layout.size), program.free[free]
    errors[places] = np.where(found.is_undetermined, np.nan, spread * np.sqrt(found.variances))
    pairs = plain(answer.variables[:, None] + reach * np.outer(errors, [-1, 1]))
    return Statistics(
        standard_errors=layout.by_name(errors),
        intervals=layout.nested([None if None in pair else pair for pair in pairs]),
        correlations=_correlations(found, layout, places),
        degrees_of_freedom=freedom,
        undetermined=layout.labels(places[found.is_undetermined]),
    ), warnings


def _slopes_and_sum(point: Point) -> tuple[Any, float]:
    """The Jacobian of the weighted residuals, and the sum of their squares."""
    statement = point.program.statement
    squares, _ = _squares_and_root(statement)
    residuals = point.program.tape.place[statement.graph.argument(squares.nodes)]
    return _jacobian_of(point, residuals, np.sqrt(squares.weights)), dot(squares.weights, point.values[residuals] ** 2)


def _jacobian_of(point: Point, nodes: Indices, factors: Floats) -> Any:
    """Of each node times its factor: in full where matrices of data fill it, and otherwise sparse."""
    program, plan = point.program, point.program.gradients
    entries, counts, matrices = plan.entries(nodes), plan.count[nodes], program.leaves.matrices
    values, shape = point.node_gradients[entries] * factors.repeat(counts), (len(nodes), program.tape.leaf_count)
    in_leaves: Any = sparse.csr_array((values, plan.column[entries], np.append(0, counts.cumsum())), shape)
    is_full = 2 * sum(matrix.values.size for matrix in matrices) > len(nodes) * program.n
    whole = in_leaves[:, : program.n].toarray() if is_full else in_leaves[:, : program.n]
    for matrix in matrices:
        picks = sparse.eye_array(program.n, format="csr")[matrix.columns]
        if is_full:
            whole += in_leaves[:, matrix.nodes] @ (
                matrix.values if np.array_equal(matrix.columns, np.arange(program.n)) else matrix.values @ picks
            )
        else:
            whole = whole + in_leaves[:, matrix.nodes] @ sparse.csr_array(matrix.values) @ picks
    return whole


def _correlations(found: Covariance, layout: Layout, places: Indices) -> dict[str, dict[str, float | None]] | None:
    if found.root is None or layout.size > _MOST_CORRELATED:
        return None
    directions: Floats = np.full((layout.size, found.root.shape[1] + 1), np.nan)
    directions[places] = np.column_stack([found.root, np.where(found.is_undetermined, np.nan, 0.0)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    labels, table = layout.labels(np.arange(layout.size)), plain(np.clip(directions @ directions.T, -1, 1).round(15))
    return {label: dict(zip(labels, row, strict=True)) for label, row in zip(labels, table, strict=True)}
