"""At a stationary point: is there a way down?

One factorization shows whether the Lagrangian curves upward along all directions that keep the active constraints. If
it does not, inverse iteration finds directions of least curvature, and the functions themselves are evaluated along
them. So a saddle is only reported with a better feasible point in hand, and flat ones such as x³ at 0 are caught.
"""

from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import EPSILON, Floats, Mask, any_true, dot, irregular, largest, where
from cmo_engine.certificate.active_set import is_strongly_active
from cmo_engine.certificate.active_system import ActiveSystem
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.certificate.sampling import is_singular, sample_around
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.program import Point, Program
from cmo_engine.linear.kkt import KktSystem


def find_descent(conditions: FirstOrder, step: NewtonStep, system: KktSystem) -> Point | None:
    """Returns a feasible point nearby with a lower objective, if one is found."""
    program = conditions.program
    if program.tape.is_linear or (not program.has_defined_variables and is_convex(program)):
        return None
    is_held, hessian = is_strongly_active(conditions), conditions.hessian
    if step.is_downhill and not program.structure.has_constant_hessian:
        ahead = program.at(conditions.point.x + opt.AHEAD * step.changes * ~is_held[program.m :])
        hessian = conditions.finite(ahead.hessian(conditions.candidate.multipliers)) if ahead.is_defined else hessian
    for _ in range(opt.MOST_ROUNDS):
        search = _Search(conditions, ActiveSystem(conditions, system, is_held, hessian, opt.VANISHED))
        if better := search.run():
            return better
        if not any_true(search.is_blocking):
            break
        is_held = is_held | search.is_blocking
    return sample_around(conditions, system) if is_singular(conditions) else None


class _Trial(NamedTuple):
    point: Point
    change: float  # of the objective or of the Lagrangian, whichever is higher
    margin: float  # what rounding and the residuals could account for


class _Search:
    def __init__(self, conditions: FirstOrder, active: ActiveSystem) -> None:
        self.conditions, self.active = conditions, active
        self.program, self.point = conditions.program, conditions.point
        self.is_held_row, self.is_blocking = active.is_held_row, np.zeros(len(conditions.values), bool)

    def run(self) -> Point | None:
        conditions, is_convex_with = self.conditions, self.active.factor
        if is_convex_with(clear_curvatures(self.program)):
            return None
        too_small, correction = 0.0, opt.FIRST_PROBE_CORRECTION
        while not is_convex_with(correction):
            too_small, correction = correction, 8 * correction
            if correction > 1e30:
                return None
        if too_small:  # the closer the correction is to the lowest eigenvalue, the sooner the iteration converges
            for _ in range(6):
                middle = (too_small + correction) / 2
                too_small, correction = (too_small, middle) if is_convex_with(middle) else (middle, correction)
            is_convex_with(correction)
        self._prepare_probes()
        previous = None
        for phase in range(opt.DIRECTIONS):
            direction = self._least_curved(phase, 12 if too_small else 3)
            if direction is None or (
                previous is not None and largest((abs(direction) - previous) / conditions.sizes) < 1e-3
            ):
                return None
            previous, blocking = abs(direction), []
            for sign in (1.0, -1.0):
                self._blocked = np.zeros(len(self.is_blocking), bool)
                if better := self._probe(sign * direction):
                    return better
                blocking.append(self._blocked)
            if all(map(np.any, blocking)):
                self.is_blocking = min(blocking, key=np.count_nonzero)
                return None
        return None

    def _least_curved(self, phase: int, iterations: int) -> Floats | None:
        active, still = self.active, np.zeros(self.program.m)
        direction: Floats = irregular(self.program.n, 0.37 * phase) * active.units
        for _ in range(iterations):
            direction = active.solve(active.force_of_correction(1.0, direction), still, roughly=True)[0]
            if not 1e-300 < (size := largest(direction / self.conditions.sizes)) < np.inf:
                return None
            direction = direction / size
        return direction

    def _prepare_probes(self) -> None:
        conditions, program = self.conditions, self.program
        self._multipliers = conditions.candidate.multipliers * self.is_held_row
        gap = dot(np.abs(conditions.multipliers), conditions.distances)
        self._noise = 1e2 * conditions.objective_rounding + 3 * gap
        self._drift = 3 * dot(conditions.imbalance, conditions.sizes)
        self._curvature = dot(conditions.curvatures, conditions.sizes)
        # Where a row's slope vanishes, as that of x·y at 0, a distance counts squared.
        self._exact = conditions.allowed_violations(opt.EXACT)[: program.m] + opt.EXACT**2 / conditions.scales.rows

    def _probe(self, direction: Floats) -> Point | None:
        """Returns the farthest point along the direction up to which f falls; or one found by turning aside where it
        rises."""
        best, lowest, level = None, 0.0, None
        for length in opt.PROBE_LENGTHS:
            if (trial := self._try(self.point.x + length * direction, length)) is None:
                break
            if not trial.change <= lowest + trial.margin:
                return best or self._turn(trial, length)
            if trial.change < lowest - trial.margin:
                best, lowest = trial.point, trial.change
            elif best:
                break
            elif length <= opt.NEARBY:
                level = trial, length
        return best or (self._turn(*level) if level else None)

    def _turn(self, trial: _Trial, length: float) -> Point | None:
        """Returns a lower point to the side of the trial, or None. The way down may be a curve, or one flat direction
        of several."""
        program, sizes, origin = self.program, self.conditions.sizes, self.point.x
        for _ in range(opt.MOST_ROUNDS):
            outward = (trial.point.x - origin) / sizes
            slope = trial.point.lagrangian_gradient(self._multipliers)
            step = self.active.solve(-slope, np.zeros(program.m), roughly=True)[0] / sizes
            step -= outward * (dot(step, outward) / (dot(outward, outward) or 1.0))
            if not 1e-9 * length < (size := largest(step)) < np.inf:
                return None
            # A step along flat directions has no natural length, and one along curved ones is Newton's.
            steps = (trial.point.x + factor * sizes * step for factor in dict.fromkeys((0.6 * length / size, 1.0)))
            lower = [
                found for x in steps if largest((x - origin) / sizes) < 4 * length and (found := self._try(x, length))
            ]
            if not lower or not (turned := min(lower, key=lambda found: found.change)).change < 0.99 * trial.change:
                return None
            if (trial := turned).change < -trial.margin:
                return trial.point
        # Just below the origin, a little farther out is well below it.
        farther = self._try(origin + 10 * (trial.point.x - origin), 10 * length) if trial.change < 0 else None
        return farther.point if farther and farther.change < -farther.margin else None

    def _try(self, x: Floats, length: float) -> _Trial | None:
        if (point := self._restored(x, length)) is None:
            return None
        origin = self.point
        change = point.objective - origin.objective
        change = max(change, change + dot(self._multipliers, point.rows - origin.rows))
        margin = self._noise + max(length, length**2) * self._drift
        return _Trial(point, change, margin + 1e3 * EPSILON * self._curvature * length**2) if change == change else None

    def _restored(self, x: Floats, length: float) -> Point | None:
        """Returns the point brought back to the held rows and into the bounds; None if that fails or breaks another
        row."""
        program, conditions = self.program, self.conditions
        is_first = length == opt.PROBE_LENGTHS[0]
        allowed = self._exact + 1e-5 * min(length, 0.1) ** 2 * conditions.slopes[: program.m]
        previous = np.inf
        for _ in range(opt.MOST_PROBE_CORRECTIONS):
            inside = np.minimum(np.maximum(x, program.lower), program.upper)
            if is_first:
                self._blocked[program.m :] |= np.abs(inside - x) > 1e-3 * length * conditions.sizes
            trial = program.at(inside)
            moved = (trial.rows - self.point.rows) * self.is_held_row
            error = largest(moved / allowed)
            if error <= 1:
                is_broken = (np.abs(trial.excess) > conditions.violations[: program.m] + allowed) & ~self.is_held_row
                self._blocked[: program.m] |= is_broken & is_first
                return None if any_true(is_broken) else trial
            if not error < 0.7 * previous:
                return None
            previous = error
            x = inside + self.active.solve(np.zeros(program.n), -moved, roughly=True)[0]
        return None


def clear_curvatures(program: Program) -> Floats:
    """Returns a correction that only a clear minimum survives. A variable without higher derivatives may be flat."""
    return where(_has_higher_derivatives(program), -opt.CLEAR_CURVATURE, opt.EXACT)


def _has_higher_derivatives(program: Program) -> Mask:
    """Returns, for each variable, whether it may show in the Lagrangian's third derivatives, or bend a row."""
    if program.structure.has_constant_hessian:
        return np.zeros(program.n, bool)
    has_them = np.full(program.n, not program.tape.is_smooth)
    has_them[program.hessian.rows] = has_them[program.hessian.columns] = True
    return has_them
