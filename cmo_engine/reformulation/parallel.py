"""a ≤ b and b ≤ a leave a barrier no room. Rows with the same terms become one, here an equation."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, Mask, add_up, irregular, largest_by, where_true
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.rewrite import FewerRows, Solution


class _Parallels:
    """Row k is `factors[k]` times the terms that its group shares, plus `constants[k]`."""

    def __init__(self, statement: Statement) -> None:
        count, graph = len(statement.rows), statement.graph
        (rows, nodes, weights), self.constants = terms_of(graph, statement.rows, np.ones(count))
        self.factors = np.ones(count)
        self.factors[rows[::-1]] = weights[::-1]  # the first term's
        # Two sums with irregular weights tell the rows apart.
        marks = [
            add_up(rows, weights / self.factors[rows] * (2 + irregular(len(graph), turn))[nodes], count)
            for turn in (0.1, 0.6)
        ]
        _, self.firsts, self.groups = np.unique(np.array(marks).T, True, True, axis=0)
        self.ends = np.sort(
            (np.array([statement.row_lower, statement.row_upper]) - self.constants) / self.factors, axis=0
        )
        self.low, self.high = np.full(len(self.firsts), -np.inf), np.full(len(self.firsts), np.inf)
        np.maximum.at(self.low, self.groups, self.ends[0])
        np.minimum.at(self.high, self.groups, self.ends[1])
        sizes = np.minimum(np.abs(self.low), np.abs(self.high))
        self.is_pinched = (np.abs(self.high - self.low) <= opt.EXACT * sizes) & (sizes < np.inf)
        self.is_pinched &= (np.bincount(self.groups) > 1) & (largest_by(self.groups[rows], weights, len(sizes)) > 0)


def is_opposed(statement: Statement) -> Mask:
    """Returns, for each row, whether it forms an equation with others."""
    parallels = _Parallels(statement)
    return parallels.is_pinched[parallels.groups]  # type: ignore[no-any-return]


def merge_parallel_rows(statement: Statement) -> "_Merged | None":
    if len(statement.rows) < 2 or not (parallels := _Parallels(statement)).is_pinched.any():
        return None
    return _Merged(statement, parallels)


class _Merged(FewerRows):
    def __init__(self, original: Statement, parallels: _Parallels) -> None:
        self._parallels, groups = parallels, parallels.groups
        self._is_merged = parallels.is_pinched[groups]
        firsts = parallels.firsts[parallels.is_pinched]
        lower, upper = original.row_lower.copy(), original.row_upper.copy()
        values: Floats = parallels.low[parallels.is_pinched] * parallels.factors[firsts] + parallels.constants[firsts]
        lower[firsts] = upper[firsts] = values
        kept: Indices = np.union1d(where_true(~self._is_merged), firsts)
        super().__init__(replace(original, row_lower=lower, row_upper=upper), kept)

    def backward(self, solution: Solution) -> Solution:
        """The multiplier goes to the first row whose end it pushes against."""
        found, parallels = super().backward(solution), self._parallels
        groups, (low, high) = parallels.groups, parallels.ends
        shared = (found.multipliers * parallels.factors)[parallels.firsts][groups]
        takers = where_true(
            self._is_merged & np.where(shared > 0, high == parallels.high[groups], low == parallels.low[groups])
        )
        takers = takers[np.unique(groups[takers], return_index=True)[1]]
        multipliers = found.multipliers * ~self._is_merged
        multipliers[takers] = (shared / parallels.factors)[takers]
        return found._replace(multipliers=multipliers)
