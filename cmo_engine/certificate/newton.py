"""How far is a candidate from a solution? As far as one more Newton step on its active set would take it.

Unlike a residual, that step is the same under any linear change of the variables and the rows.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    ROUNDING,
    ZERO,
    Floats,
    Mask,
    all_true,
    any_true,
    concatenate,
    dot,
    irregular,
    largest,
    plus_times,
    total_size,
    where,
)
from cmo_engine.certificate.active_system import ActiveSystem
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Candidate
from cmo_engine.lazy import cached_property
from cmo_engine.linear.kkt import KktSystem


@lru_cache(1)
def _roundings(count: int) -> Floats:
    """Returns relative errors of one to two roundings, with irregular signs."""
    signs = irregular(count)
    return ROUNDING * (signs + np.sign(signs))


class NewtonStep:
    """`changes` is the step in x, and `lengths` their sizes.

    `drift` is what a direction without curvature would add: its length is arbitrary.
    """

    def __init__(self, conditions: FirstOrder, system: KktSystem, active_set: Floats) -> None:
        program, point, m = conditions.program, conditions.point, conditions.program.m
        self.conditions, self._ends = conditions, where(active_set > ZERO, program.upper_ends, program.lower_ends)
        is_held = active_set != ZERO
        if program.structure.has_logged:
            is_held[m:] &= ~(program.structure.is_logged & (self._ends[m:] == 0))
            active_set = active_set * is_held
        self.active_set, moves = active_set, where(is_held, self._ends - conditions.values, ZERO)
        multipliers = conditions.candidate.multipliers * is_held[:m]
        is_constant = program.structure.has_constant_hessian
        is_as_given = is_constant or all_true(multipliers == conditions.candidate.multipliers)
        hessian = conditions.hessian if is_as_given else conditions.finite(point.hessian(multipliers))
        self._hessian, self._kept, self._moves, self._system = hessian, multipliers, moves, system
        self._solve(is_held)

    def _solve(self, is_held: Mask) -> None:
        conditions, moves, hessian = self.conditions, self._moves, self._hessian
        program, point, m = conditions.program, conditions.point, conditions.program.m
        active = self.active = ActiveSystem(conditions, self._system, is_held, hessian)
        slope = point.lagrangian_gradient(self._kept)
        forces, shortfall = -slope, moves[:m]
        if largest(moves[m:]):
            forces = forces - program.hessian_times(hessian, moves[m:])
            shortfall = shortfall - program.jacobian_times(point.jacobian, moves[m:])
        for correction in opt.NEWTON_CORRECTIONS:
            self.is_downhill = active.factor(correction)
            if not self.is_downhill and correction < opt.NEWTON_CORRECTIONS[-1]:
                continue
            whole, corrections = active.solve(forces, shortfall)
            self.meets_rows = self._meets(whole, shortfall)
            if (
                not self.meets_rows
                and self.is_downhill
                and (stiff := self._less_regularized(correction, forces, shortfall))
            ):
                self.meets_rows, (whole, corrections) = True, stiff
            self.drift = active.solve(active.force_of_correction(correction, whole), np.zeros(m), roughly=True)[0]
            self.changes: Floats = whole + moves[m:] - self.drift
            self.lengths = np.abs(self.changes)
            # The drift is a part of the whole, unless the correction was lost in rounding.
            if not largest(self.drift / conditions.sizes) > 2 * largest(whole / conditions.sizes):
                break
        self.noise = self._noise()
        self.multipliers: Floats = self._kept + corrections if program.has_objective else np.zeros(m)
        self.gain = abs(dot(slope, whole)) + total_size(concatenate([self._kept, slope]) * moves)

    def _less_regularized(self, correction: float, forces: Floats, shortfall: Floats) -> tuple[Floats, Floats] | None:
        for regularization in opt.FINER_REGULARIZATIONS:
            if self.active.factor(correction, regularization):
                changes, corrections = self.active.solve(forces, shortfall)
                if self._meets(changes, shortfall):
                    return changes, corrections
        self.active.factor(correction)
        return None

    def _meets(self, changes: Floats, shortfall: Floats) -> bool:
        """Returns whether these changes make up the held rows' shortfall. If none do, the rows clash, however
        slightly."""
        conditions, factors = self.conditions, self.active.row_factors
        if not conditions.program.m:
            return True
        unmet = shortfall - conditions.program.jacobian_times(conditions.point.jacobian, changes)
        beyond = largest(unmet * factors) - 1e-2 * largest(shortfall * factors)
        return beyond <= ROUNDING or beyond <= 10 * ROUNDING * largest(conditions.magnitudes[: len(factors)] * factors)

    def _noise(self) -> Floats:
        """Returns, for each variable, how far rounding errors in the equations move it."""
        conditions, program = self.conditions, self.conditions.program
        curvatures = program.hessian_times(np.abs(self._hessian), np.abs(conditions.point.x))
        signs = _roundings(program.n + program.m)
        forces = (conditions.gradient_terms + conditions.multiplier_terms + curvatures) * signs[: program.n]
        moves = conditions.magnitudes[: program.m] * signs[program.n :]
        return np.abs(self.active.solve(forces, moves, roughly=True)[0])

    @cached_property
    def is_level(self) -> bool:
        """Returns whether nothing but rounding acts along the directions without curvature."""
        return all_true(np.abs(self.drift) <= plus_times(opt.CANCELLED * self.conditions.sizes, 10.0, self.noise))

    @cached_property
    def is_vanishing(self) -> Mask:
        """Returns, for each variable, whether the step takes it to 0, as far as can be told."""
        conditions = self.conditions
        blur = np.minimum(self.noise, opt.CANCELLED * conditions.sizes) + opt.CANCELLED * self.lengths
        blur = plus_times(blur, opt.NOTHING, conditions.scales.variables)
        is_vanishing: Mask = np.abs(conditions.point.x + self.changes) <= blur
        structure = conditions.program.structure
        return is_vanishing & ~structure.is_logged if structure.has_logged else is_vanishing

    def needs_its_zeros(self) -> bool:
        """Returns whether the objective rises without the variables that stay where they are, and only count as 0
        because their units are decades too large: as a = 1e-50 in a·t^b."""
        point, sizes = self.conditions.point, np.abs(self.conditions.point.x)
        is_tiny = (sizes <= opt.NOTHING * self.conditions.scales.variables) & (self.lengths < opt.HALF * sizes)
        if not any_true(is_tiny):
            return False
        without = point.program.at(where(is_tiny, ZERO, point.x))
        rounding = opt.ROUND_OFF * ROUNDING * without.magnitudes()[1]
        return without.objective - point.objective > opt.NOTICEABLE_STEP * abs(point.objective) + rounding

    def unsettled(self, tolerance: float, at_zero: float = 0.0) -> Mask:
        """Returns the variables that change by more than this share of their own size; or, on the way to 0, of their
        unit."""
        conditions, changes = self.conditions, self.lengths
        is_moving: Mask = ~(changes <= tolerance * np.abs(conditions.point.x))
        if any_true(is_moving) and any_true(is_moving & self.is_vanishing):
            blur = 2 * self.noise + (at_zero + 2 * opt.NOTHING) * conditions.scales.variables
            is_moving &= ~(self.is_vanishing & (changes <= blur))
        return is_moving

    @cached_property
    def is_free(self) -> Mask:
        """Returns the variables that neither curvature nor a constraint keeps in place."""
        return self.noise > opt.FLAT * self.conditions.sizes

    def leaves_little(self, tolerance: float) -> bool:
        """Returns whether the objective has no more than this share to gain."""
        return self.is_level and (not self.conditions.program.has_objective or self.gains_little(tolerance))

    def gains_little(self, tolerance: float) -> bool:
        """Returns whether this step gains no more than this share, whatever the flat directions may hold."""
        conditions, program, height = self.conditions, self.conditions.program, abs(self.conditions.point.objective)
        if self.gain <= tolerance * height:
            return True
        slopes = np.abs(conditions.point.gradient)
        if self.gain > 0.1 * height:  # it may be 0, and is measured by its slope
            scale = height + dot(slopes, conditions.sizes)
        else:  # by its terms as they are, where constraints balance them: a unit may be decades larger
            balanced = conditions.multiplier_terms + np.abs(conditions.candidate.bound_multipliers)
            scale = height + total_size(np.minimum(slopes, balanced) * conditions.point.x)
        return self.gain <= tolerance * scale + conditions.objective_rounding and (
            program.tape.is_polynomial or not self.promises_more_than(tolerance)
        )

    def promises_more_than(self, share: float) -> bool:
        """Returns whether the step would gain more than this share of the objective, and of its true rise over the
        variables' sizes. Beside a pole, no slope can tell that rise."""
        conditions, program, point = self.conditions, self.conditions.program, self.conditions.point
        excess = self.gain - share * abs(point.objective)
        if excess <= 0 or not program.has_objective or (excess := excess - conditions.objective_rounding) <= 0:
            return False
        uphill = program.at(np.clip(point.x + np.sign(point.gradient) * conditions.sizes, program.lower, program.upper))
        return excess != excess or excess > share * abs(uphill.objective - point.objective)

    def is_degenerate(self) -> bool:
        """Returns whether the steps converge to a point that has no multipliers. Where a constraint's slope vanishes,
        no multipliers exist: they grow, and each step is a fixed share of the last. Along a curved valley the steps may
        be like that too, but the multipliers rest."""
        conditions = self.conditions
        if not (self.meets_rows and conditions.program.structure.is_curved):
            return False
        following = self._following()
        if not (following and any_true(np.abs(following.multipliers) > opt.GROWING * np.abs(self.multipliers))):
            return False
        first, second = self.changes / conditions.sizes, following.changes / conditions.sizes
        share = dot(first, second) / (dot(first, first) or 1.0)
        return 0.3 < share < 1 and largest(second - share * first) < 0.3 * largest(first)

    def leads_away(self, tolerance: float) -> bool:
        """Returns whether the next steps gain more than this share of the objective, and yet get longer. Beside a
        narrow valley a step is short however far off the minimum is, as it only leads down to the floor."""
        height = self.conditions.point.objective
        least_gain = tolerance * abs(height) + self.conditions.objective_rounding
        return self.gain > least_gain and any(
            is_longer
            and step.conditions.point.objective < height - least_gain
            and step.conditions.is_feasible(tolerance)
            for step, is_longer in self._next_steps()
        )

    def wanders(self) -> bool:
        """Returns whether the next steps get longer or come upon a flat direction, as they do near no clear minimum."""
        return any_true(self.unsettled(opt.NEGLIGIBLE)) and any(
            is_longer or any_true(step.is_free) for step, is_longer in self._next_steps()
        )

    def _next_steps(self) -> Iterator[tuple["NewtonStep", bool]]:
        """Returns the next few steps, each with whether it is longer than the one before, beyond its noise."""
        sizes, step = self.conditions.sizes, self
        for _ in range(opt.MOST_ROUNDS):
            if not (following := step._following()):
                return
            reach, step = max(largest(step.changes / sizes), opt.NEGLIGIBLE) * sizes, following
            yield step, any_true(step.lengths > reach + 10 * step.noise)

    def _following(self) -> "NewtonStep | None":
        """Returns the step from this one's target, if that is defined and has the same active set."""
        target, active_set = self.target()
        if not target.point.is_defined or any_true(active_set != self.active_set):
            return None
        return NewtonStep(FirstOrder(target, self.conditions.scales), self._system, active_set)

    def target(self, stretch: Floats | None = None) -> tuple[Candidate, Floats]:
        """Returns where the step leads, within the bounds; and the active set there."""
        conditions, program, m = self.conditions, self.conditions.program, self.conditions.program.m
        origin, changes = conditions.point.x, self.changes if stretch is None else stretch * self.changes
        changes = changes if self.is_level else changes + self.drift
        x = origin + changes
        x[self.is_vanishing | (np.abs(x) <= opt.CANCELLED * np.abs(changes))] = ZERO
        structure = program.structure
        if structure.has_logged and any_true(is_falling := structure.is_logged & (changes / origin < -0.5)):
            # Newton's step in log(x), which is exact for x·log(x).
            x[is_falling] = (origin * np.exp(np.maximum(changes / origin, -200.0)))[is_falling]
        x = where(self.active.is_free, x, self._ends[m:])
        point = program.at(np.minimum(np.maximum(x, program.lower), program.upper))
        wanted = concatenate([self.multipliers, -point.lagrangian_gradient(self.multipliers)])
        # An end that would have to pull lets go, and one that is passed takes hold.
        is_borne = self.active_set * wanted > ZERO
        is_borne[:m] |= program.is_equality
        values, borne = concatenate([point.rows, x]), is_borne.astype(float)
        passed = (values > program.upper_ends).astype(float) - (values < program.lower_ends).astype(float)
        wanted *= borne
        return Candidate(point, wanted[:m], wanted[m:]), where(self.active_set == ZERO, passed, self.active_set * borne)
