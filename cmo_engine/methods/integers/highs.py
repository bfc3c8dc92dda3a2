"""A mixed-integer linear program, handed to HiGHS.

Its tolerances are absolute, and it misjudges or crashes on numbers far from 1. So each number that is out of its range
is rounded in the direction that loosens the problem. Its bound then holds for the problem as it was given.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Mask, any_true, largest, largest_by, smallest_entry, where_true
from cmo_engine.methods.highs import Highs
from cmo_engine.methods.integers.scaling import FARTHEST, WIDEST_ROW, LinearRows

Status = Literal["solved", "infeasible", "unbounded", "failed"]
_STATUS: dict[str, Status] = {
    "kOptimal": "solved",
    "kModelEmpty": "solved",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
}
_FINER = 1024.0  # than its unit: the finest scale of a variable
_WIDEST_COSTS = 1e9  # the largest over the smallest
_TELLING_COST = 1e-6  # of the objective: smaller costs give way to steep ones


class Ending(NamedTuple):
    status: Status  # "unbounded" stands for "or else infeasible"
    x: Floats
    bound: float
    nodes: int


class Columns(NamedTuple):
    costs: Floats
    offset: float  # of the objective
    bounds: Floats  # lower and upper
    box: Floats  # likewise: all points of interest lie within it, though HiGHS is not told so
    is_integer: Mask
    units: Floats  # the smallest amount of each variable that counts; 1 for an integer


def _even_scales(units: Floats, is_integer: Mask) -> Floats:
    """Returns scales that are as alike, and as near to 1, as the units allow. HiGHS finds better cuts that way."""
    usual = 2.0 ** np.median(np.log2(units[~is_integer])).round() if any_true(~is_integer) else 1.0
    return np.where(is_integer, 1.0, np.clip(np.clip(1.0, usual / _FINER, usual), units / _FINER, units))


class Milp(Highs):
    """Minimize costs·x + offset within the bounds and the rows. `is_loosened` says whether a number was rounded."""

    def __init__(self, columns: Columns, objective: float = 0.0) -> None:
        """`objective` is the size that the objective is known to have, or 0."""
        super().__init__(mip_abs_gap=1e-9, mip_feasibility_tolerance=1e-7)
        self._units = _even_scales(columns.units, columns.is_integer)
        self._amounts, self._box = columns.units / self._units, columns.box / self._units
        self._integers = where_true(columns.is_integer).astype(np.int32)
        self.is_loosened = self.has_lost_entries = False
        costs, offset = self._costs_in_range(columns.costs * self._units, columns.offset, abs(objective))
        self.check(self.model.addVars(len(costs), *self._ends_in_range(*columns.bounds / self._units)))
        self.check(self.model.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs))
        self.check(self.model.changeObjectiveOffset(offset))
        self.set_integrality(True)

    def _costs_in_range(self, costs: Floats, offset: float, objective: float) -> tuple[Floats, float]:
        """Returns the costs in units of `_worth`. One that is lowered counts from where its variable costs least."""
        sizes, cheapest = np.abs(costs), np.where(costs > 0, *self._box)
        is_held = np.isfinite(cheapest)
        least = max(
            min(largest(sizes) / _WIDEST_COSTS, _TELLING_COST * objective), largest(sizes[~is_held]) / _WIDEST_COSTS
        )
        self._worth = max(least, smallest_entry(sizes[sizes > 0])) if largest(sizes) else 1.0
        kept = np.sign(costs) * np.minimum(sizes, _WIDEST_COSTS * self._worth) * (sizes >= _TELLING_COST * self._worth)
        is_changed = kept != costs
        offset += (costs - kept)[is_changed] @ cheapest[is_changed]
        self.is_loosened |= any_true(is_changed)
        self.is_sound &= bool(np.isfinite(offset))
        # The offset only sets the relative gap, so a huge one is kept here.
        self._untold = offset if abs(offset) > _WIDEST_COSTS * self._worth else 0.0
        return kept / self._worth, np.nan_to_num(offset - self._untold) / self._worth

    def _ends_in_range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        low = np.where(lower < -FARTHEST, -np.inf, np.minimum(lower, FARTHEST))
        high = np.where(upper > FARTHEST, np.inf, np.maximum(upper, -FARTHEST))
        self.is_loosened |= any_true((low != lower) | (high != upper))
        return low, high

    def set_integrality(self, is_on: bool) -> None:
        if count := len(self._integers):
            self.check(self.model.changeColsIntegrality(count, self._integers, np.full(count, is_on, np.uint8)))

    def add_rows(self, rows: LinearRows, widest: float = WIDEST_ROW) -> None:
        """An entry that is over `widest` times below its row's largest is left out. The rest are scaled to about 1."""
        rows = rows._replace(matrix=sparse.csr_array(rows.matrix @ sparse.diags_array(self._units)))
        sizes, owners = np.abs(rows.matrix.data) * self._amounts[rows.matrix.indices], rows.owners
        is_small = widest * sizes < largest_by(owners, sizes, len(rows.lower))[owners]
        self.has_lost_entries |= any_true(is_small & rows.has_an_end[owners])
        self.is_loosened |= self.has_lost_entries
        matrix, lower, upper = rows = rows.without(is_small, self._box)
        counts = np.diff(matrix.indptr)
        logs = np.bincount(rows.owners, np.log2(np.abs(matrix.data)), len(counts))
        factors = 2.0 ** -(logs / np.maximum(counts, 1)).round()
        ends, values = self._ends_in_range(lower * factors, upper * factors), matrix.data * factors.repeat(counts)
        if not np.isfinite(values).all() or np.isnan(ends).any():
            self.is_sound = False
        elif len(counts):
            pattern = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
            self.check(self.model.addRows(len(counts), *ends, matrix.nnz, *pattern, values))

    def solve(
        self,
        gap: float,
        on_point: Callable[[Floats], object],
        on_progress: Callable[[int, float], object],
        start: Floats | None = None,
    ) -> Ending:
        """Returns how the search ended. An exception from a callback stops the search, and is raised again."""
        highs, guarded = self.model, self.guarded
        highs.clearCallbacks()
        highs.cbMipImprovingSolution.subscribe(
            guarded(lambda out: on_point(np.array(out.mip_solution) * self._units), False)
        )
        highs.cbMipInterrupt.subscribe(
            guarded(lambda out: on_progress(out.mip_node_count, self._stated(out.mip_dual_bound)), True)
        )
        self.set(mip_rel_gap=gap)
        # Given an earlier solution that no longer fits, HiGHS would report a restricted problem's bounds.
        self.check(highs.clearSolver())
        if start is not None and largest(start / self._units) < FARTHEST:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start / self._units)
        name = self.run()
        if not self.is_sound:
            return Ending("failed", np.zeros(len(self._units)), -np.inf, 1)
        info, status = highs.getInfo(), _STATUS.get(name, "failed")
        found = self._stated(info.mip_dual_bound if info.mip_node_count >= 0 else info.objective_function_value)
        bound = {"solved": found, "infeasible": np.inf}.get(status, -np.inf)
        return Ending(status, np.array(highs.getSolution().col_value) * self._units, bound, max(info.mip_node_count, 1))

    def _stated(self, objective: float) -> float:
        return objective * self._worth + self._untold
