"""At a stationary point: is there a way down?

One factorization shows whether the Lagrangian curves upward along all directions that keep the active constraints. If
it does not, inverse iteration finds directions of least curvature, and the functions themselves are evaluated along
them. So a saddle is only reported with a better feasible point in hand, and flat ones such as x³ at 0 are caught.
"""

from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import EPSILON, Floats, any_true, dot, irregular, largest, where
from cmo_engine.certificate.active_set import is_strongly_active
from cmo_engine.certificate.active_system import ActiveSystem
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.certificate.sampling import is_singular, sample_around
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.linear.kkt import KktSystem

_CLEAR_CURVATURE = 1e-8  # in the active set's units; with less, higher derivatives may decide
_FAINT = 1e-4  # of the largest curvature
_EXACT = 1e-12  # of a row: how well a probe keeps it
_FIRST_SHIFT = 1e-3
_AHEAD = 10.0  # Newton steps. If the curvature fades as fast as the slope, as for x³, it has changed its sign by there
# Of a probe, relative to the variables' sizes. It goes on for as long as the objective does not rise.
_LENGTHS = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e2, 1e3, 1e5, 1e7, 1e9)
_SHORT_LENGTHS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)  # for negative curvature that soon gives way to a rise
_TURNING_LENGTH = 0.1  # where a probe along which nothing changes looks aside
_DIRECTIONS, _MOST_TURNS, _MOST_CORRECTIONS = 3, 4, 8
_MOST_ROUNDS = 4  # of holding the constraints that a direction ran into


def find_descent(conditions: FirstOrder, step: NewtonStep, system: KktSystem) -> Point | None:
    """A feasible point nearby with a lower objective, if one is found."""
    program = conditions.program
    if program.tape.is_linear or (not program.has_ties and is_convex(program)):
        return None
    is_held, hessian = is_strongly_active(conditions), conditions.hessian
    if step.is_downhill and not program.has_constant_hessian:
        ahead = program.at(conditions.point.x + _AHEAD * step.changes * ~is_held[program.m :])
        hessian = conditions.finite(ahead.hessian(conditions.candidate.multipliers)) if ahead.is_defined else hessian
    for _ in range(_MOST_ROUNDS):
        search = _Search(conditions, ActiveSystem(conditions, system, is_held, hessian, _FAINT))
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
        # Higher derivatives cannot decide in a variable in which there are none.
        if is_convex_with(where(self.program.has_higher_derivatives, -_CLEAR_CURVATURE, 1e-12)):
            return None
        too_small, shift = 0.0, _FIRST_SHIFT
        while not is_convex_with(shift):
            too_small, shift = shift, 8 * shift
            if shift > 1e30:
                return None
        if too_small:  # the closer the shift is to the lowest eigenvalue, the sooner the iteration converges
            for _ in range(6):
                middle = (too_small + shift) / 2
                too_small, shift = (too_small, middle) if is_convex_with(middle) else (middle, shift)
            is_convex_with(shift)
        self._prepare_probes()
        previous = None
        for phase in range(_DIRECTIONS):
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
            direction = active.solve(active.force_of_shift(1.0, direction), still, roughly=True)[0]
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
        self._bend = dot(conditions.curvatures, conditions.sizes)
        # Where a row's slope vanishes, as that of x·y at 0, a distance counts squared.
        self._exact = conditions.allowed_violations(_EXACT)[: program.m] + _EXACT**2 / conditions.scales.rows

    def _probe(self, direction: Floats) -> Point | None:
        """The farthest point along the direction up to which f falls; or one found by turning aside where it rises."""
        best, lowest, level = None, 0.0, None
        for length in _LENGTHS:
            if (trial := self._try(self.point.x + length * direction, length)) is None:
                break
            if not trial.change <= lowest + trial.margin:
                return best or self._close_in(direction) or self._turn(trial, length)
            if trial.change < lowest - trial.margin:
                best, lowest = trial.point, trial.change
            elif best:
                break
            elif length <= _TURNING_LENGTH:
                level = trial, length
        return best or (self._turn(*level) if level else None)

    def _close_in(self, direction: Floats) -> Point | None:
        """A dip that is too narrow for the usual lengths must match the curvature that promises it."""
        hessian, program = self.conditions.hessian, self.program
        curvature = dot(direction, program.hessian_times(hessian, direction))
        if not curvature < -1e-6 * dot(abs(direction), program.hessian_times(abs(hessian), abs(direction))):
            return None
        for length in _SHORT_LENGTHS:
            trial, promised = self._try(self.point.x + length * direction, length), curvature * length**2 / 2
            if trial and 2 * promised < trial.change < promised / 2 < -self._noise - length * self._drift:
                return trial.point
        return None

    def _turn(self, trial: _Trial, length: float) -> Point | None:
        """Descend sideways, at about this distance: the way down may be a curve, or one flat direction of several."""
        program, sizes, origin = self.program, self.conditions.sizes, self.point.x
        for _ in range(_MOST_TURNS):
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
        return _Trial(point, change, margin + 1e3 * EPSILON * self._bend * length**2) if change == change else None

    def _restored(self, x: Floats, length: float) -> Point | None:
        """The point brought back to the held rows and into the bounds; None if that fails or breaks another row."""
        program, conditions = self.program, self.conditions
        is_first = length == _LENGTHS[0]
        allowed = self._exact + 1e-5 * min(length, 0.1) ** 2 * conditions.slopes[: program.m]
        previous = np.inf
        for _ in range(_MOST_CORRECTIONS):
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
