"""How large the variables, the objective and the rows are, as seen from the start."""

from dataclasses import dataclass

import numpy as np

from cmo_engine.arrays import Floats, irregular, largest, largest_by, smallest_entry
from cmo_engine.graph.program import Point

STEEP = 100.0  # a gradient above this is scaled down to it
FAINT = 1e-3  # one below this, at the start and near it, is scaled up to 1
_UNUSUAL_SIZE = 1e3  # a start or a range this many times from 1 may set a variable's unit
_NOTICEABLE = 1e-3


@dataclass(frozen=True)
class Scales:
    """In the scaled problem, x is divided by `variables`, and f and the rows are multiplied by their factors."""

    variables: Floats
    objective: float
    rows: Floats

    @classmethod
    def plain(cls, point: Point) -> "Scales":
        """Steep functions scaled down, and nothing else: for when the start has misled."""
        units = np.ones(point.program.n)
        objective, rows = _slopes(point, units)
        return cls(units, float(_factor(np.maximum(objective, 1.0))), _factor(np.maximum(rows, 1.0)))

    @classmethod
    def at(cls, point: Point, least_units: Floats | None = None) -> "Scales":
        """Only a start that the user chose can show that a variable is tiny; later points pass its units on."""
        units = _units(point) if least_units is None else np.maximum(_units(point), least_units)
        objective, rows = _slopes(point, units)
        if (point.program.has_objective and objective < FAINT) or smallest_entry(rows) < FAINT:
            # A slope that is only small here, as near a minimum, is no sign of small units.
            nearby_objective, nearby_rows = _slopes(_nearby(point, units), units)
            objective = max(objective, min(nearby_objective, 1.0))
            rows = np.maximum(rows, np.minimum(nearby_rows, 1.0))
        return cls(units, float(_factor(np.array(objective))), _factor(rows))


def _factor(slopes: Floats) -> Floats:
    is_faint = (slopes < FAINT) & (slopes > 1e-100)
    return np.where(is_faint, 1 / slopes, np.minimum(np.maximum(STEEP / slopes, 1e-30), 1.0))


def _slopes(point: Point, units: Floats) -> tuple[float, Floats]:
    program = point.program
    gradient, jacobian = point.gradient * units, point.jacobian * units[program.jacobian_columns]
    if not point.is_defined:
        gradient, jacobian = (np.nan_to_num(each, posinf=1.0, neginf=1.0, nan=1.0) for each in (gradient, jacobian))
    return largest(gradient), largest_by(program.jacobian_rows, jacobian, program.m)


def _nearby(point: Point, units: Floats) -> Point:
    program = point.program
    x = point.x + 0.5 * np.minimum(units, program.upper - program.lower) * irregular(program.n)
    x = np.where((x > program.lower) & (x < program.upper), x, 2 * point.x - x)
    return program.at(x)


def _units(point: Point) -> Floats:
    """1, unless a variable's range is tiny, or its start is far from 1 and a change of that size is felt."""
    program = point.program
    sizes, widths = np.abs(point.x), program.upper - program.lower
    units = power_of_two(np.where(widths < 1 / _UNUSUAL_SIZE, widths, 1.0))
    is_unusual = (sizes > _UNUSUAL_SIZE) | ((sizes < 1 / _UNUSUAL_SIZE) & (sizes > 1e-100))
    is_unusual &= (point.x > program.lower) & (point.x < program.upper)  # a bound such as 1e-8 is no typical value
    if not is_unusual.any():
        return units
    shares = point.jacobian * sizes[program.jacobian_columns]
    row_sizes = np.maximum(largest_by(program.jacobian_rows, shares, program.m), np.abs(point.rows))
    effects = largest_by(program.jacobian_columns, shares / row_sizes[program.jacobian_rows], program.n)
    effects = np.fmax(effects, np.abs(point.gradient) * sizes / abs(point.objective))
    return np.where(is_unusual & (effects > _NOTICEABLE), power_of_two(np.minimum(sizes, widths)), units)


def power_of_two(sizes: Floats) -> Floats:
    """Scaling by one loses no digit, so a point on a bound stays on it."""
    return np.ldexp(0.5, np.frexp(sizes)[1])
