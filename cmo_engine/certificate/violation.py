"""The problem of least violation: minimize ½|r|² subject to row_lower ≤ rows − unit·r ≤ row_upper and the bounds."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, add_up, concatenate, where
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.graph.operations import SQUARE
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.units import Scales


def least_violation(point: Point, scales: Scales) -> Candidate:
    """Returns a candidate of the problem above. Its variables are x and then r, in units that make |r| = 1 here."""
    program, row_weights = point.program, scales.rows
    weighted = point.excess * row_weights
    units = max(float(np.linalg.norm(weighted)), 1e-150) / row_weights
    give = units.copy()
    give[program.statement.defined_variables.rows] = 0.0
    extension = Extension(program.statement)
    excesses = extension.new_variables(program.m)
    rows = extension.add_combinations(program.statement.rows, -give, excesses)
    objective = extension.add_sum(extension.add_nodes(SQUARE, [excesses]), 0.5)
    relaxed = Program(replace(extension.statement, objective=objective, rows=rows), program.nonzero_limit * 2)
    start = relaxed.at(concatenate([point.x, point.excess / units]))
    multipliers = point.excess / units**2
    if program.has_defined_variables:  # each one's row takes up its slope; one may feed another
        defined, rows = (
            relaxed.tape.place[program.statement.defined_variables.variables],
            program.statement.defined_variables.rows,
        )
        for _ in range(min(len(rows), 4)):
            multipliers[rows] += start.lagrangian_gradient(multipliers)[defined]
    # A bound takes up the part of the gradient that points against it.
    push = -start.lagrangian_gradient(multipliers)
    room = where(push > 0, relaxed.upper - start.x, start.x - relaxed.lower)
    return Candidate(
        start,
        multipliers,
        where(room <= 1e-6 * np.maximum(np.pad(scales.variables, (0, program.m)), abs(start.x)), push, 0.0),
    )


def natural_units(relaxed: Candidate, least_units: Floats) -> Floats:
    """Returns how far each variable would have to move to change the violation by its own size: far, for x = 1e9 from
    0."""
    point, program = relaxed.point, relaxed.point.program
    n = len(least_units)
    is_excess = program.jacobian_columns >= n
    give = add_up(program.jacobian_rows[is_excess], np.abs(point.jacobian[is_excess]), program.m)
    factors = where((give > 0) & ((relaxed.multipliers != 0) | program.is_equality), 1 / give, 0.0)
    stiffness = add_up(program.jacobian_columns, (point.jacobian * factors[program.jacobian_rows]) ** 2, program.n)
    stiffness = (stiffness + np.abs(program.hessian_diagonal(point.hessian(relaxed.multipliers))))[:n]
    reach = np.minimum(where(stiffness > 1e-100, stiffness**-0.5, 0.0), (program.upper - program.lower)[:n])
    return concatenate([where(reach > 1e2 * least_units, reach, least_units), np.ones(program.m)])
