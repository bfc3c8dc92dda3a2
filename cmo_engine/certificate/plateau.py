"""A plateau is no minimum: there a variable has no effect, though it has one elsewhere.

It is where exp(−t/τ) has vanished, and on the flat parts of floor and Piecewise. Every derivative is 0 there, so each
such variable is scanned over decades instead.
"""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    Floats,
    Indices,
    Mask,
    all_true,
    any_true,
    concatenate,
    dot,
    irregular,
    largest,
    where,
    where_true,
)
from cmo_engine.certificate.active_system import ActiveSystem
from cmo_engine.certificate.descent import clear_curvatures
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.newton import NewtonStep
from cmo_engine.graph import operations as op
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.reformulation.units import suggested_units


class Plateau(NamedTuple):
    variables: Indices
    exits: list[Point]  # where these have an effect again, the most promising first
    is_blocked: bool = False  # it is exactly level, and constraints bar each way down that was seen


def find_plateau(conditions: FirstOrder) -> Plateau | None:
    program = conditions.program
    if program.tape.is_polynomial or not program.has_objective or not any_true(is_faint := _is_faint(conditions)):
        return None
    scan = _Scan(conditions)
    is_involved = np.zeros(program.n, bool)
    is_involved[program.objective_columns] = True
    is_involved[program.jacobian_columns[scan.multipliers[program.jacobian_rows] != 0]] = True
    is_suspect = is_faint & is_involved & _can_saturate(program)
    if not any_true(is_suspect):
        return None
    is_level = _is_exactly_level(conditions)
    suspects = where_true(is_suspect & ~scan.rises_both_ways(is_suspect))
    groups = list(suspects[:, None]) if len(suspects) <= opt.MOST_SINGLY else [suspects]
    found = [(group, seen) for group in groups if (seen := scan.along(group))]
    if not program.tape.has_jumps:  # the piece of a Max that is not chosen is no more a plateau than an idle constraint
        found = [
            (group, seen) for group, seen in found if any(each.change < 0 for each in seen) or not is_level[group].all()
        ]
    if not found:
        return None
    exits = sorted(chain.from_iterable(seen for _, seen in found), key=_Seen.rank)
    variables, is_open = concatenate([group for group, _ in found]), exits[0].is_feasible and exits[0].change < 0
    is_blocked = not (is_open or program.tape.has_jumps) and all_true(is_level[variables])
    return Plateau(variables, [each.point for each in exits], is_blocked)


def find_joint_plateau(conditions: FirstOrder, step: NewtonStep, system: KktSystem) -> Plateau | None:
    """Returns a plateau of several variables, or None. Variables may also have no effect only together, as a and b in
    a·exp(−b·t) once that fits one reading alone.

    The Hessian is then singular to round-off. That is a valley of minima if it is so at any multiple of them, as for
    a·b. It is a plateau if some multiple gives each an effect of its own.
    """
    program, point, is_held = conditions.program, conditions.point, step.active_set != 0
    if program.tape.is_polynomial or not program.tape.is_smooth or not program.has_objective:
        return None
    if program.structure.is_curved and not program.structure.is_sum_of_squares:
        return None  # the rows' curvature is then a part of what holds the point, and Gauss–Newton's matrix lacks it
    # Beside a curved valley, the slope that is left is enough to make the Hessian regular.
    is_clear = ActiveSystem(conditions, system, is_held, conditions.hessian).factor(clear_curvatures(program))
    if is_clear and not step.wanders():
        return None
    # Gauss–Newton's matrix tells more exactly, as what is left of a residual adds curvature of its own.
    active = ActiveSystem(conditions, system, is_held, point.gauss_newton(np.zeros(program.m)))
    if active.factor(-opt.SINGULAR) or not active.factor(100 * opt.SINGULAR):
        return None
    direction: Floats = irregular(program.n) * active.units
    for _ in range(2):  # inverse iteration
        direction = active.solve(active.force_of_correction(1.0, direction), np.zeros(program.m), roughly=True)[0]
    shares = np.nan_to_num(np.abs(direction / active.units))
    flat = where_true(shares > opt.BESIDE * largest(shares))
    # Where a and c cancel in a·exp(−b·t) + c, the flat direction has next to no share of b, which is at fault.
    inner = where_true(_can_saturate(program))
    own = np.intersect1d(flat, inner)
    groups = [own, *(own[:, None] if 1 < len(own) <= opt.MOST_SINGLY else ())] if len(own) else [inner]

    def is_regular(other: Point) -> bool:
        there = FirstOrder(
            Candidate.bare(other),
            replace(conditions.scales, variables=where(other.x == 0, conditions.sizes, np.abs(other.x))),
        )
        matrix = other.gauss_newton(np.zeros(program.m))
        return ActiveSystem(there, system, is_held, matrix, with_slopes=False).factor(-opt.CLEAR_CURVATURE)

    # A factor of 0 would hide the effect of the others at each multiple.
    x = point.x.copy()
    x[flat] = where(x == 0, conditions.sizes, x)[flat]
    for group, values in [*((each, x) for each in groups), (groups[0], suggested_units(point))]:
        points = _moved(program, x, group, np.outer(opt.MULTIPLES, values[group]))
        if exits := [each for each in points if each.is_defined and is_regular(each)]:
            return Plateau(flat, sorted(exits, key=lambda each: each.objective))
    return None


class _Seen(NamedTuple):
    change: float  # of the Lagrangian
    is_feasible: bool
    point: Point

    def rank(self) -> tuple[bool, float]:
        return (not self.is_feasible, self.change) if self.change < 0 else (True, self.change)


class _Scan:
    def __init__(self, conditions: FirstOrder) -> None:
        self._conditions, self._origin, program = conditions, conditions.point, conditions.program
        noticed, multipliers = opt.NEGLIGIBLE * conditions.objective_scale, conditions.candidate.multipliers
        self.multipliers = multipliers * (np.abs(multipliers) * conditions.slopes[: program.m] > noticed)
        self._noticeable = (
            min(noticed, opt.NEGLIGIBLE * abs(self._origin.objective)) + 1e3 * conditions.objective_rounding
        )

    def rises_both_ways(self, is_moved: Mask) -> Mask:
        """Returns which of these variables make the objective rise on both sides, as x⁴ does at 0."""
        program, x, rises = self._origin.program, self._origin.x, is_moved.copy()
        steps = opt.BESIDE * (1.5 + irregular(len(x))) * self._conditions.sizes * is_moved
        for sign in (1, -1):
            beside = np.clip(x + sign * steps, program.lower, program.upper)
            rises &= (beside == x) | (sign * program.at(beside).lagrangian_gradient(self.multipliers) > 0)
        return rises

    def along(self, variables: Indices) -> list[_Seen]:
        """Returns, for either side, the lowest point at which these variables make a difference, and the most
        telling."""
        origin, exits = self._origin, []
        here, sizes = origin.x[variables], self._conditions.sizes[variables]
        for sign in (1.0, -1.0):
            steps = sign * np.outer(opt.SCAN, sizes)
            values = np.vstack([here + steps, sign * np.outer(1 / opt.SCAN, sizes), 0 * here])
            points = _moved(origin.program, origin.x, variables, values)
            if seen := self.noticed(points + self._past_a_tail(variables, points)):
                lowest = min(seen, key=_Seen.rank)
                # Beside a change as large as the objective itself, all else would be lost.
                moderate = [each for each in seen if abs(each.change) <= abs(origin.objective)] or [lowest]
                telling = max(moderate, key=lambda each: largest((each.point.gradient_terms * each.point.x)[variables]))
                exits += [lowest] if telling is lowest else [lowest, telling]
        return exits

    def noticed(self, points: list[Point]) -> list[_Seen]:
        """Returns the points at which the objective has changed by more than its rounding."""
        conditions, origin = self._conditions, self._origin
        allowed = (conditions.violations + conditions.allowed_violations(0.0))[: origin.program.m]
        return [
            _Seen(change, all_true(np.abs(point.excess) <= allowed), point)
            for point in points
            if self._noticeable < abs(change := self._change(point)) < np.inf and point.is_defined
        ]

    def _change(self, point: Point) -> float:
        return point.objective - self._origin.objective + dot(self.multipliers, point.rows - self._origin.rows)

    def _past_a_tail(self, variables: Indices, points: list[Point]) -> list[Point]:
        """Returns the bottom of a narrow well, if the scan has seen only its faint tail. Bisection on the slope finds
        it."""

        def slope(point: Point) -> float:
            return float(point.lagrangian_gradient(self.multipliers)[variables[0]])

        faint = opt.NEGLIGIBLE / self._conditions.scales.objective
        if len(variables) > 1 or any(self._change(each) < -faint for each in points):
            return []
        slopes = np.array([slope(each) if abs(self._change(each)) < faint else 0.0 for each in points])
        steepest = int(np.abs(np.nan_to_num(slopes)).argmax())
        way = -int(np.sign(np.nan_to_num(slopes[steepest])))
        if not (way and 0 <= steepest + way < len(points)):
            return []
        near, far = points[steepest], points[steepest + way]
        for _ in range(opt.BISECTIONS):
            middle = near.program.at((near.x + far.x) / 2)
            near, far = (middle, far) if way * slope(middle) < 0 else (near, middle)
        return [near]


def _moved(program: Program, x: Floats, variables: Indices, values: Floats) -> list[Point]:
    """Returns a point within the bounds for each row of values."""
    rows = np.unique(values.clip(program.lower[variables], program.upper[variables]), axis=0)
    points = np.tile(x.clip(program.lower, program.upper), (len(rows), 1))
    points[:, variables] = rows
    return list(map(program.at, points))


def _is_faint(conditions: FirstOrder) -> Mask:
    """Returns, for each variable, whether a change of its own size is lost in rounding, or all but lost beside the
    objective."""
    program, sizes = conditions.program, conditions.sizes
    curvatures = np.abs(program.hessian_diagonal(conditions.hessian)) * sizes
    is_slight = (conditions.gradient_terms + conditions.multiplier_terms + curvatures) * sizes < opt.NEGLIGIBLE * abs(
        conditions.point.objective
    )
    return conditions.is_idle | (is_slight & ~program.structure.is_logged)


def _can_saturate(program: Program) -> Mask:
    """Returns, for each variable, whether some function of it is other than a sum, a product or a square."""
    tape, can = program.tape, np.zeros(program.n, bool)
    is_tame = (tape.operation <= op.LINEAR.code) | np.isin(tape.operation, (op.PRODUCT.code, op.SQUARE.code))
    can[program.structure.variables_under(where_true(~is_tame))] = True
    return can


def _is_exactly_level(conditions: FirstOrder) -> Mask:
    """Returns, for each variable, whether all its derivatives are 0, and not by an exponential's underflow."""
    try:
        with np.errstate(under="raise"):
            conditions.program.at(conditions.point.x).hessian(conditions.candidate.multipliers)
    except FloatingPointError:
        return np.zeros(conditions.program.n, bool)
    is_level: Mask = conditions.gradient_terms + conditions.multiplier_terms + conditions.curvatures == 0
    return is_level
