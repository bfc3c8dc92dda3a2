"""The finish: with the active bounds held exactly and no barrier, a few Newton steps reach full precision.

An inactive constraint then has a multiplier of exactly 0, and an active bound is met exactly. Constraints join and
leave the active set on the way, so this also follows a solution that a change of parameters has moved.
"""

from collections.abc import Iterator

import numpy as np

from cmo_engine.arrays import largest
from cmo_engine.graph.program import Candidate
from cmo_engine.linear.kkt import KktSystem
from cmo_engine.methods.auto.scaled import ScaledProgram

_SOFTNESS = 1e-12
_SHIFTS = (1e-11, 1e-7)


def polished(
    scaled: ScaledProgram, system: KktSystem, start: Candidate, most_steps: int
) -> Iterator[tuple[Candidate, float]]:
    """Each step's candidate and its scaled error, for as long as the steps converge."""
    program, scales, n = scaled.program, scaled.scales, scaled.n
    point = start.point
    multipliers, pushes = scaled.multipliers_of(start)
    is_equality = scaled.lower == scaled.upper
    gradient, jacobian = scaled.gradient(point), scaled.jacobian(point)
    z = np.concatenate([point.x / scales.variables, point.rows * scales.rows])
    error, setbacks = np.inf, 0
    for _ in range(most_steps):
        # A bound is active if it is broken, or if its multiplier outweighs its gap.
        is_low, is_high = pushes >= z - scaled.lower, -pushes >= scaled.upper - z
        is_held = is_low | is_high | is_equality
        ends = np.where(is_low, scaled.lower, scaled.upper)
        moves = np.where(is_held, ends - z, 0.0)
        is_free, is_active = ~is_held[:n], is_held[n:]
        multipliers = multipliers * is_active
        hessian = scaled.hessian(point, multipliers)
        slope = gradient + program.transpose_times(jacobian, multipliers) + program.hessian_times(hessian, moves[:n])
        shortfall = moves[n:] - program.jacobian_times(jacobian, moves[:n])
        free_hessian = np.where(is_free[program.hessian.rows] & is_free[program.hessian.columns], hessian, 0.0)
        free_jacobian = jacobian * (is_free[program.jacobian_columns] & is_active[program.jacobian_rows])
        softness = np.where(is_active, _SOFTNESS, 1.0)
        if not any(
            system.factor(free_hessian, free_jacobian, np.where(is_free, shift, 1.0), softness) for shift in _SHIFTS
        ):
            return
        solution = system.solve(np.concatenate([-slope * is_free, shortfall * is_active]))
        x = np.where(is_free, z[:n] + solution[:n], ends[:n])
        point, multipliers = program.at(x * scales.variables), multipliers + solution[n:]
        if not point.is_defined:
            return
        gradient, jacobian = scaled.gradient(point), scaled.jacobian(point)
        z = np.concatenate([x, point.rows * scales.rows])
        pushes = np.concatenate([gradient + program.transpose_times(jacobian, multipliers), -multipliers])
        # What a held bound cannot bear, as it would have to pull, counts as error.
        borne = np.where(is_equality, pushes, np.where(is_low, np.maximum(pushes, 0), np.minimum(pushes, 0)) * is_held)
        inside = np.minimum(np.maximum(z, scaled.lower), scaled.upper)
        previous, error = error, max(largest(pushes - borne), largest(np.where(is_held, ends, inside) - z))
        is_inside = not np.count_nonzero(inside[:n] != x)
        reported = point if is_inside else program.at(inside[:n] * scales.variables)
        yield scaled.candidate(reported, -borne[n:], borne), error
        setbacks += not error < 0.5 * previous
        if setbacks > most_steps // 4:
            return
        pushes = pushes * is_held
