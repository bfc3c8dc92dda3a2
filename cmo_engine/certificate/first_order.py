"""The KKT conditions at a candidate, each against the scale that suits it.

A residual is within a tolerance if it is below tolerance × floor. The floor is 1 for a problem of ordinary size, and
smaller where the objective or a row is so faint that everything would pass. Rounding is allowed for. A `relative`
test also lets the floor rise to the size of the terms that have to cancel.
"""

from functools import cached_property

import numpy as np

from cmo_engine.arrays import EPSILON, Floats, add_up, all_true, dot, largest, largest_by
from cmo_engine.graph.program import Candidate
from cmo_engine.reformulation.units import Scales

_ROUNDING = 8 * EPSILON
_CURVATURE_WEIGHT = 1e2  # at a tolerance of 1e-8, Newton's step in a faint variable is within 1e-6 of its size
_GAP_WEIGHT = 1e2
_MOST_BOUGHT = 1e-2  # of the objective
_LONGEST_MOVE = 1e9  # times its size: how far a variable is thought able to go
_MOST_ROUNDING = 1e-4  # of a row's or the gradient's scale: more than this is not excused as rounding
_MOST_CANCELLATION = 1e3  # terms count up to this many times ∇f, so that huge multipliers prove nothing


class FirstOrder:
    def __init__(self, candidate: Candidate, scales: Scales) -> None:
        self.candidate, self.point, self.program = candidate, candidate.point, candidate.point.program
        self.scales = scales
        point, program = self.point, self.program
        self.sizes: Floats = np.maximum(np.abs(point.x), scales.variables)
        # Rows and then variables, as one list of things with two ends.
        self.values: Floats = np.concatenate([point.rows, point.x])
        self.multipliers = np.concatenate([candidate.multipliers, candidate.bound_multipliers])
        self.room_below = self.values - np.concatenate([program.row_lower, program.lower])
        self.room_above = np.concatenate([program.row_upper, program.upper]) - self.values
        self.violations = np.maximum(-np.minimum(self.room_below, self.room_above), 0.0)
        self.imbalance = np.abs(point.lagrangian_gradient(candidate.multipliers) + candidate.bound_multipliers)

    @cached_property
    def distances(self) -> Floats:
        """To the end that each multiplier's sign points at; at most the value's own size, as that end may not exist."""
        room = np.where(self.multipliers > 0, self.room_above, self.room_below)
        room[: self.program.m][self.program.is_equality] = 0.0
        return np.maximum(np.where(room < np.inf, room, np.maximum(np.abs(self.values), 1.0)), 0.0)

    @property
    def residuals(self) -> tuple[float, float, float]:
        """Feasibility, stationarity and complementarity, in the problem's units."""
        return largest(self.violations), largest(self.imbalance), largest(self.multipliers * self.distances)

    @cached_property
    def hessian(self) -> Floats:
        return self.point.hessian(self.candidate.multipliers)

    @cached_property
    def slopes(self) -> Floats:
        """How much each row or variable changes when a variable changes by its own size."""
        program = self.program
        changes = self.point.jacobian * self.sizes[program.jacobian_columns]
        return np.concatenate([largest_by(program.jacobian_rows, changes, program.m), self.sizes])

    @cached_property
    def magnitudes(self) -> Floats:
        """The size of the terms that make up each value, which sets its rounding error."""
        program, point = self.program, self.point
        terms, magnitudes = np.abs(point.jacobian * point.x[program.jacobian_columns]), np.abs(self.values)
        magnitudes[: program.m] += add_up(program.jacobian_rows, np.where(terms < np.inf, terms, 0.0), program.m)
        return magnitudes

    @cached_property
    def _value_floors(self) -> Floats:
        units: Floats = np.concatenate([1 / self.scales.rows, self.sizes])
        return np.minimum(np.maximum(self.slopes, units), 1.0)

    def allowed_violations(self, tolerance: float, relative: bool) -> Floats:
        rounding = (16 * _ROUNDING if relative else _ROUNDING) * self.magnitudes
        if largest(rounding) > _MOST_ROUNDING:
            program = self.program
            ends = np.nan_to_num([program.row_lower, program.row_upper], posinf=0, neginf=0)
            constants = np.abs([*ends, program.tape.parameter[program.row_nodes]]).max(axis=0)
            scales = np.maximum(1e-6 * constants, 1 / self.scales.rows)
            rounding[: program.m] = np.minimum(rounding[: program.m], _MOST_ROUNDING * scales)
        return tolerance * self._value_floors + rounding

    def is_feasible(self, tolerance: float, relative: bool = False) -> bool:
        if not largest(self.values) < np.inf:
            return False
        return not largest(self.violations) or all_true(self.violations <= self.allowed_violations(tolerance, relative))

    @cached_property
    def terms(self) -> Floats:
        """By variable, the size of what has to cancel in ∇f + Jᵀλ + ν."""
        pulls = self.program.transpose_times(np.abs(self.point.jacobian), np.abs(self.candidate.multipliers))
        slopes = np.abs(self.point.gradient)
        return slopes + np.minimum(pulls, _MOST_CANCELLATION * largest(slopes))

    @cached_property
    def ordinary_floors(self) -> Floats:
        """1; but a slope that is small only because x is huge, as that of −log(x), gains much over x's own size."""
        floors: Floats = np.minimum(max(abs(self.point.objective), 1.0) / self.sizes, 1.0)
        return floors

    @cached_property
    def floors(self) -> Floats:
        """By variable, the size of a derivative of the objective that is not negligible."""
        program, sizes, objective = self.program, self.sizes, abs(self.point.objective)
        ceilings = self.ordinary_floors
        if objective >= 1 or not self.point.gradient.any():
            return ceilings
        curvatures = _CURVATURE_WEIGHT * np.abs(self._curvatures) * sizes
        gains = np.fmax(np.maximum(curvatures, self.terms) * sizes, objective)
        overall = max(largest(gains), _CURVATURE_WEIGHT * largest(self.hessian) * float(sizes.min()) ** 2)
        has_its_own = np.zeros(program.n, bool)
        has_its_own[program.objective_columns] = True
        return np.fmin(np.where(has_its_own & (curvatures > 0), gains, overall) / sizes, ceilings)

    @cached_property
    def objective_floor(self) -> float:
        """The size of a change of the objective that is not negligible."""
        return min(largest(self.floors * self.sizes), 1.0)

    def is_stationary(self, tolerance: float, relative: bool = False) -> bool:
        allowed = tolerance * self.floors
        if not all_true(self.imbalance <= allowed) and not all_true(
            self.imbalance <= allowed + self._excuse(tolerance * relative)
        ):
            return False
        sizes = np.abs(self.multipliers)
        is_complementary = sizes * self.distances <= tolerance * self.objective_floor
        if not all_true(is_complementary):
            is_complementary |= self.distances <= self.allowed_violations(tolerance * relative, relative)
        # Multipliers times distances and violations add up to the error in the objective, however many there are.
        # Relative, only enormous multipliers fail this: they would let a small violation buy a large gain.
        error = dot(sizes, self.violations) + (0.0 if relative else dot(sizes, self.distances))
        scale = max(abs(self.point.objective), self.objective_floor if relative else 1.0)
        if error > (_MOST_BOUGHT if relative else _GAP_WEIGHT * tolerance) * scale + dot(
            sizes, _ROUNDING * self.magnitudes
        ):
            return False
        return all_true(is_complementary) and self.point.is_defined and self._has_little_to_gain(tolerance)

    def _excuse(self, relative_tolerance: float) -> Floats:
        """The imbalance that large terms account for. Near an infinite slope that would be any, so it has a cap."""
        program, scales = self.program, self.scales
        # x is only known to its last digit, and the gradient moves with it.
        spread = program.hessian_times(np.abs(self.hessian), np.abs(self.point.x))
        of_terms = (relative_tolerance + _ROUNDING) * self.terms
        caps = _MOST_ROUNDING * np.maximum(
            abs(self.point.objective) / self.sizes, 1 / (scales.objective * scales.variables)
        )
        is_on_a_bound = np.abs(self.candidate.bound_multipliers) > 0.25 * self.terms
        return np.where(is_on_a_bound, of_terms, np.fmin(of_terms + _ROUNDING * spread, caps))

    def _has_little_to_gain(self, tolerance: float) -> bool:
        """A slope of 1e-9 is not small if its variable can follow it for 1e9."""
        program, point = self.program, self.point
        allowed = np.sqrt(tolerance) * max(abs(point.objective), self.objective_floor)
        if largest(self.imbalance * self.sizes) * _LONGEST_MOVE <= allowed:
            return True
        curvatures, rooms = np.abs(self._curvatures), np.maximum(self.room_below, self.room_above)[program.m :]
        moves = np.fmin(np.minimum(rooms, _LONGEST_MOVE * self.sizes), self.imbalance / curvatures)
        is_inert = (curvatures == 0) & (point.gradient == 0)
        return all_true(
            (self.imbalance * moves <= allowed) | (self.imbalance <= 1e2 * tolerance * self.terms) | is_inert
        )

    @cached_property
    def _curvatures(self) -> Floats:
        return self.program.hessian_diagonal(self.hessian)

    def holds(self, tolerance: float, relative: bool = False) -> bool:
        """Without an objective, every feasible point is a solution."""
        if not (self.is_feasible(tolerance, relative) and np.isfinite(self.point.objective)):
            return False
        return not self.program.has_objective or self.is_stationary(tolerance, relative)
