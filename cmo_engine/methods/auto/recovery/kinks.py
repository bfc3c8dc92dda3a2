"""Settling on a kink: solve the smooth problem of one branch, and cross to the next for as long as that gains."""

from collections.abc import Iterator

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, dot, where_true
from cmo_engine.certificate.active_set import touched_ends
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.certificate.sampling import roots_at_zero
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.methods.auto.search import Search
from cmo_engine.reformulation.branches import Branches
from cmo_engine.reformulation.kinks import monotonicity


def _kinked_roots(conditions: FirstOrder) -> Indices:
    """Returns the roots that are at 0, and that a bound from above may stand in for.

    In an equality that only relaxes the problem. But a minimum of the relaxed one that is feasible is a true minimum.
    """
    roots = roots_at_zero(conditions)
    return roots[monotonicity(conditions.program.statement)[0][roots]] if len(roots) else roots


def settle_on_kinks(search: Search, verdict: Verdict) -> Verdict | None:
    point = verdict.candidate.point
    if verdict.is_final or verdict.plateau or len(verdict.running_off) or not np.isfinite(point.objective):
        return None
    if not (len(roots := _kinked_roots(verdict.conditions)) or search.program.tape.has_kinks):
        return None
    branches = Branches(point, roots)
    states, no_margins = branches.states, np.zeros(len(branches.states))

    def solved(start: Point, states: Floats, margins: Floats = no_margins) -> Verdict:
        return search.solve_rewritten(branches.rewritten(states, margins), start)

    best = solved(point, states)
    for _ in range(opt.MOST_CROSSINGS):
        point, branch = best.candidate.point, _branch(best)
        to_beat = branch.rank[0], branch.rank[1] - opt.NEGLIGIBLE * branch.conditions.objective_scale
        for crossed in _crossings(branch, branches, states):
            if _branch(other := solved(point, crossed)).rank < to_beat:
                best, states = other, crossed
                break
        else:
            break
    else:
        return search.judge(best.candidate)
    if len(states) and not _is_true(search, best):
        margins = opt.EXACT * (branch.conditions.magnitudes + branch.conditions.slopes)[branches.rows]
        best = solved(point, states, margins)
    stated = search.judge(best.candidate)
    return search.keep(best) if best.outcome == "optimal" and not stated.plateau and _is_true(search, best) else stated


def _branch(verdict: Verdict) -> Verdict:
    assert verdict.inner
    return verdict.inner


def _crossings(verdict: Verdict, branches: Branches, states: Floats) -> Iterator[Floats]:
    """Returns the states across all the edges that the point touches, and then across each."""
    active_set = touched_ends(verdict.conditions)[branches.rows]
    if len(touched := where_true(active_set != 0)):
        yield states + active_set
    for switch in touched if 1 < len(touched) <= opt.MOST_SINGLY else ():
        yield states + active_set * (np.arange(len(states)) == switch)


def _is_true(search: Search, verdict: Verdict) -> bool:
    """Returns whether the problem itself has the branch's values at its answer."""
    branch, tolerance = _branch(verdict).conditions, search.certifier.tolerances.fallback
    allowed = tolerance * dot(np.abs(branch.point.gradient), branch.sizes) + 1e3 * branch.objective_rounding
    difference = abs(verdict.candidate.point.objective - branch.point.objective)
    return verdict.conditions.is_feasible(tolerance) and difference <= allowed
