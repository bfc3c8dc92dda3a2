"""Whether a point that has run far away shows that the objective has no lower bound."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, all_true, any_true, concatenate, dot, where
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.graph.evaluation.program import Point


def falls_without_end(conditions: FirstOrder, start: Point, far: Floats) -> bool:
    """Returns whether the objective still falls at this feasible point, with nothing ahead. A variable counts as
    leaving once it has come `far`."""
    program, point = conditions.program, conditions.point
    way = point.x - start.x
    gains = -point.gradient * way
    is_gaining = gains > 1e-3 * np.abs(gains).sum()
    # No violation may pay for the fall, however small it is beside its row's other terms.
    borne = program.jacobian_times(np.abs(point.jacobian), np.abs(way) * is_gaining)
    if any_true((borne > 0) & (np.abs(point.excess) > 1e-3 * borne)):
        return False
    way = way * (is_gaining | (np.abs(way) > far))
    # Each e-fold of the way must still gain something: 1/x runs away too, but is bounded.
    if not (point.objective < start.objective and -dot(point.gradient, way) * conditions.scales.objective > 1e-3):
        return False
    # Nothing may lie ahead: no bound, and no row that has room and is using it up.
    changes = concatenate([program.jacobian_times(point.jacobian, way), way])
    room = where(changes > 0, conditions.slack_above, conditions.slack_below)
    is_closing = (np.abs(changes) > 1e-6 * conditions.magnitudes) & (room < np.inf)
    is_closing[: program.m] &= (room > 1e-3 * conditions.magnitudes)[: program.m]
    if not all_true(~is_closing):
        return False
    # Where the constraints allow a straight line, the objective must not turn up along it.
    is_straight = not any_true(program.structure.is_nonlinear_row) and bool((np.abs(way) > far).any())
    return not (
        is_straight
        and any(program.at(point.x + times * way).objective > start.objective for times in opt.FARTHER_STILL)
    )
