"""The problem of least violation: minimize ½|r|² subject to row_lower ≤ rows − unit·r ≤ row_upper and the bounds."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.model.extension import Extension
from cmo_engine.model.formulation import Candidate
from cmo_engine.model.operations import LINEAR, SQUARE
from cmo_engine.model.program import Point, Program


def least_violation(point: Point, row_weights: Floats) -> Candidate:
    """That problem's candidate at this x. Its variables are x and then r, in units that make |r| = 1 here."""
    program = point.program
    weighted = point.excess * row_weights
    units = max(float(np.linalg.norm(weighted)), 1e-150) / row_weights
    give = units.copy()
    give[program.statement.ties.rows] = 0.0
    extension = Extension(program.statement)
    excesses = extension.new_variables(program.m)
    rows = extension.add_nodes(LINEAR, [program.statement.rows, excesses], weights=[np.ones(program.m), -give])
    objective = extension.add_sum(extension.add_nodes(SQUARE, [excesses]), 0.5)
    relaxed = Program(replace(extension.statement, objective=objective, rows=rows), program.nonzero_limit * 2)
    start = relaxed.at(np.concatenate([point.x, point.excess / units]))
    multipliers = point.excess / units**2
    if program.has_ties:  # a tie's multiplier is the pull on its variable; ties may feed each other
        tied, rows = relaxed.tape.place[program.statement.ties.variables], program.statement.ties.rows
        for _ in range(min(len(rows), 4)):
            multipliers[rows] += start.lagrangian_gradient(multipliers)[tied]
    # A bound takes up the part of the gradient that pushes against it.
    push = -start.lagrangian_gradient(multipliers)
    room = np.where(push > 0, relaxed.upper - start.x, start.x - relaxed.lower)
    return Candidate(start, multipliers, np.where(room <= 1e-6 * np.maximum(1.0, abs(start.x)), push, 0.0))
