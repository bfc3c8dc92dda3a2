"""Starts on a mesh: through what is known of the functions, from another mesh, and near the data of a fit."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, add_up, largest_by, tally, where_true
from cmo_engine.dynamics.transcription import Transcribed
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.evaluation.values import is_under, node_values
from cmo_engine.graph.model import Model
from cmo_engine.reformulation.bounds import single_variables
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.rewrite import Solution

_NONZEROS = 10**9  # the solver has its own limit
_DEFECT = 25.0  # about a step's relative error over its rows' scaled residuals: the largest entry of Radau's matrix


def is_timed_row(transcribed: Transcribed) -> Mask:
    is_timed = np.zeros(len(transcribed.model.statement.rows), bool)
    for rows, _ in transcribed.families.values():
        is_timed[rows] = True
    return is_timed


def readings_of(transcribed: Transcribed) -> Indices:
    """Returns the residuals of a fit: those of the objective that no integral is made of."""
    statement, terms = transcribed.model.statement, loss_of(transcribed.model.statement).terms.nodes
    residuals = statement.graph.argument(terms[statement.graph.is_a(op.SQUARE, op.ABS, op.HUBER)[terms]])
    integrands = np.concatenate([statement.variables[:0], *(each.nodes.ravel() for each in transcribed.profiles)])
    return residuals[~statement.graph.needed_for(integrands[integrands < len(statement.graph)])[residuals]]


def implied(transcribed: Transcribed, nodes: Indices, targets: Floats, x: Floats) -> tuple[Indices, Floats]:
    """Of the nodes that hold one function's value at one point: returns its variable, and the value that meets the
    target."""
    statement, count = transcribed.model.statement, transcribed.scalars
    is_single, places, slopes, offsets = single_variables(statement, nodes)
    if not is_single.all():
        lower, upper = np.full((2, len(x)), [[-np.inf], [np.inf]])
        lower[:count] = upper[:count] = x[:count]
        own = replace(statement, objective=statement.variables[-1], rows=nodes, row_lower=targets, row_upper=targets)
        point = (program := Program(replace(own, lower=lower, upper=upper), _NONZEROS)).at(x[count:])
        rows, entries = program.jacobian_rows, point.jacobian
        is_alone = (tally(rows[entries != 0], len(nodes)) == 1)[rows] & (entries != 0)
        is_single, places, slopes = rows[is_alone], count + program.jacobian_columns[is_alone], entries[is_alone]
        offsets = point.rows[is_single] - slopes * x[places]
    values = (targets[is_single] - offsets) / slopes
    return places[is_known := (places >= count) & np.isfinite(values)], values[is_known]


def through_what_is_known(transcribed: Transcribed, x: Floats) -> Floats:
    """Returns the start, with each function bent to pass through its conditions at points and its data."""
    statement, shares = transcribed.model.statement, transcribed.meshes.domain.points
    x = np.clip(x, statement.lower, statement.upper)
    rows, readings = (
        where_true(~is_timed_row(transcribed) & (statement.row_lower == statement.row_upper)),
        readings_of(transcribed),
    )
    nodes, targets = (
        np.append(readings, statement.rows[rows]),
        np.append(np.zeros(len(readings)), statement.row_lower[rows]),
    )
    known = np.full(len(x), np.nan)
    places, values = implied(transcribed, nodes, targets, x)
    known[places] = values
    length = length_at(transcribed, x)
    for function in transcribed.functions.values():
        for level, entry in np.argwhere(np.arange(len(function.places))[:, None] < np.maximum(function.orders, 1)):
            own = function.places[level, entry]
            if level and length > 0:
                x[own] = (
                    transcribed.meshes.domain.interpolated(x[function.places[level - 1, entry]], shares, True, 1)
                    / length
                )
            if (is_known := ~np.isnan(known[own])).any():
                x[own] += np.interp(shares, shares[is_known], (known[own] - x[own])[is_known])
    return np.clip(x, statement.lower, statement.upper)


def ends_at(transcribed: Transcribed, x: Floats) -> Floats:
    """Returns the domain's start and length."""
    return node_values(transcribed.model.statement, x, transcribed.ends)[transcribed.ends]


def length_at(transcribed: Transcribed, x: Floats) -> float:
    return float(ends_at(transcribed, x)[1]) if len(transcribed.ends) else 1.0


def without_idle_bounds(transcribed: Transcribed) -> Model:
    """Returns the model without bounds on a value that a condition fixes: they would take a part of its multiplier."""
    statement = transcribed.model.statement
    rows = where_true(statement.row_lower == statement.row_upper)
    is_single, places, slopes, offsets = single_variables(statement, statement.rows[rows])
    values = (statement.row_lower[rows[is_single]] - offsets) / slopes
    places = places[
        (places >= transcribed.scalars) & (values >= statement.lower[places]) & (values <= statement.upper[places])
    ]
    lower, upper = statement.lower.copy(), statement.upper.copy()
    lower[places], upper[places] = -np.inf, np.inf
    return replace(transcribed.model, statement=replace(statement, lower=lower, upper=upper))


def with_a_near_horizon(transcribed: Transcribed, x: Floats) -> Model | None:
    """Returns the model with the variables of a free end held below twice their size; None if no end is free. Over a
    far longer domain, a coarse mesh has points that solve nothing."""
    statement = transcribed.model.statement
    if not (is_held := is_under(statement, transcribed.ends) & (x > 0) & (statement.upper > 2 * x)).any():
        return None
    return replace(transcribed.model, statement=replace(statement, upper=np.where(is_held, 2 * x, statement.upper)))


def carried_over(old: Transcribed, solution: Solution, new: Transcribed) -> Solution:
    """Returns the solution on another mesh. Multipliers are carried per unit of t."""
    before, after, count = old.meshes.domain, new.meshes.domain, new.scalars
    x, bounds, multipliers = *np.zeros((2, len(new.model.start))), np.zeros(len(new.model.statement.rows))
    x[:count], bounds[:count] = solution.variables[:count], solution.bound_multipliers[:count]
    multipliers[~is_timed_row(new)] = solution.multipliers[~is_timed_row(old)]

    def by_density(values: Floats, is_smooth: bool) -> Floats:
        densities = np.pad(values / before.weights, ((0, 0), (1, 0)))
        if is_smooth:
            return before.interpolated(densities, after.points[1:], False) * after.weights
        middles = (before.points[1:-1] + before.points[2:]) / 2
        return densities[:, 1 + middles.searchsorted(after.points[1:])] * after.weights

    for name, function in new.functions.items():
        earlier, is_state = old.functions[name].places, function.orders[:, None] > 0
        x[function.places] = np.where(
            is_state, *(before.interpolated(solution.variables[earlier], after.points, each) for each in (True, False))
        )
        own = earlier[0, :, 1:]
        shared = solution.bound_multipliers[own] / tally(own.ravel(), len(solution.variables))[own]
        bounds += add_up(function.places[0, :, 1:].ravel(), by_density(shared, False).ravel(), len(x))
    statement = new.model.statement
    for name, (rows, factors) in new.families.items():
        is_equation = bool((statement.row_lower == statement.row_upper)[rows].all())
        multipliers[rows] = (
            by_density(solution.multipliers[old.families[name].rows] * old.families[name].factors, is_equation)
            / factors
        )
    return Solution(np.clip(x, statement.lower, statement.upper), multipliers, bounds)


def with_soft_equations(transcribed: Transcribed, x: Floats, weight: float) -> Model:
    """Returns the fit with its differential equations as a penalty (Ramsay, Hooker, Campbell and Cao, 2007). With a
    small weight the states keep to the data, and the rates are fitted to their slopes."""
    model, statement = transcribed.model, transcribed.model.statement
    rows = where_true(is_timed_row(transcribed) & (statement.row_lower == statement.row_upper))
    program, sizes = (
        Program(replace(statement, lower=np.full(len(x), -np.inf), upper=np.full(len(x), np.inf)), _NONZEROS),
        0 * x,
    )
    for function in transcribed.functions.values():
        own = np.abs(x[function.places]).max(axis=-1, keepdims=True)
        sizes[function.places] = np.where(own > 0, own, np.abs(x[transcribed.scalars :]).max() or 1.0)
    slopes = np.nan_to_num(program.at(x).jacobian, posinf=0.0, neginf=0.0) * sizes[program.jacobian_columns]
    reaches = largest_by(program.jacobian_rows, slopes, program.m)[rows]
    _, squares, weights = loss_of(statement).terms
    data = terms_of(statement.graph, statement.graph.argument(squares), np.ones(len(squares)))[1]
    factors = (
        weight * (np.abs(weights) @ data**2 or 1.0) * _DEFECT**2 / len(rows) / np.where(reaches > 0, reaches, 1.0) ** 2
    )
    extension = Extension(statement)
    terms = np.append(statement.objective, extension.add_nodes(op.SQUARE, [statement.rows[rows]]))
    objective = int(extension.add_sums(terms, np.append(1.0, factors), np.array([len(terms)]))[0])
    lower, upper = statement.row_lower.copy(), statement.row_upper.copy()
    lower[rows], upper[rows] = -np.inf, np.inf
    return replace(model, statement=replace(extension.statement, objective=objective, row_lower=lower, row_upper=upper))
