"""Coefficient tightening (Savelsbergh, 1994): x ≤ M·z asks no more than x ≤ U·z, where x cannot pass U.

With each integer at the bound where the row is tightest, the row can be broken by some excess at most. One step of an
integer whose coefficient is larger than that switches the row off, and so does a coefficient of just that size.
"""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, add_up, any_true, distinct, largest_by, where_true
from cmo_engine.graph.analysis.intervals import intervals_within
from cmo_engine.graph.analysis.terms import Terms, merged
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.fixing import Sums
from cmo_engine.reformulation.units import Scales, suggested_units


class _Switches:
    """The integer terms of the inequalities. `signs` turns each of those into ≤, and is 0 for any other output."""

    def __init__(self, sums: Sums, lower: Floats, upper: Floats) -> None:
        owners, nodes, weights = sums.terms
        self.signs = np.isfinite(sums.ends[1]) * 1.0 - np.isfinite(sums.ends[0])
        self.like = distinct(owners * len(sums.statement.graph) + nodes)[1]  # by term: a number that like terms share
        self.coefficients = add_up(self.like, weights, len(self.like))[self.like]
        least, most = intervals_within(sums.statement, lower, upper)[:, nodes]
        self.tightest = np.where(self.signs[owners] * self.coefficients > 0, most, least)  # by term
        self.values, self.is_fixed = weights * self.tightest, least == most
        self.is_switch = sums.is_integer & ~self.is_fixed & np.isfinite(self.tightest) & (self.signs[owners] != 0)
        self.is_rest = ~(self.is_switch | self.is_fixed)
        self.limits = sums.limits(~self.is_rest, self.values, np.abs(self.values))  # of the rest


class BigMs:
    def __init__(self, sums: Sums, x: Floats, nonzero_limit: int) -> None:
        """`x` is a start. A big M says nothing of sizes, so those come from the rows at their tightest."""
        self._sums, statement, (owners, _, weights) = sums, sums.statement, sums.terms
        switches = _Switches(sums, statement.lower, statement.upper)
        tight = sums.rebuilt(np.unique(owners[switches.is_switch]), sums.terms.where(switches.is_rest), switches.limits)
        point = compiled(tight, nonzero_limit, may_split=False).at(x)
        slopes = np.append(np.inf, 1 / Scales.at(point, suggested_units(point)).rows)
        slopes[np.setdiff1d(np.arange(sums.count), owners[switches.is_rest])] = np.inf
        # By output: the slope of the rest, or the smallest coefficient of an integer.
        self._sizes = np.minimum(slopes, 1 / largest_by(owners, sums.is_integer / weights, sums.count))

    def shrunk(self, lower: Floats, upper: Floats) -> Statement:
        """Returns a statement with the same whole points within the bounds, and no coefficient far above its need."""
        sums, (owners, nodes, _) = self._sums, self._sums.terms
        switches = _Switches(sums, lower, upper)
        room = np.where(switches.signs > 0, switches.limits[1], -switches.limits[0])
        rest = np.where(switches.is_rest, switches.signs[owners] * switches.values, 0.0)
        excess = add_up(owners, rest + opt.NEGLIGIBLE * np.abs(rest), sums.count) - room + opt.NEGLIGIBLE * np.abs(room)
        needs = np.maximum(excess, self._sizes)[owners]  # a tiny coefficient would be as hard to take as a huge one
        if not any_true(
            is_shrunk := switches.is_switch & (np.abs(switches.coefficients) > opt.WORTH_SHRINKING * needs)
        ):
            return sums.statement
        once = where_true(is_shrunk)[np.unique(switches.like[is_shrunk], return_index=True)[1]]
        weights = np.sign(switches.coefficients[once]) * 2.0 ** np.ceil(np.log2(needs[once]))
        is_gone = is_shrunk | switches.is_fixed
        limits = sums.limits(is_gone, switches.values, np.abs(switches.values))
        limits += add_up(owners[once], weights * switches.tightest[once], sums.count)
        parts = [sums.terms.where(~is_gone), Terms(owners[once], nodes[once], weights)]
        return sums.rebuilt(np.unique(owners[once]), merged(parts, len(sums.statement.graph)), limits)

    def relaxed(self, statement: Statement) -> Statement:
        """Returns the statement with no ends on the inequalities that still have a big M; or itself, if none has."""
        sums = Sums(statement)
        is_open = sums.is_integer & (statement.lower < statement.upper)[sums.places]
        is_big = (largest_by(sums.terms.roots, sums.terms.weights * is_open, sums.count) > opt.BIG_M * self._sizes)[1:]
        if not any_true(is_big := is_big & (np.isfinite(statement.row_lower) != np.isfinite(statement.row_upper))):
            return statement
        lower, upper = np.where(is_big, [[-np.inf], [np.inf]], [statement.row_lower, statement.row_upper])
        return replace(statement, row_lower=lower, row_upper=upper)
