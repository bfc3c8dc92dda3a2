"""The residuals of the KKT conditions at a candidate, each against the size of its own terms.

Small residuals are needed, but say little of the distance to a solution. That is the matter of newton.py.
"""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    EPSILON,
    INFINITY,
    ONE,
    ROUNDING,
    ZERO,
    Floats,
    Mask,
    all_true,
    concatenate,
    dot,
    largest,
    largest_by,
    total_size,
    where,
)
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.lazy import cached_property
from cmo_engine.reformulation.units import Scales


class FirstOrder:
    """Rows and then variables are one list of values, each with two ends and a multiplier."""

    def __init__(self, candidate: Candidate, scales: Scales) -> None:
        self.candidate, self.point, self.program = candidate, candidate.point, candidate.point.program
        self.scales = scales
        point, program = self.point, self.program
        self.extents: Floats = np.maximum(np.abs(point.x), scales.variables)
        # The change that counts as a large one. Under a logarithm, that is in proportion however small the value is.
        self.sizes = self.extents
        if program.structure.has_logged:
            self.sizes = where(program.structure.is_logged & (point.x != 0), np.abs(point.x), self.extents)
        self.values: Floats = concatenate([point.rows, point.x])
        self.multipliers = concatenate([candidate.multipliers, candidate.bound_multipliers])
        self.slack_below, self.slack_above = self.values - program.lower_ends, program.upper_ends - self.values
        self.violations = np.maximum(-np.minimum(self.slack_below, self.slack_above), ZERO)

    @cached_property
    def imbalance(self) -> Floats:
        return np.abs(self.point.lagrangian_gradient(self.candidate.multipliers) + self.candidate.bound_multipliers)

    @cached_property
    def distances(self) -> Floats:
        """Returns each value's distance to the end that its multiplier points at, or its own size if there is none."""
        room = where(self.multipliers > ZERO, self.slack_above, self.slack_below)
        room[: self.program.m][self.program.is_equality] = ZERO
        room = where(room < INFINITY, room, np.maximum(np.abs(self.values), self.slopes))
        np.maximum(room, ZERO, out=room)
        return room

    @property
    def residuals(self) -> tuple[float, float, float]:
        """Returns feasibility, stationarity and complementarity, in the problem's units."""
        return largest(self.violations), largest(self.imbalance), largest(self.multipliers * self.distances)

    @cached_property
    def hessian(self) -> Floats:
        return self.finite(self.point.hessian(self.candidate.multipliers))

    def finite(self, hessian: Floats) -> Floats:
        """Returns the Hessian with a very large entry for each infinite one, as that of |x|^1.5 at 0."""
        if total_size(hessian) < 1e100:
            return hessian
        pattern = self.program.hessian
        stiff = opt.STIFF_SPRING / (self.scales.objective * self.sizes[pattern.rows] * self.sizes[pattern.columns])
        sizes = np.abs(hessian)
        return where(sizes < 1e100, hessian, np.nan_to_num(np.sign(hessian)) * np.fmin(sizes, stiff))

    @cached_property
    def slopes(self) -> Floats:
        """Returns how much each value changes when a variable changes by its own size."""
        program = self.program
        changes = self.point.jacobian * self.extents[program.jacobian_columns]
        return concatenate([largest_by(program.jacobian_rows, changes, program.m), self.extents])

    @cached_property
    def _magnitudes(self) -> tuple[Floats, float]:
        """Returns the size of the terms of each value, and of the objective."""
        rows, own = self.point.magnitudes()
        return concatenate([rows, np.abs(self.point.x)]), own

    @property
    def magnitudes(self) -> Floats:
        """Returns the size of the terms that make up each value, which sets its rounding error."""
        return self._magnitudes[0]

    @cached_property
    def objective_rounding(self) -> float:
        """Returns the Lagrangian's rounding error."""
        return ROUNDING * (self._magnitudes[1] + dot(np.abs(self.multipliers), self.magnitudes))

    @cached_property
    def gradient_terms(self) -> Floats:
        return self.point.gradient_terms

    @cached_property
    def multiplier_terms(self) -> Floats:
        """Returns, for each variable, the size of the terms that make up Jᵀλ."""
        return self.program.transpose_times(np.abs(self.point.jacobian), np.abs(self.candidate.multipliers))

    @cached_property
    def curvatures(self) -> Floats:
        """Returns, for each variable, how much ∇f + Jᵀλ can change when the variables change by their sizes."""
        sizes, roots = self.sizes, self.program.structure.under_roots
        if len(roots):  # one that a bound holds at the zero of its root curves without limit, but does not change
            is_held = (self.multipliers != 0) & (self.distances <= opt.ACTIVE * self.slopes)
            sizes = sizes.copy()
            sizes[roots] *= ~is_held[self.program.m + roots]
        return self.program.hessian_times(np.abs(self.hessian), sizes)

    @cached_property
    def objective_scale(self) -> float:
        """Returns how much the Lagrangian's terms change when a variable changes by its own size."""
        program, sizes = self.program, self.sizes
        own = with_rows = largest((self.gradient_terms + self.curvatures) * sizes)
        if program.structure.is_curved and with_rows > opt.MOST_CANCELLATION * largest(self.gradient_terms * sizes):
            # The rows' curvature grows with their multipliers too.
            hessian = np.abs(self.finite(self.point.hessian(np.zeros(program.m))))
            own = largest((self.gradient_terms + program.hessian_times(hessian, sizes)) * sizes)
        return max(own, min(max(with_rows, largest(self.multiplier_terms * sizes)), opt.MOST_CANCELLATION * own))

    @cached_property
    def is_idle(self) -> Mask:
        return self.is_below_round_off(self.curvatures)

    def is_below_round_off(self, curvatures: Floats) -> Mask:
        """Returns, for each variable, whether a change of its own size would be lost in the rounding of the
        Lagrangian."""
        round_off = max(opt.ROUND_OFF * self.objective_rounding, EPSILON**2 * self.objective_scale)
        return (
            (self.gradient_terms + self.multiplier_terms + curvatures) * self.sizes <= round_off
        ) & ~self.program.structure.is_logged

    def allowed_violations(self, tolerance: float) -> Floats:
        """Returns how far each value may pass its ends. A row is measured against its constant, so that h·oh = 1e-14 is
        not met by 0; without one, by its slope."""
        program, m = self.program, self.program.m
        constants, magnitudes, units = program.structure.constants, self.magnitudes[:m], self._row_units
        has_constant = constants > ZERO
        own = where(has_constant, constants, np.minimum(self.slopes[:m], units))
        excused = (opt.MOST_EXCUSED * tolerance + ROUNDING) * magnitudes
        if not all_true(excused <= (most := opt.MOST_EXCUSED * where(has_constant, constants, units))):
            # But terms of a usual size do round, and those that were there at the start may be the problem's constants.
            usual = np.fmax(opt.USUAL_TERMS * units, self._row_magnitudes_at_start)
            excused = np.minimum(excused, most + ROUNDING * np.fmin(usual, magnitudes))
        # In a sum, a constant below the rounding of its other terms at their usual sizes is what is left of a 0.
        residues = opt.EXACT / self.scales.rows
        excused = excused + residues * (~program.structure.is_nonlinear_row & (constants < residues))
        return concatenate([tolerance * own + excused, tolerance * self.scales.variables + ROUNDING * self.sizes])

    @cached_property
    def _row_units(self) -> Floats:
        return np.maximum(self.program.structure.constants, ONE / self.scales.rows)

    @cached_property
    def _row_magnitudes_at_start(self) -> Floats:
        start = self.scales.origin
        return self.program.tape.magnitudes(start.values, start.partials)[self.program.row_nodes]

    @property
    def looseness(self) -> float:
        """Returns the largest violation, in units of 1e-11 of its own terms or its slope."""
        if not largest(self.violations):
            return 0.0
        units = concatenate([ONE / self.scales.rows, self.extents])
        return 1e11 * largest(self.violations / (self.magnitudes + units + self.slopes))

    def is_feasible(self, tolerance: float) -> bool:
        if not largest(self.values) < np.inf:
            return False
        return not largest(self.violations) or all_true(self.violations <= self.allowed_violations(tolerance))

    def is_stationary(self, tolerance: float) -> bool:
        # Near an infinite slope, the scale is infinite too.
        most = max(opt.MOST_EXCUSED, tolerance) * max(abs(self.point.objective), 1 / self.scales.objective)
        allowed = min((tolerance + ROUNDING) * self.objective_scale, most)
        borne = tolerance * np.abs(self.candidate.bound_multipliers)
        unborne = np.maximum(self.imbalance - borne, ZERO) * self.sizes
        if not (largest(unborne) <= allowed and self._is_each_balanced(unborne, max(tolerance, opt.MOST_EXCUSED))):
            return False
        is_complementary = np.abs(self.multipliers) * self.distances <= allowed
        return all_true(is_complementary) or all_true(
            is_complementary | (self.distances <= tolerance * np.append(self.slopes[: self.program.m], self.sizes))
        )

    def _is_each_balanced(self, unborne: Floats, tolerance: float) -> bool:
        """Returns whether each variable's equation holds against its own terms, so that a steep one hides no other."""
        round_off = tolerance * tolerance * abs(self.point.objective)
        if largest(unborne) <= round_off:
            return True
        # Curvature lets a small move balance a variable; but not one that is held where it is.
        is_held = (self.candidate.bound_multipliers != 0) & (self.distances[self.program.m :] == 0)
        terms = (self.gradient_terms + self.multiplier_terms + where(is_held, 0.0, self.curvatures)) * self.sizes
        terms = np.minimum(terms, self.objective_scale)
        return all_true(unborne <= np.sqrt(tolerance) * terms + round_off + self.objective_rounding)

    def holds(self, feasibility: float, stationarity: float) -> bool:
        """Returns whether the residuals are within these tolerances. Without an objective, only feasibility counts."""
        if not (self.is_feasible(feasibility) and abs(self.point.objective) < np.inf):
            return False
        return not self.program.has_objective or (self.point.is_defined and self.is_stationary(stationarity))

    def is_within(self, bound: float) -> bool:
        """Returns whether the residuals are below this in the problem's own units, apart from rounding."""
        if not all_true(self.violations <= bound + ROUNDING * self.magnitudes):
            return False
        if not self.program.has_objective or max(self.residuals[1:]) <= bound:
            return True
        is_balanced = self.imbalance <= bound + ROUNDING * (
            self.gradient_terms + self.multiplier_terms + self.curvatures
        )
        gaps = np.abs(self.multipliers) * (self.distances - ROUNDING * self.magnitudes)
        return all_true(is_balanced) and all_true(gaps <= bound)
