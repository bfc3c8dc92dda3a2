"""The stated problem at its answer: which constraints hold it there."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.reformulation.units import Scales

TOUCHING = 1e-7  # of a value's slope


class Unexplained(Exception):
    """This explanation cannot be given. The message says why, and becomes a warning."""


def with_integers_fixed(statement: Statement, variables: Floats) -> Statement:
    lower, upper = statement.lower.copy(), statement.upper.copy()
    lower[statement.integers] = upper[statement.integers] = variables[statement.integers]
    return replace(statement, lower=lower, upper=upper)


def conditions_at(program: Program, solution: Solution) -> FirstOrder:
    point = program.at(solution.variables[program.free])
    if not point.is_defined:
        raise Unexplained("a slope is infinite at the answer")
    multipliers = np.nan_to_num(solution.multipliers), np.nan_to_num(solution.bound_multipliers[program.free])
    return FirstOrder(Candidate(point, *multipliers), Scales.at(point))


def touched_sides(conditions: FirstOrder) -> Floats:
    """By row and then by variable: 1 at its upper end, −1 at its lower end, else 0."""
    near = TOUCHING * conditions.slopes
    is_above, is_below = conditions.room_above <= near, conditions.room_below <= near
    return np.where(is_above & is_below, np.copysign(1.0, conditions.multipliers), is_above * 1.0 - is_below)


def holding_sides(conditions: FirstOrder) -> Floats:
    """Of those, the equalities and the ones that pull."""
    program, sides = conditions.program, touched_sides(conditions)
    return np.where((sides * conditions.multipliers > 0) | (program.lower_ends == program.upper_ends), sides, 0.0)
