"""At a stationary point: is there a way down?

One factorization shows whether the Lagrangian curves upward along all directions that keep the active constraints. If
it does not, inverse iteration finds the direction of least curvature, and the functions themselves are evaluated
along it. So a saddle is only reported with a better feasible point in hand, and flat ones such as x³ at 0 are caught.
"""

import numpy as np

from cmo_engine.arrays import EPSILON, Floats, Mask, largest, largest_by
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.model.program import Point
from cmo_engine.model.scales import irregular

_CLEAR_CURVATURE = 1e-3  # with less than this, in units of the floors, higher derivatives may decide
_ROW_SOFTNESS = 1e-10
_LENGTHS = (1e-3, 1e-2, 1e-1)  # of a probe, relative to the variables' sizes
_MOST_CORRECTIONS = 8
_MOST_ROUNDS = 4  # of holding the constraints that a direction ran into


def find_descent(conditions: FirstOrder, system: KktSystem) -> Point | None:
    """A feasible point nearby with a lower objective, if one is found."""
    program = conditions.program
    if program.tape.is_linear or not program.has_objective:
        return None
    pull = np.abs(conditions.multipliers) * conditions.slopes / conditions.objective_floor
    is_held = (pull > 1e-6) & (pull * conditions.slopes > 1e3 * conditions.distances)
    is_equality = np.concatenate([program.is_equality, np.zeros(program.n, bool)])
    better = _search_rounds(conditions, system, is_held | is_equality)
    if better or program.tape.is_smooth or not np.count_nonzero(is_held & ~is_equality):
        return better
    # On a kink, a multiplier only speaks for one side: the constraint may not be in the way on the other.
    return _search_rounds(conditions, system, is_equality)


def _search_rounds(conditions: FirstOrder, system: KktSystem, is_held: Mask) -> Point | None:
    for _ in range(_MOST_ROUNDS):
        search = _Search(conditions, system, is_held)
        better = search.run()
        if better or not search.is_blocking.any():
            return better
        is_held = is_held | search.is_blocking
    return None


class _Search:
    """Works in units in which each variable's floor is 1, and each held row has slope 1."""

    def __init__(self, conditions: FirstOrder, system: KktSystem, is_held: Mask) -> None:
        self.conditions, self.system = conditions, system
        program, point = self.program, self.point = conditions.program, conditions.point
        self.is_held_row, self.is_free = is_held[: program.m], ~is_held[program.m :]
        self.is_blocking = np.zeros(len(is_held), bool)
        self.units = np.sqrt(conditions.sizes / conditions.floors) * self.is_free
        hessian = conditions.hessian * self.units[program.hessian.rows] * self.units[program.hessian.columns]
        self.is_smooth = program.tape.is_smooth and largest(hessian) < np.inf
        self.hessian = hessian if self.is_smooth else np.nan_to_num(hessian, posinf=1e8, neginf=-1e8)
        jacobian = point.jacobian * self.units[program.jacobian_columns]
        norms = largest_by(program.jacobian_rows, jacobian, program.m)
        self.row_factors = np.where(self.is_held_row & (norms > 1e-150), 1 / norms, 0.0)
        self.jacobian = jacobian * self.row_factors[program.jacobian_rows]
        self.softness = np.where(self.row_factors > 0, _ROW_SOFTNESS / max(largest(self.hessian), 1.0), 1.0)

    def _is_convex_with(self, shift: float | Floats) -> bool:
        return self.system.factor(self.hessian, self.jacobian, np.where(self.is_free, shift, 1.0), self.softness)

    def run(self) -> Point | None:
        # Curvature that is faint may be so because it is about to change sign.
        clear = _CLEAR_CURVATURE * self.conditions.ordinary_floors / self.conditions.floors
        if self.is_smooth and self._is_convex_with(-clear):
            return None
        too_small, shift = 0.0, _CLEAR_CURVATURE
        while not self._is_convex_with(shift):
            too_small, shift = shift, 8 * shift
            if shift > 1e30:
                return None
        if too_small:  # the closer the shift is to the lowest eigenvalue, the sooner the iteration converges
            for _ in range(6):
                middle = (too_small + shift) / 2
                too_small, shift = (too_small, middle) if self._is_convex_with(middle) else (middle, shift)
            self._is_convex_with(shift)
        iterations = [12 if too_small else 3] + [1, 1, 1] * (not self.is_smooth)
        for phase, count in enumerate(iterations):
            if (direction := self._least_curved(phase, count)) is None:
                return None
            blocking = []
            for sign in (1.0, -1.0):
                better, is_blocking = self._probe(sign * direction)
                if better:
                    return better
                blocking.append(is_blocking)
            if all(map(np.any, blocking)):
                self.is_blocking |= min(blocking, key=np.count_nonzero)
        return None

    def _least_curved(self, phase: int, iterations: int) -> Floats | None:
        program = self.program
        vector = irregular(program.n, 0.37 * phase) * self.is_free
        for _ in range(iterations):
            vector = self.system.solve(np.concatenate([vector, np.zeros(program.m)]))[: program.n]
            if not 1e-300 < (size := largest(vector)) < np.inf:
                return None
            vector = vector / size
        direction: Floats = vector * self.units
        return direction / largest(direction / self.conditions.sizes)

    def _probe(self, direction: Floats) -> tuple[Point | None, Mask]:
        """The farthest point along the direction up to which f falls; or the constraints that are in the way."""
        conditions, origin = self.conditions, self.point
        multipliers = conditions.candidate.multipliers * self.is_held_row
        drift = float(conditions.imbalance @ np.abs(direction))
        noise = 1e-10 * conditions.objective_floor + 1e3 * EPSILON * float(conditions.terms @ np.abs(origin.x))
        noise += 1e3 * EPSILON * abs(origin.objective) + 3 * float(
            np.abs(conditions.multipliers) @ conditions.distances
        )
        best, lowest = None, 0.0
        is_blocking = np.zeros(len(self.is_blocking), bool)
        for length in _LENGTHS:
            trial = self._restored(origin.x + length * direction, length, is_blocking)
            if trial is None:
                break
            change = trial.objective - origin.objective + float(multipliers @ (trial.rows - origin.rows))
            margin = noise + 3 * length * drift
            if not change <= lowest + margin:
                break
            if change < lowest - margin:
                best, lowest = trial, change
        return best, is_blocking

    def _restored(self, x: Floats, length: float, is_blocking: Mask) -> Point | None:
        """The point brought back to the held rows and into the bounds; None if that fails or breaks another row."""
        program, conditions = self.program, self.conditions
        is_first = length == _LENGTHS[0]
        allowed = conditions.allowed_violations(1e-12, True)[: program.m]
        allowed = allowed + 1e-5 * length**2 * conditions.slopes[: program.m]
        previous = np.inf
        for _ in range(_MOST_CORRECTIONS):
            inside = np.minimum(np.maximum(x, program.lower), program.upper)
            if is_first:
                is_blocking[program.m :] |= np.abs(inside - x) > 1e-3 * length * conditions.sizes
            trial = program.at(inside)
            moved = (trial.rows - self.point.rows) * self.is_held_row
            error = largest(moved / allowed)
            if error <= 1:
                is_broken = (np.abs(trial.excess) > conditions.violations[: program.m] + allowed) & ~self.is_held_row
                is_blocking[: program.m] |= is_broken & is_first
                return None if is_broken.any() else trial
            if not error < 0.7 * previous:
                return None
            previous = error
            correction = self.system.solve(np.concatenate([np.zeros(program.n), -moved * self.row_factors]))
            x = inside + correction[: program.n] * self.units
        return None
