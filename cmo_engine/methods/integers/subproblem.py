"""The continuous problem that is left when some variables are fixed.

With z at 0, the row x ≤ 5·z leaves x ≥ 0 no room, and a barrier would drive their multipliers to any size. So a row
with one variable left becomes its bound, and one with none is dropped.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cmo_engine.arrays import NO_INDICES, Floats, Indices, where_true
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.fixing import constant_rows
from cmo_engine.reformulation.rewrite import Chain, FewerRows, Solution


class Subproblem:
    def __init__(self, whole: Program, statement: Statement) -> None:
        """`statement` has the variables and the rows of the whole program, with the fixed values put in."""
        constants, self.constants_hold = constant_rows(statement)
        is_kept = np.isfinite(statement.row_lower) | np.isfinite(statement.row_upper)
        is_kept[constants] = False
        rewrites = partial(FewerRows, kept=where_true(is_kept)), partial(absorb_bounds, may_fix=True)
        self._whole, self._chain = whole, Chain(replace(statement, integers=NO_INDICES), rewrites)
        self._is_fixed = (statement.lower == statement.upper)[whole.free]
        self.program = compiled(self._chain.statement, whole.nonzero_limit, may_split=False)
        self.places: Indices = whole.free.searchsorted(self.program.free)  # of its variables among the whole's

    def start(self, x: Floats) -> Point:
        return self.program.at(np.clip(x[self.places], self.program.lower, self.program.upper))

    def widened(self, candidate: Candidate, objective_weight: float = 1.0) -> Candidate:
        """Returns it as a candidate of the whole program. The bound of a fixed variable takes up what pulls on it."""
        whole, variables = self._whole, self.program.with_fixed(candidate.point.x)
        point = whole.at(variables[whole.free])

        def pulls(multipliers: Floats) -> Floats:
            return -objective_weight * point.gradient - whole.transpose_times(
                np.nan_to_num(point.jacobian), multipliers
            )

        bounds: Floats = np.zeros(len(variables))
        bounds[whole.free] = pulls(self._chain.backward(Solution(variables, candidate.multipliers, bounds)).multipliers)
        bounds[self.program.free] = candidate.bound_multipliers
        _, multipliers, bounds = self._chain.backward(Solution(variables, candidate.multipliers, np.nan_to_num(bounds)))
        return Candidate(point, multipliers, np.where(self._is_fixed, pulls(multipliers), bounds[whole.free]))
