"""The program as the implicit steps see it: scaled, with equalities h(z) = 0 and bounds on z = (x, slacks)."""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, add_up
from cmo_engine.model.formulation import Candidate
from cmo_engine.model.program import Point, Program
from cmo_engine.model.scales import Scales


class Position(NamedTuple):
    z: Floats
    gaps: Floats  # by bound. Updated on their own, so they stay positive where z rounds onto a large bound
    point: Point
    outputs: Floats  # h


class ScaledProgram:
    """Every row has a slack, h = row − slack. That of an equality is fixed at its right side."""

    def __init__(self, program: Program, scales: Scales) -> None:
        self.program, self.scales, self.n, self.m = program, scales, program.n, program.m
        units = scales.variables
        self.lower = np.concatenate([program.lower / units, program.row_lower * scales.rows])
        self.upper = np.concatenate([program.upper / units, program.row_upper * scales.rows])
        can_move = self.lower < self.upper
        self.is_inequality = can_move[self.n :].astype(float)
        # The bounds as one list: gap = sign·(z[bounded] − end).
        below, above = (
            np.flatnonzero((self.lower > -np.inf) & can_move),
            np.flatnonzero((self.upper < np.inf) & can_move),
        )
        self.bounded = np.concatenate([below, above])
        self.signs = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.ends = np.concatenate([self.lower[below], self.upper[above]])
        self.is_one_sided = ((self.lower == -np.inf) | (self.upper == np.inf))[self.bounded]
        self._gradient_factors = scales.objective * units
        self._jacobian_factors = scales.rows[program.jacobian_rows] * units[program.jacobian_columns]
        self._hessian_factors = units[program.hessian.rows] * units[program.hessian.columns]

    def at(self, z: Floats, gaps: Floats) -> Position:
        point = self.program.at(z[: self.n] * self.scales.variables)
        return Position(z, gaps, point, point.rows * self.scales.rows - z[self.n :])

    def interior(self, point: Point, push: float) -> Position:
        """The point, with slacks to match, at least a little way inside the bounds."""
        lower, upper = self.lower, self.upper
        widths = push * (upper - lower)
        lowest = np.fmax(lower + np.minimum(push * np.maximum(np.abs(lower), 1.0), widths), lower)
        highest = np.fmin(upper - np.minimum(push * np.maximum(np.abs(upper), 1.0), widths), upper)
        x = np.minimum(np.maximum(point.x / self.scales.variables, lowest[: self.n]), highest[: self.n])
        if (x * self.scales.variables != point.x).any():
            point = self.program.at(x * self.scales.variables)
        rows = point.rows * self.scales.rows
        z = np.concatenate([x, np.minimum(np.maximum(rows, lowest[self.n :]), highest[self.n :])])
        return Position(z, np.maximum(self.signs * (z[self.bounded] - self.ends), 1e-300), point, rows - z[self.n :])

    def gradient(self, point: Point) -> Floats:
        return point.gradient * self._gradient_factors

    def jacobian(self, point: Point) -> Floats:
        return point.jacobian * self._jacobian_factors

    def hessian(self, point: Point, multipliers: Floats) -> Floats:
        return point.hessian(multipliers * self.scales.rows, self.scales.objective) * self._hessian_factors

    def spread(self, by_bound: Floats) -> Floats:
        """Added up for each entry of z."""
        return add_up(self.bounded, by_bound, self.n + self.m)

    def unscaled(self, multipliers: Floats, pushes: Floats) -> tuple[Floats, Floats]:
        """λ and ν in the program's units. `pushes` is Σ sign·dual for each entry of z."""
        return multipliers * self.scales.rows / self.scales.objective, -pushes[: self.n] / self._gradient_factors

    def scaled(self, candidate: Candidate) -> tuple[Floats, Floats]:
        """The inverse of `unscaled`."""
        multipliers = candidate.multipliers * self.scales.objective / self.scales.rows
        pushes = [-candidate.bound_multipliers * self._gradient_factors, -multipliers * self.is_inequality]
        return multipliers, np.concatenate(pushes)
