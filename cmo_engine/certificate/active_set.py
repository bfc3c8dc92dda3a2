"""Which constraints hold a point. An active set has an entry for each row and then for each variable: 1 at its upper
end, −1 at its lower end, and 0 if neither holds. Each `reach` is a share of the value's slope."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import INFINITY, ROUNDING, ZERO, Floats, Mask, where
from cmo_engine.certificate.first_order import FirstOrder


def touched_ends(conditions: FirstOrder, reach: float = opt.TOUCHING) -> Floats:
    """Returns the ends that the point lies on, whatever its multipliers are."""
    near = reach * conditions.slopes
    is_above, is_below = conditions.slack_above <= near, conditions.slack_below <= near
    return where(is_above & is_below, np.copysign(1.0, conditions.multipliers), is_above * 1.0 - is_below)


def active_set_of(conditions: FirstOrder, reach: float = opt.ACTIVE) -> Floats:
    """Returns the equalities, the ends that are passed, and the near ends that have a multiplier."""
    program = conditions.program
    active: Floats = np.sign(conditions.multipliers) * (conditions.distances <= reach * conditions.slopes)
    active *= where(active > ZERO, conditions.slack_above, conditions.slack_below) < INFINITY
    active[conditions.slack_above < ZERO], active[conditions.slack_below < ZERO] = 1.0, -1.0
    active[: program.m][program.is_equality] = 1.0
    return active


def is_strongly_active(conditions: FirstOrder) -> Mask:
    """Returns where an end holds with a multiplier that is clearly not 0."""
    program, m, forces = conditions.program, conditions.program.m, np.abs(conditions.multipliers)
    share = forces * conditions.slopes / (conditions.objective_scale or 1.0)
    is_clear = share > 1e-9
    # On a fine grid, each bound bears a tiny share of the whole, but a clear one of the forces on its own variable.
    is_clear[m:] |= (share[m:] > 10 * ROUNDING) & (
        forces[m:] > 1e-6 * (conditions.gradient_terms + conditions.multiplier_terms)
    )
    is_active: Mask = is_clear & (share * conditions.slopes > 1e3 * conditions.distances)
    is_active[:m] |= program.is_equality
    return is_active
