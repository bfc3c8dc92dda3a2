"""The units in which a problem is solved. They come from the problem and its start, and never from the number 1.

So a problem that is restated in other units gets the same scaled problem, the same steps and the same answer.
"""

from dataclasses import dataclass

import numpy as np

from cmo_engine.arrays import (
    INFINITY,
    ZERO,
    Floats,
    Mask,
    all_true,
    any_true,
    concatenate,
    constant,
    irregular,
    largest,
    largest_by,
    tally,
    where,
)
from cmo_engine.graph.analysis.dimensions import suggested_sizes
from cmo_engine.graph.evaluation.program import Point

_OBJECTIVE_SLOPE, _ROW_SLOPE = 10.0, 5.0  # in the scaled problem
_NOTICEABLE = 1e-4  # of a function's largest change: a start that changes less says nothing of its variable's size
_OUT_OF_REACH = 1e3  # times its slope: a row that is violated by this much shows that some start is far too small
_FAR_BELOW = 1e-2  # of the suggested size: such starts are then the ones to distrust
_STEEPEST = 50.0  # times its constant: the most that counts as a row's slope
_LEAST_CONSTANT = 1e-6  # of the slope: a smaller one is a margin or a trace, and no scale of its row
_TINY_PLACEHOLDER, _HUGE_PLACEHOLDER = constant(1e-20), constant(1e20)
_NEARBY, _FADED = 0.1, 1e-2  # a slope is taken from this many units away, if the one here is this share of it
_EXPLODED, _CLOSER = 1e12, 1e-2


@dataclass(frozen=True)
class Scales:
    """In the scaled problem, x is divided by `variables`, and f and the rows are multiplied by their factors."""

    variables: Floats
    objective: float
    rows: Floats
    origin: Point  # where they were taken

    @classmethod
    def at(cls, point: Point, units: Floats | None = None) -> "Scales":
        """Each function gets the same steepest slope, in these units or in those that the point suggests."""
        units = units_at(point) if units is None else units
        slopes = _slopes(point, units)
        levels = _cancelling_levels(point, slopes[1:])
        if not point.program.tape.is_linear:
            # A slope that is only small here, as near a minimum, is no sign of small units.
            nearby = _slopes(_nearby(point, units), units)
            if not point.program.tape.is_polynomial and any_true(_EXPLODED * slopes < nearby):
                # Nor is one that explodes a sign of large units: that of exp(−1/T) below 0, or of exp(x − 10000).
                for reach in (-1.0, _CLOSER):
                    other = _slopes(_nearby(point, reach * units), units)
                    nearby = where((other > 0) & (_EXPLODED * other < nearby), other, nearby)
            slopes = where(slopes < _FADED * nearby, nearby, slopes)
        if any_true(is_level := ~(slopes > 1e-150)):
            values = np.abs(np.append(point.objective, point.rows))
            slopes = where(is_level, where((values > 1e-150) & (values < np.inf), values, 1.0), slopes)
        slopes[1:] = np.minimum(slopes[1:], levels)
        return cls(units, _OBJECTIVE_SLOPE / float(slopes[0]), _ROW_SLOPE / slopes[1:], point)


def _cancelling_levels(point: Point, slopes: Floats) -> Floats:
    """A row on differences of large variables, as a link of a long chain, lives on the scale of its own constant."""
    constants = point.program.constants
    levels = _STEEPEST * np.fmax(constants, np.abs(point.excess))
    return where(constants > _LEAST_CONSTANT * slopes, levels, INFINITY)


def units_at(point: Point) -> Floats:
    """The size of each variable's start, where that is telling; else the size that the problem's numbers suggest."""
    program, sizes = point.program, _without_placeholders(np.abs(point.x))
    widths = program.upper - program.lower
    # A bound such as 1e-8 is no typical value.
    is_known = (point.x > program.lower) & (point.x < program.upper) & (_effects(point, sizes) > _NOTICEABLE)
    if (
        any_true(is_known)
        and largest(point.excess)
        and largest(point.excess / _slopes(point, sizes + 1e-300)[1:]) > _OUT_OF_REACH
    ):
        is_known &= sizes > _FAR_BELOW * suggested_units(point)
    if not all_true(is_known):
        hints = where(is_known, sizes, _hints(point))
        sizes = np.minimum(np.maximum(suggested_sizes(program, hints, is_known, point.x == ZERO), sizes), widths)
        if largest(point.excess):
            sizes[~is_known] *= _shortfall(point, sizes, is_known)
    return np.minimum(sizes, widths)


def suggested_units(point: Point) -> Floats:
    """For when the start has misled: it is no more than a hint."""
    program = point.program
    sizes = suggested_sizes(program, _hints(point), np.zeros(program.n, bool), point.x == ZERO)
    return np.minimum(sizes, program.upper - program.lower)


def _hints(point: Point) -> Floats:
    """The larger of a variable's start and its bounds."""
    lower, upper, start = _without_placeholders(np.abs([point.program.lower, point.program.upper, point.x]))
    hints: Floats = np.maximum(np.maximum(lower, upper), start)
    return hints


def _without_placeholders(sizes: Floats) -> Floats:
    """People write 1e-30 for "just above 0", and 1e20 for "no bound"."""
    return where((sizes > _TINY_PLACEHOLDER) & (sizes < _HUGE_PLACEHOLDER), sizes, ZERO)


def _shortfall(point: Point, sizes: Floats, is_known: Mask) -> float:
    """How many times larger the sizes must be for each affine row to be met. Too small a unit jams a barrier."""
    program = point.program
    reaches = program.jacobian_times(np.abs(point.jacobian), sizes)
    has_unknown = np.bincount(program.jacobian_rows, ~is_known[program.jacobian_columns], program.m) > 0
    is_telling = has_unknown & ~program.is_nonlinear_row & (reaches > 0)
    return max(largest(where(is_telling, point.excess / reaches, 0.0)), 1.0)


def _effects(point: Point, sizes: Floats) -> Floats:
    """By variable: the largest share that it has in a function, when each variable changes by its size."""
    program = point.program
    changes, own = point.jacobian * sizes[program.jacobian_columns], np.abs(point.gradient) * sizes
    row_sizes = np.maximum(largest_by(program.jacobian_rows, changes, program.m), np.abs(point.rows))
    # In x = 0, a start of 1e-15 would have the whole share.
    row_sizes[(tally(program.jacobian_rows, program.m) == 1) & (program.constants == 0)] = INFINITY
    effects = largest_by(program.jacobian_columns, changes / row_sizes[program.jacobian_rows], program.n)
    shares: Floats = np.fmax(effects, own / max(largest(own), abs(point.objective) / max(program.n, 1)))
    return shares


def _slopes(point: Point, units: Floats) -> Floats:
    """The steepest of the objective, and then of each row."""
    program = point.program
    gradient, jacobian = point.gradient * units, point.jacobian * units[program.jacobian_columns]
    if not point.is_defined:
        gradient, jacobian = (np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in (gradient, jacobian))
    return concatenate([[largest(gradient)], largest_by(program.jacobian_rows, jacobian, program.m)])


def _nearby(point: Point, units: Floats) -> Point:
    program = point.program
    x = point.x + _NEARBY * units * irregular(program.n)
    return program.at(where((x > program.lower) & (x < program.upper), x, point.x + point.x - x))
