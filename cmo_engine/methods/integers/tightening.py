"""Narrowing bounds by what the rows imply: each term can be no larger than the others leave room for."""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Mask, add_up, any_true, where_true
from cmo_engine.graph.intervals import intervals
from cmo_engine.graph.program import Program
from cmo_engine.graph.terms import terms_of

_MOST_ROUNDS = 6
_ROUNDING = 1e-9  # of a row's terms
_WORTH_A_ROUND = 0.2  # of a variable's range


class Tightener:
    """It sees each end of each row, and the objective, as Σ weight·node ≤ limit."""

    def __init__(self, program: Program, is_integer: Mask) -> None:
        self._program, self._is_integer, statement = program, is_integer, program.statement
        ends = np.concatenate([[0.0], statement.row_upper, -statement.row_lower])
        kept = where_true(ends < np.inf)
        nodes, signs = np.append(statement.outputs, statement.rows), np.where(kept > program.m, -1.0, 1.0)
        self._terms, constants = terms_of(statement.graph, nodes[kept], signs)
        self._limits = ends[kept] - constants
        column_of = np.full(len(statement.graph), -1)
        column_of[statement.variables[program.free]] = np.arange(program.n)
        self._columns = column_of[self._terms.nodes]
        self._is_plain = self._columns >= 0

    def tightened(self, lower: Floats, upper: Floats, cutoff: float) -> tuple[Floats, Floats] | None:
        """None if no point within the bounds meets the rows, with an objective below the cutoff."""
        (rows, nodes, weights), limits, program = self._terms, self._limits.copy(), self._program
        limits[0] += cutoff
        is_rising, plain = weights > 0, self._is_plain
        ends: Floats = np.empty((2, len(nodes)))
        columns, slopes = self._columns[plain], weights[plain]
        for _ in range(_MOST_ROUNDS):
            if len(columns) < len(nodes):
                ends = intervals(
                    replace(program.statement, lower=program.with_fixed(lower), upper=program.with_fixed(upper))
                )[:, nodes]
            ends[:, plain] = lower[columns], upper[columns]
            least = weights * np.where(is_rising, *ends)
            is_open = ~(least > -np.inf)
            least[is_open] = 0.0
            room = limits - add_up(rows, least, len(limits)) + _ROUNDING * add_up(rows, np.abs(least), len(limits))
            opens = add_up(rows, is_open * 1.0, len(limits))
            if any_true((room < -_ROUNDING * np.abs(limits)) & (opens == 0)):
                return None
            reach = np.where(opens[rows] > is_open, np.inf, room[rows] + least)[plain] / slopes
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
