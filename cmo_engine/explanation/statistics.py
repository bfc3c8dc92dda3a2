"""Standard errors of a least-squares or a maximum-likelihood fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, any_true, plain, where_true
from cmo_engine.certificate.active_set import active_set_of
from cmo_engine.explanation.covariance import Covariance, Fit, covariance
from cmo_engine.explanation.held import Unexplained, conditions_at, with_integers_fixed
from cmo_engine.explanation.residuals import count_of_squares, with_weights_inside
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.graph.layout import Layout
from cmo_engine.graph.model import Model, Statement
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.formulation import evaluable
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.spec.explanations import Statistics

_MOST_CORRELATED = 100  # variables


def statistics(
    kind: str,
    model: Model,
    answer: Solution,
    nonzero_limit: int,
    with_masks: Callable[[], Statement],
    check_in: Callable[[], None],
) -> tuple[Statistics, list[str]]:
    """Returns the statistics and their warnings. `with_masks` reads the problem again, as graph/masking.py does."""
    layout, is_of_squares = model.variable_layout, kind != "likelihood"
    stated = evaluable(with_weights_inside(model.statement) if is_of_squares else model.statement)
    program = compiled(with_integers_fixed(stated, answer.variables), nonzero_limit)
    if is_of_squares and np.isnan(program.at(answer.variables[program.free]).objective):
        raise Unexplained("a weight is negative at the answer")
    conditions = conditions_at(program, answer)
    point, is_held = conditions.point, active_set_of(conditions, opt.TOUCHING) != 0
    free = where_true(~is_held[program.m :])
    constraints = _jacobian(point)[where_true(is_held[: program.m])][:, free]
    if is_of_squares:
        slopes, values = point.residuals()
        matrix = slopes if len(free) == program.n else slopes[:, free]
    else:
        upper: Any = sparse.csr_array(
            (conditions.hessian, (program.hessian.rows, program.hessian.columns)), (program.n, program.n)
        )
        matrix = (upper + sparse.triu(upper, 1).T).tocsr()[free][:, free]
    outputs = _slopes_of_outputs(model, answer.variables, nonzero_limit) if model.outputs else np.zeros((0, program.n))
    fit = Fit(matrix, is_of_squares, constraints, sparse.csr_array(outputs)[:, free], conditions.extents[free])
    found, freedom, spread, reach = covariance(fit, check_in), None, 1.0, float(special.ndtri(0.975))
    warnings = ["The fit is ill-conditioned, so its standard errors may have fewer than 4 digits."] * found.is_blurred
    if is_of_squares:
        may_be_masked = any_true(abs(slopes[where_true(values == 0)]).sum(axis=1) == 0)
        freedom = count_of_squares(with_masks() if may_be_masked else model.statement, not may_be_masked) - found.rank
    if kind == "least_squares" and freedom is not None:
        spread = float(np.sqrt(values @ values / freedom)) if freedom > 0 else np.nan
        reach = float(special.stdtrit(freedom, 0.975))
        warnings += ["The fit has no more data than unknowns, so it has no standard errors."] * (freedom <= 0)
    every = np.where(found.is_undetermined, np.nan, spread * np.sqrt(found.variances))
    errors, places = np.zeros(layout.size), program.free[free]
    errors[places] = every[: len(free)]
    pairs = plain(answer.variables[:, None] + reach * np.outer(errors, [-1, 1]))
    return Statistics(
        standard_errors=layout.by_name(errors),
        intervals=layout.nested([None if None in pair else pair for pair in pairs]),
        correlations=_correlations(found, layout, places),
        degrees_of_freedom=freedom,
        undetermined=layout.labels(places[found.is_undetermined[: len(free)]]),
        output_errors=model.outputs.layout.by_name(every[len(free) :]) if model.outputs else None,
    ), warnings


def _jacobian(point: Point) -> Any:
    program = point.program
    return sparse.csr_array((point.jacobian, (program.jacobian_rows, program.jacobian_columns)), (program.m, program.n))


def _slopes_of_outputs(model: Model, variables: Floats, nonzero_limit: int) -> Any:
    """Returns their Jacobian, with NaN in the row of one that is undefined at the answer."""
    assert model.outputs
    extension = Extension(model.outputs.statement)
    nothing = extension.add_constant(0.0)
    statement = evaluable(replace(extension.statement, objective=nothing))
    program = compiled(with_integers_fixed(statement, variables), nonzero_limit, may_split=False)
    point = program.at(variables[program.free])
    return sparse.diags_array(1 + 0 * point.rows) @ _jacobian(point)


def _correlations(found: Covariance, layout: Layout, places: Indices) -> dict[str, dict[str, float | None]] | None:
    if found.root is None or layout.size > _MOST_CORRELATED:
        return None
    directions: Floats = np.full((layout.size, found.root.shape[1] + 1), np.nan)
    directions[places] = np.column_stack([found.root, np.where(found.is_undetermined[: len(places)], np.nan, 0.0)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    labels, table = layout.labels(np.arange(layout.size)), plain(np.clip(directions @ directions.T, -1, 1).round(15))
    return {label: dict(zip(labels, row, strict=True)) for label, row in zip(labels, table, strict=True)}
