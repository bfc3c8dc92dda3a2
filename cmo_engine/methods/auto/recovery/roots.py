"""A minimum at the zero of a root, as a cost like x^0.6 has: its slope is infinite, so no step can end there.

Such variables are fixed just inside their bounds, and the smooth problem of the others is solved.
"""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import EPSILON, Floats, all_true, largest, where
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.methods.auto.search import Search
from cmo_engine.reformulation.rewrite import Rewritten


def _edges_reached(conditions: FirstOrder) -> Floats:
    """Returns, for each variable, 1 or −1 if it is under a root, and pushed against the upper or the lower bound right
    beside it."""
    program, active_set = conditions.program, np.zeros(conditions.program.n)
    roots = program.structure.under_roots
    bound_duals = -np.sign(conditions.point.lagrangian_gradient(conditions.candidate.multipliers)[roots])
    room = where(bound_duals > 0, conditions.slack_above[program.m + roots], conditions.slack_below[program.m + roots])
    active_set[roots] = where((room > 0) & (room < opt.AT_AN_EDGE * conditions.extents[roots]), bound_duals, 0.0)
    return active_set


def settle_on_edges(search: Search, verdict: Verdict) -> Verdict | None:
    program, start = search.program, verdict.candidate
    if not len(program.structure.under_roots) or verdict.inner or len(verdict.running_off):
        return None
    if not largest(active_set := _edges_reached(verdict.conditions)):
        return None
    is_fixed, statement = active_set != 0, program.statement
    ends = where(active_set > 0, program.upper, program.lower)
    gaps = np.maximum(2 * EPSILON * np.abs(ends), opt.TINY)
    point = program.at(where(is_fixed, ends - active_set * gaps, start.point.x))

    def are_held(forces: Floats) -> bool:
        """Returns whether the bounds hold these variables with nothing left to gain, as there would be beside a
        pole."""
        gains = (active_set * forces * gaps)[is_fixed]
        return all_true(gains > 0) and gains.sum() <= search.certifier.tolerances.fallback * abs(start.point.objective)

    if not are_held(-point.lagrangian_gradient(start.multipliers)):
        return verdict
    lower, upper = statement.lower.copy(), statement.upper.copy()
    lower[program.free[is_fixed]] = upper[program.free[is_fixed]] = point.x[is_fixed]
    found = search.solve_rewritten(Rewritten(replace(statement, lower=lower, upper=upper)), point)
    return search.keep(found) if found.accuracy and are_held(found.candidate.bound_multipliers) else verdict
