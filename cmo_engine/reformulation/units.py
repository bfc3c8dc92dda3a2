"""The units in which a problem is solved. They come from the problem and its start, and never from the number 1.

So a problem that is restated in other units gets the same scaled problem, the same steps and the same answer.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import (
    INFINITY,
    ZERO,
    Floats,
    Mask,
    all_true,
    any_true,
    concatenate,
    irregular,
    largest,
    largest_by,
    tally,
    where,
)
from cmo_engine.graph.analysis.dimensions import suggested_sizes
from cmo_engine.graph.evaluation.program import Point


@dataclass(frozen=True)
class Scales:
    """In the scaled problem, x is divided by `variables`, and f and the rows are multiplied by their factors."""

    variables: Floats
    objective: float
    rows: Floats
    origin: Point  # where they were taken

    @classmethod
    def at(cls, point: Point, units: Floats | None = None) -> "Scales":
        """Returns scales that give each function the same steepest slope, in these units or in those of the point."""
        units = units_at(point) if units is None else units
        slopes = _slopes(point, units)
        levels = _cancelling_levels(point, slopes[1:])
        if not point.program.tape.is_linear:
            # A slope that is only small here, as near a minimum, is no sign of small units.
            nearby = _slopes(_nearby(point, units), units)
            if not point.program.tape.is_polynomial and any_true(opt.EXPLODED * slopes < nearby):
                # Nor is one that explodes a sign of large units: that of exp(−1/T) below 0, or of exp(x − 10000).
                for reach in (-1.0, opt.FAR_BELOW):
                    other = _slopes(_nearby(point, reach * units), units)
                    nearby = where((other > 0) & (opt.EXPLODED * other < nearby), other, nearby)
            slopes = where(slopes < opt.FAR_BELOW * nearby, nearby, slopes)
        if any_true(is_level := ~(slopes > 1e-150)):
            values = np.abs(np.append(point.objective, point.rows))
            slopes = where(is_level, where((values > 1e-150) & (values < np.inf), values, 1.0), slopes)
        slopes[1:] = np.minimum(slopes[1:], levels)
        return cls(units, opt.OBJECTIVE_SLOPE / float(slopes[0]), opt.ROW_SLOPE / slopes[1:], point)


def _cancelling_levels(point: Point, slopes: Floats) -> Floats:
    """Returns the largest scale for each row. One on differences of large variables, as a link of a long chain, lives
    on the scale of its own constant."""
    constants = point.program.structure.constants
    levels = opt.STEEPEST_ROW * np.fmax(constants, np.abs(point.excess))
    return where(constants > opt.LEAST_CONSTANT * slopes, levels, INFINITY)


def units_at(point: Point) -> Floats:
    """Returns the size of each variable's start, where that is telling; else the size that the problem's numbers
    suggest."""
    program, sizes = point.program, _without_placeholders(np.abs(point.x))
    widths = program.upper - program.lower
    # A bound such as 1e-8 is no typical value.
    is_known = (point.x > program.lower) & (point.x < program.upper) & (_effects(point, sizes) > opt.VANISHED)
    if (
        any_true(is_known)
        and largest(point.excess)
        and largest(point.excess / _slopes(point, sizes + 1e-300)[1:]) > opt.OUT_OF_REACH
    ):
        is_known &= sizes > opt.FAR_BELOW * suggested_units(point)
    if not all_true(is_known):
        hints = where(is_known, sizes, _hints(point))
        sizes = np.minimum(np.maximum(suggested_sizes(program, hints, is_known, point.x == ZERO), sizes), widths)
        if largest(point.excess):
            sizes[~is_known] *= _shortfall(point, sizes, is_known)
    return np.minimum(sizes, widths)


def suggested_units(point: Point) -> Floats:
    """Returns the sizes that the problem's numbers suggest, with the point as no more than a hint."""
    program = point.program
    sizes = suggested_sizes(program, _hints(point), np.zeros(program.n, bool), point.x == ZERO)
    return np.minimum(sizes, program.upper - program.lower)


def _hints(point: Point) -> Floats:
    """Returns the larger of a variable's start and its bounds."""
    lower, upper, start = _without_placeholders(np.abs([point.program.lower, point.program.upper, point.x]))
    hints: Floats = np.maximum(np.maximum(lower, upper), start)
    return hints


def _without_placeholders(sizes: Floats) -> Floats:
    """Returns the sizes with 0 for what people write as "just above 0" or "no bound"."""
    return where((sizes > opt.TINY_PLACEHOLDER) & (sizes < opt.HUGE_PLACEHOLDER), sizes, ZERO)


def _shortfall(point: Point, sizes: Floats, is_known: Mask) -> float:
    """Returns how many times larger the sizes must be for each affine row to be met. Too small a unit jams a
    barrier."""
    program = point.program
    reaches = program.jacobian_times(np.abs(point.jacobian), sizes)
    has_unknown = np.bincount(program.jacobian_rows, ~is_known[program.jacobian_columns], program.m) > 0
    is_telling = has_unknown & ~program.structure.is_nonlinear_row & (reaches > 0)
    return max(largest(where(is_telling, point.excess / reaches, 0.0)), 1.0)


def _effects(point: Point, sizes: Floats) -> Floats:
    """Returns, for each variable, the largest share that it has in a function, when each variable changes by its
    size."""
    program = point.program
    changes, own = point.jacobian * sizes[program.jacobian_columns], np.abs(point.gradient) * sizes
    row_sizes = np.maximum(largest_by(program.jacobian_rows, changes, program.m), np.abs(point.rows))
    # In x = 0, a start of 1e-15 would have the whole share.
    row_sizes[(tally(program.jacobian_rows, program.m) == 1) & (program.structure.constants == 0)] = INFINITY
    effects = largest_by(program.jacobian_columns, changes / row_sizes[program.jacobian_rows], program.n)
    shares: Floats = np.fmax(effects, own / max(largest(own), abs(point.objective) / max(program.n, 1)))
    return shares


def _slopes(point: Point, units: Floats) -> Floats:
    """Returns the steepest of the objective, and then of each row."""
    program = point.program
    gradient, jacobian = point.gradient * units, point.jacobian * units[program.jacobian_columns]
    if not point.is_defined:
        gradient, jacobian = (np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in (gradient, jacobian))
    return concatenate([[largest(gradient)], largest_by(program.jacobian_rows, jacobian, program.m)])


def _nearby(point: Point, units: Floats) -> Point:
    program = point.program
    x = point.x + opt.NEARBY * units * irregular(program.n)
    return program.at(where((x > program.lower) & (x < program.upper), x, point.x + point.x - x))
