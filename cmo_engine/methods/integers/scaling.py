"""Units for a mixed-integer linear program, and ways to loosen one whose numbers lie too far apart for HiGHS.

A variable's unit is the smallest amount of it that a row speaks of. No big M, idle limit or start can raise that.
An integer's coefficient must stay within `WIDEST_ROW` such units, or a value that passes for 0 could switch that
amount on.
"""

from typing import Any, NamedTuple

import numpy as np

from cmo_engine.arrays import EPSILON, Floats, Indices, Mask, add_up, any_true, largest_by, owners

WIDEST_ROW = 1e6  # its largest entry over its smallest: ten times HiGHS's tolerance for whole numbers
FARTHEST = 1e9  # of a bound or a limit, in its units: rounding then reaches HiGHS's tolerance for rows
_FAR_LOWER = 100.0  # a row without a constant lowers a unit only by more than this
_MOST_ROUNDS = 20


class LinearRows(NamedTuple):
    """lower ≤ matrix·x ≤ upper."""

    matrix: Any  # sparse, by rows
    lower: Floats
    upper: Floats

    @property
    def owners(self) -> Indices:
        return owners(np.diff(self.matrix.indptr))

    @property
    def has_an_end(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def without(self, is_removed: Mask, box: Floats) -> "LinearRows":
        """Returns rows that hold wherever these do within the box, and that lack these entries."""
        matrix, rows = self.matrix.copy(), self.owners[is_removed := is_removed & (self.matrix.data != 0)]
        least, most = np.sort(matrix.data[is_removed] * box[:, matrix.indices[is_removed]], axis=0)
        matrix.data[is_removed] = 0.0
        matrix.eliminate_zeros()
        count = len(self.lower)
        return LinearRows(matrix, self.lower - add_up(rows, most, count), self.upper - add_up(rows, least, count))


def _least_by(targets: Indices, values: Floats, length: int) -> Floats:
    """Returns the least size above 0 for each target, or ∞."""
    return 1 / largest_by(targets, np.where(values != 0, 1 / values, 0.0), length)


def _limits(rows: LinearRows, box: Floats, is_integer: Mask) -> Floats:
    """Returns the lower and the upper end, each as it is and with the row's integers where that end is tightest."""
    is_whole, count = is_integer[rows.matrix.indices], len(rows.lower)
    terms = np.sort(rows.matrix.data * box[:, rows.matrix.indices], axis=0)
    terms, ends = np.where(is_whole & np.isfinite(terms), terms, 0.0), np.array([rows.lower, rows.upper])
    tightest = ends - [add_up(rows.owners, each, count) for each in terms]
    return np.array([ends, np.where(np.abs(tightest) < 100 * EPSILON * np.abs(ends), 0.0, tightest)])


def smallest_units(rows: LinearRows, box: Floats, is_integer: Mask) -> Floats:
    """Returns each variable's unit, or ∞ if no row with a constant or an integer speaks of it."""
    (count, n), places, columns, sizes = rows.matrix.shape, rows.owners, rows.matrix.indices, abs(rows.matrix.data)
    limits, is_whole = np.abs(_limits(rows, box, is_integer)).reshape(4, -1), is_integer[columns]
    amounts = np.where(limits > 0, limits, np.inf).min(axis=0)
    amounts = np.minimum(amounts, _least_by(places, sizes * is_whole, count))
    sizes = sizes * rows.has_an_end[places]
    units = np.where(is_integer, 1.0, _least_by(columns, amounts[places] / sizes, n))
    # A row without a constant, as in x ≤ y or in a balance of flows, passes small units on: once, lest they spiral.
    is_link, is_settled = (limits == 0).any(axis=0)[places] & ~is_whole, is_integer.copy()
    for _ in range(_MOST_ROUNDS):
        least = _least_by(places[is_link], (sizes * units[columns])[is_link], count)
        passed = _least_by(columns[is_link], (least[places] / sizes)[is_link], n)
        if not any_true(is_lowered := (_FAR_LOWER * passed < units) & ~is_settled):
            break
        units, is_settled = np.where(is_lowered, passed, units), is_settled | is_lowered
    return units


def coarsened(rows: LinearRows, box: Floats, is_integer: Mask, keeps_limits: bool) -> LinearRows | None:
    """Returns looser rows, without the amounts that are tiny beside the integers' coefficients; None if none is.

    That keeps x ≥ y + 1e-9 − M·z whole but for its 1e-9. With `keeps_limits`, the same beside the rows' limits too.
    """
    (count, n), places, columns, sizes = rows.matrix.shape, rows.owners, rows.matrix.indices, abs(rows.matrix.data)
    is_whole, ends = is_integer[columns], np.array([rows.lower, rows.upper])
    least = 2 * largest_by(places, sizes * is_whole, count) * rows.has_an_end / WIDEST_ROW
    if keeps_limits:
        least = np.maximum(least, 2 * np.where(np.isfinite(ends), np.abs(ends), 0.0).max(axis=0) / WIDEST_ROW)
    units = largest_by(columns, least[places] / sizes * ~is_whole, n)
    least = largest_by(places, sizes * units[columns], count)
    loose = rows.without(is_small := is_whole & (sizes < least[places]), box)
    outward = _limits(loose, box, is_integer) * [[-1.0], [1.0]]
    moves = np.where((outward != 0) & (np.abs(outward) < least), least * (outward > 0) - outward, 0.0).max(axis=0)
    if not (any_true(is_small) or moves.any()):
        return None
    return loose._replace(lower=loose.lower - moves[0], upper=loose.upper + moves[1])
