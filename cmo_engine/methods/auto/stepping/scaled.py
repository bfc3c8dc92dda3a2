"""The program as the implicit steps see it: scaled, with equalities h(z) = 0 and bounds on z = (x, slacks)."""

from dataclasses import dataclass

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    INFINITY,
    NO_INDICES,
    ONE,
    ZERO,
    Floats,
    Mask,
    add_up,
    all_true,
    any_true,
    concatenate,
    dot,
    filled,
    largest,
    total_size,
    where,
    where_true,
)
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.reformulation.units import Scales


@dataclass(slots=True)
class Position:
    z: Floats
    gaps: Floats  # by bound. Updated on their own, so they stay positive where z rounds onto a large bound
    point: Point
    objective: float
    outputs: Floats  # h
    barrier: float  # for a weight of 1


class ScaledProgram:
    """Every row has a slack, h = row − slack. That of an equality is fixed at its right side."""

    def __init__(self, program: Program, scales: Scales) -> None:
        self.program, self.scales, self.n, self.m = program, scales, program.n, program.m
        units = scales.variables
        self.lower = concatenate([program.lower / units, program.row_lower * scales.rows])
        self.upper = concatenate([program.upper / units, program.row_upper * scales.rows])
        can_move = self.lower < self.upper
        self.is_inequality = can_move[self.n :].astype(float)
        # The bounds as one list: gap = sign·(z[bounded] − end).
        ends = concatenate([self.lower, self.upper])
        places = where_true(np.isfinite(ends) & concatenate([can_move, can_move]))
        self.bounded, self.ends = places % len(can_move), ends[places]
        self.signs, self.has_bounds = where(places == self.bounded, ONE, -1.0), len(places) > 0
        self._ones, self._widths = filled(len(places), ONE), self.upper - self.lower
        self._damping = where(self._widths[self.bounded] == INFINITY, opt.DAMPING, ZERO)
        self.drift = self.signs * self._damping
        self.gradient_factors = scales.objective * units
        self._multiplier_factors = scales.rows / scales.objective
        self._bound_factors = -1 / self.gradient_factors
        self._jacobian_factors = scales.rows[program.jacobian_rows] * units[program.jacobian_columns]
        self._hessian_factors = scales.objective * units[program.hessian.rows] * units[program.hessian.columns]
        self.is_held = None if all_true(can_move[: self.n]) else ~can_move[: self.n] * 1.0
        if self.is_held is not None:  # nothing acts on these, so they stay where they are
            moves, pattern = can_move[: self.n], program.hessian
            self._jacobian_factors *= moves[program.jacobian_columns]
            self._hessian_factors *= moves[pattern.rows] & moves[pattern.columns]
            self.gradient_factors *= moves
        self.curved_slacks = self.is_inequality * program.structure.is_nonlinear_row
        self.has_curved_slacks = largest(self.curved_slacks) > 0
        self._constant_hessian: Floats | None = None
        self._concave = NO_INDICES  # in the Hessian: the curvatures of the variables under roots and logarithms
        if len(program.structure.under_roots) or program.structure.has_logged:
            diagonal, is_under = program.hessian.diagonal, program.structure.is_logged.copy()
            is_under[program.structure.under_roots] = True
            self._concave = diagonal[is_under[program.hessian.rows[diagonal]]]
        self.is_regularized = filled(self.m, ONE)
        self.is_regularized[program.statement.defined_variables.rows] = ZERO

    def where_regularized(self, by_row: Floats) -> Floats:
        """Returns these values with 0 for the row of a defined variable, which never gives way."""
        return by_row * self.is_regularized if self.program.has_defined_variables else by_row

    def point_at(self, z: Floats) -> tuple[Point, Floats]:
        """Returns the point, and h."""
        point = self.program.at(z[: self.n] * self.scales.variables)
        if self.program.has_defined_variables:
            z[: self.n] = point.x / self.scales.variables
        return point, point.rows * self.scales.rows - z[self.n :]

    def position(self, z: Floats, gaps: Floats, point: Point, outputs: Floats) -> Position:
        barrier = dot(self._damping, gaps) - dot(self._ones, np.log(gaps)) if self.has_bounds else 0.0
        return Position(z, gaps, point, point.objective * self.scales.objective, outputs, barrier)

    def interior(self, point: Point, bound_push: float) -> Position:
        """Returns the point, with slacks to match, at least a little way inside the bounds."""
        lowest, highest, n, scales = self.lower, self.upper, self.n, self.scales
        if self.has_bounds:
            lowest = np.fmax(lowest + bound_push * np.minimum(np.maximum(np.abs(lowest), ONE), self._widths), lowest)
            highest = np.fmin(
                highest - bound_push * np.minimum(np.maximum(np.abs(highest), ONE), self._widths), highest
            )
        x = np.minimum(np.maximum(point.x / scales.variables, lowest[:n]), highest[:n])
        if any_true(x * scales.variables != point.x):
            point = self.program.at(x * scales.variables)
        rows = point.rows * scales.rows
        z = concatenate([x, np.minimum(np.maximum(rows, lowest[n:]), highest[n:])])
        gaps = np.maximum(self.signs * (z[self.bounded] - self.ends), 1e-300)
        return self.position(z, gaps, point, rows - z[n:])

    def gradient(self, point: Point) -> Floats:
        return point.gradient * self.gradient_factors

    def jacobian(self, point: Point) -> Floats:
        return point.jacobian * self._jacobian_factors

    def hessian(self, point: Point, multipliers: Floats) -> Floats:
        if self._constant_hessian is not None:
            return self._constant_hessian
        hessian = point.hessian(multipliers * self._multiplier_factors) * self._hessian_factors
        if not total_size(hessian) < np.inf:  # as for |x|^1.5 at 0: a very stiff spring stands in
            hessian = np.nan_to_num(hessian, posinf=1e10, neginf=-1e10)
        if len(self._concave):
            # Such a function lies below its tangent. Steps on that are safe, where its curvature makes them chatter.
            hessian[self._concave] = np.maximum(hessian[self._concave], 0.0)
        if self.program.structure.has_constant_hessian:
            self._constant_hessian = hessian
        return hessian

    def gauss_newton(self, point: Point, multipliers: Floats) -> Floats:
        return point.gauss_newton(multipliers * self._multiplier_factors) * self._hessian_factors

    def spread(self, by_bound: Floats) -> Floats:
        """Returns the values of the bounds, added up for each entry of z."""
        return add_up(self.bounded, by_bound, self.n + self.m)

    def active_set(self, is_holding: Mask) -> Floats:
        """Returns the active set, in the certificate's form, in which these bounds hold."""
        active_set = where(self._widths == ZERO, ONE, -self.spread(self.signs * is_holding))
        return concatenate([active_set[self.n :], active_set[: self.n]])

    def candidate(self, point: Point, multipliers: Floats, bound_duals: Floats) -> Candidate:
        """Returns the candidate in the program's units. `bound_duals` is Σ sign·dual for each entry of z."""
        return Candidate(point, multipliers * self._multiplier_factors, bound_duals[: self.n] * self._bound_factors)

    def multipliers_of(self, candidate: Candidate) -> tuple[Floats, Floats]:
        """Returns the inverse of `candidate`: λ, and the bound duals."""
        multipliers = candidate.multipliers / self._multiplier_factors
        bound_duals = [candidate.bound_multipliers / self._bound_factors, -multipliers * self.is_inequality]
        return multipliers, concatenate(bound_duals)
