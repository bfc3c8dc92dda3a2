"""The stated problem at its answer, with its integers held fixed."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.rewrite import Solution
from cmo_engine.reformulation.units import Scales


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
