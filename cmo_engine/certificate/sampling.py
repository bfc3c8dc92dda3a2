"""Where derivatives do not describe the neighbourhood, feasible points around a candidate are tried directly."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    NO_INDICES,
    Floats,
    Indices,
    Mask,
    any_true,
    concatenate,
    dot,
    irregular,
    largest,
    largest_by,
    where,
    where_true,
)
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.graph.evaluation.values import node_values
from cmo_engine.graph.operations import POWER, SQRT
from cmo_engine.linear.kkt import KktSystem


def is_singular(conditions: FirstOrder) -> bool:
    """Returns whether a kink or a jump may be near, a root's argument is 0, or an active row has lost its slope."""
    program = conditions.program
    if not program.tape.is_smooth or len(roots_at_zero(conditions)):
        return True
    is_held = program.structure.is_nonlinear_row & (conditions.candidate.multipliers != 0)
    has_vanished = conditions.slopes[: program.m] * conditions.scales.rows < opt.VANISHED
    return any_true(has_vanished & is_held) or _only_touches(conditions, is_held & ~program.is_equality)


def _only_touches(conditions: FirstOrder, rows: Mask) -> bool:
    """Returns whether one of these rows is all but at a turning point, which is slope²/(2·curvature) away. It may then
    touch its end and turn back, as sin(x) ≤ 1 does, and hold nothing up."""
    if not any_true(rows):
        return False
    program, point, sizes = conditions.program, conditions.point, conditions.sizes
    rates = point.node_gradient_rates(program.leaves.from_inputs(sizes * irregular(program.n)))
    slopes, curvatures = (
        largest_by(program.jacobian_rows, each * sizes[program.jacobian_columns], program.m)
        for each in (point.jacobian, program.jacobian_from(rates))
    )
    room = (conditions.distances + conditions.allowed_violations(opt.VANISHED))[: program.m]
    return any_true(rows & (slopes**2 < 2 * curvatures * room))


def roots_at_zero(conditions: FirstOrder) -> Indices:
    """Returns the graph's roots whose argument is all but 0, beside what a change of the variables would make of it."""
    program, x, statement = conditions.program, conditions.point.x, conditions.program.statement
    if program.tape.is_polynomial or not program.tape.has(POWER, SQRT):
        return NO_INDICES
    exponents = statement.graph.exponents
    roots = where_true((exponents > 0) & (exponents % 1 != 0) & statement.graph.needed_for(statement.outputs))
    arguments, step = statement.graph.argument(roots), opt.NOTICEABLE_STEP * conditions.sizes * irregular(len(x))
    here, nearby = (node_values(statement, program.with_fixed(each), arguments)[arguments] for each in (x, x + step))
    return roots[where_true(np.abs(here) < opt.VANISHED * np.abs(nearby))]


def sample_around(conditions: FirstOrder, system: KktSystem) -> Point | None:
    """Returns a point with a clearly lower objective, which breaks no constraint by more than the candidate does."""
    program, origin, sizes = conditions.program, conditions.point, conditions.sizes
    margin = 1e-9 * dot(conditions.gradient_terms, sizes) + 1e3 * conditions.objective_rounding
    margin += 10 * dot(np.abs(conditions.multipliers), conditions.distances)
    others = (sign * irregular(program.n, 0.37 * phase) for phase in range(opt.DIRECTIONS) for sign in (1, -1))
    for direction in (-origin.gradient * sizes, *others):
        if 0 < (size := largest(direction)) < np.inf:
            trial = _made_feasible(origin.x + opt.NOTICEABLE_STEP / size * sizes * direction, conditions, system)
            if trial and trial.objective < origin.objective - margin:
                return trial
    return None


def _made_feasible(x: Floats, conditions: FirstOrder, system: KktSystem) -> Point | None:
    """Returns a feasible point near x, found by Gauss–Newton steps on the broken rows; or None."""
    program, sizes = conditions.program, conditions.sizes
    allowed, previous = (conditions.violations + 1e-30 * conditions.slopes)[: program.m] + 1e-300, np.inf
    flat = np.zeros(len(program.hessian.rows))
    for _ in range(opt.MOST_SAMPLE_CORRECTIONS):
        point = program.at(np.minimum(np.maximum(x, program.lower), program.upper))
        excess = point.excess
        rounding = FirstOrder(Candidate.bare(point), conditions.scales).allowed_violations(0.0)[: program.m]
        if largest(excess / (allowed + rounding)) <= 1:
            return point
        error = largest(excess * conditions.scales.rows)
        if (
            not (error < 0.9 * previous and point.is_defined)
            or largest((x - conditions.point.x) / sizes) > 10 * opt.NOTICEABLE_STEP
        ):
            return None
        jacobian = point.jacobian * sizes[program.jacobian_columns]
        norms = largest_by(program.jacobian_rows, jacobian, program.m)
        factors = where(((excess != 0) | program.is_equality) & (norms > 0), 1 / norms, 0.0)
        system.factor(flat, jacobian * factors[program.jacobian_rows], np.ones(program.n), np.full(program.m, 1e-10))
        x, previous = (
            point.x + sizes * system.solve(concatenate([np.zeros(program.n), -excess * factors]))[: program.n],
            error,
        )
    return None
