"""Narrowing bounds by what the rows imply: each term can be no larger than the others leave room for."""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Mask, add_up, any_true, where_true
from cmo_engine.graph.analysis.intervals import intervals_within
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.model import Statement

_MOST_ROUNDS = 6
_ROUNDING = 1e-9  # of a row's terms
_WORTH_A_ROUND = 0.2  # of a variable's range


class Tightener:
    """It sees each end of each row, and the objective, as Σ weight·node ≤ limit."""

    def __init__(self, statement: Statement, is_integer: Mask) -> None:
        """Bounds and `is_integer` are by variable that the statement leaves free."""
        self._statement, self._is_integer = statement, is_integer
        self._free = where_true(statement.lower < statement.upper)
        ends = np.concatenate([[0.0], statement.row_upper, -statement.row_lower])
        kept = where_true(ends < np.inf)
        nodes, signs = np.append(statement.outputs, statement.rows), np.where(kept > len(statement.rows), -1.0, 1.0)
        self._terms, constants = terms_of(statement.graph, nodes[kept], signs)
        self._limits, self._constants = ends[kept] - constants, np.abs(constants)
        column_of = np.full(len(statement.graph), -1)
        column_of[statement.variables[self._free]] = np.arange(len(self._free))
        self._columns = column_of[self._terms.nodes]
        self._is_plain = self._columns >= 0

    def _spans(self, lower: Floats, upper: Floats) -> Floats:
        """Returns the least and the largest value of each term's node."""
        nodes, statement, columns = self._terms.nodes, self._statement, self._columns[self._is_plain]
        ends: Floats = np.empty((2, len(nodes)))
        if len(columns) < len(nodes):
            box = np.array([statement.lower, statement.upper])
            box[:, self._free] = lower, upper
            ends = intervals_within(statement, *box)[:, nodes]
        ends[:, self._is_plain] = lower[columns], upper[columns]
        return ends

    def _reaches(self, terms: Floats, limits: Floats, margin: float) -> tuple[Floats, Floats]:
        """Returns the room that these weighted terms leave in each row; and for each variable's term, the value at
        which it would use up what the others leave. `margin` is 1 to round the room up, and −1 to round it down."""
        rows, _, weights = self._terms
        is_open, count = ~np.isfinite(terms), len(limits)
        terms = np.where(is_open, 0.0, terms)
        rounding = _ROUNDING * (add_up(rows, np.abs(terms), count) + self._constants + np.abs(limits))
        room, opens = limits - add_up(rows, terms, count) + margin * rounding, add_up(rows, is_open * 1.0, count)
        reaches = np.where(opens[rows] > is_open, margin * np.inf, room[rows] + terms) / weights
        reaches[margin * np.sign(weights) * reaches > opt.NO_LIMIT**0.5] *= np.inf  # it comes of what stands for ∞
        return np.where(opens > 0, margin * np.inf, room), reaches[self._is_plain]

    def tightened(self, lower: Floats, upper: Floats, cutoff: float) -> tuple[Floats, Floats] | None:
        """Returns None if no point within the bounds meets the rows, with an objective below the cutoff."""
        weights, limits = self._terms.weights, self._limits.copy()
        limits[0] += cutoff
        columns, slopes = self._columns[self._is_plain], weights[self._is_plain]
        for _ in range(_MOST_ROUNDS):
            room, reach = self._reaches(weights * np.where(weights > 0, *self._spans(lower, upper)), limits, 1.0)
            if any_true(room < 0):
                return None
            new_lower, new_upper = lower.copy(), upper.copy()
            np.fmin.at(new_upper, columns, np.where(slopes > 0, reach, np.inf))
            np.fmax.at(new_lower, columns, np.where(slopes < 0, reach, -np.inf))
            new_lower = np.where(self._is_integer, np.ceil(new_lower - 1e-6) + 0.0, new_lower)
            new_upper = np.where(self._is_integer, np.floor(new_upper + 1e-6) + 0.0, np.maximum(new_upper, new_lower))
            if any_true(new_lower > new_upper):
                return None
            has_gained = (new_upper - new_lower < (1 - _WORTH_A_ROUND * ~self._is_integer) * (upper - lower)).any()
            lower, upper = new_lower, new_upper
            if not has_gained:
                break
        return lower, upper

    def needed(self, lower: Floats, upper: Floats) -> Floats:
        """Returns upper bounds that keep a best point of a linear problem: at these, a continuous variable alone meets
        each row that it helps, so that more of it gains nothing. It is dual bound strengthening."""
        rows, _, weights = self._terms
        most = weights * np.where(weights < 0, *self._spans(lower, upper))
        reach = self._reaches(most, self._limits, -1.0)[1]
        reach[rows[self._is_plain] == 0] = np.inf  # the objective never has enough
        needs = lower.copy()
        np.maximum.at(needs, self._columns[self._is_plain], np.where(weights[self._is_plain] < 0, reach, -np.inf))
        return np.where(self._is_integer | (needs == -np.inf), upper, np.fmin(needs, upper))
