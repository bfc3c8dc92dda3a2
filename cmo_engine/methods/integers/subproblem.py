"""The continuous problem that is left when some variables are fixed.

With z at 0, the row x ≤ 5·z leaves x ≥ 0 no room, and a barrier would drive their multipliers to any size. So a row
with one variable left becomes its bound, and one with none is dropped.
"""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import Floats, Indices, add_up, where_true
from cmo_engine.graph.program import Candidate, Point, Program


class Subproblem:
    def __init__(self, whole: Program, lower: Floats, upper: Floats, x: Floats, margin: float = 0.0) -> None:
        """`margin` is how far each floor's argument must be above its step."""
        self._whole, statement = whole, whole.statement
        row_lower = (
            whole.row_lower + margin * np.isin(statement.rows, statement.fractions) if margin else whole.row_lower
        )
        point, is_free = whole.at(np.clip(x, lower, upper)), lower < upper
        is_live = is_free[whole.jacobian_columns] & (
            (point.jacobian != 0) | whole.is_nonlinear_row[whole.jacobian_rows]
        )
        counts = np.bincount(whole.jacobian_rows[is_live], minlength=whole.m)
        entries = where_true(is_live & ((counts == 1) & ~whole.is_nonlinear_row)[whole.jacobian_rows])
        rows, columns, slopes = whole.jacobian_rows[entries], whole.jacobian_columns[entries], point.jacobian[entries]
        rest = whole.at(np.where(is_free, 0.0, lower)).rows[rows]
        lows, highs = (
            np.sort([(row_lower[rows] - rest) / slopes, (whole.row_upper[rows] - rest) / slopes], axis=0) + 0.0
        )
        new_lower, new_upper = lower.copy(), upper.copy()
        np.maximum.at(new_lower, columns, lows)
        np.minimum.at(new_upper, columns, highs)
        fits = new_lower <= new_upper  # otherwise its rows stay rows, and their clash is found like any other
        self.lower, self.upper = np.where(fits, new_lower, lower), np.where(fits, new_upper, upper)
        self._setters: list[tuple[int, Indices, Indices, Floats]] = []
        for sign, own, implied, bound in ((-1, lower, lows, self.lower), (1, upper, highs, self.upper)):
            sets = where_true(fits[columns] & (implied == bound[columns]) & (implied != own[columns]))
            sets = sets[np.unique(columns[sets], return_index=True)[1]]
            self._setters.append((sign, rows[sets], columns[sets], slopes[sets]))
        is_kept = (counts > 0) | ~((point.rows >= row_lower) & (point.rows <= whole.row_upper))
        is_kept[rows[fits[columns]]] = False
        self._kept = where_true(is_kept)
        ends = {
            "row_lower": row_lower[is_kept],
            "row_upper": whole.row_upper[is_kept],
            "lower": whole.with_fixed(self.lower),
            "upper": whole.with_fixed(self.upper),
        }
        self.program = Program(replace(statement, rows=statement.rows[is_kept], **ends), whole.nonzero_limit)  # type: ignore[arg-type]
        self.places: Indices = whole.free.searchsorted(self.program.free)  # of its variables among the whole's

    def start(self, x: Floats) -> Point:
        return self.program.at(np.clip(x, self.lower, self.upper)[self.places])

    def widened(self, candidate: Candidate, objective_weight: float = 1.0) -> Candidate:
        """As one of the whole program. The bound of a fixed variable takes up whatever pulls on it."""
        whole, multipliers = self._whole, np.zeros(self._whole.m)
        point = whole.at(self.program.with_fixed(candidate.point.x)[whole.free])
        multipliers[self._kept] = candidate.multipliers
        bounds = -objective_weight * point.gradient - whole.transpose_times(point.jacobian, multipliers)
        bounds[self.places] = candidate.bound_multipliers
        moved = np.zeros(whole.m)
        for sign, rows, columns, slopes in self._setters:
            moved += add_up(rows, sign * np.fmax(sign * bounds[columns], 0.0) / slopes, whole.m)
        return Candidate(
            point, multipliers + moved, bounds - whole.transpose_times(np.nan_to_num(point.jacobian), moved)
        )
