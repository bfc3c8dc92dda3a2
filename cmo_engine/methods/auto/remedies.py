"""What is done when an attempt ends short of a solution: for each symptom, a remedy."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import largest
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.program import Candidate, Point
from cmo_engine.methods.auto.kinks import kinked_roots, settle_on_kinks
from cmo_engine.methods.auto.multipliers import are_inflated
from cmo_engine.methods.auto.roots import edges_reached, settle_on_edges
from cmo_engine.methods.auto.schedule import FROM_FEASIBLE, NEARBY, SOFT
from cmo_engine.methods.auto.search import Search
from cmo_engine.reformulation.rewrite import Chain
from cmo_engine.reformulation.units import Scales

_MOST_EXITS = 6
_DECADES = 3
_SAME_HEIGHT = 1e-9


class Remedy(NamedTuple):
    symptom: Callable[[Search, Verdict], bool]
    cure: Callable[[Search, Verdict], Verdict]
    most_times: int


def on_a_saddle(search: Search, verdict: Verdict) -> bool:
    return verdict.better is not None


def go_on_from_below(search: Search, verdict: Verdict) -> Verdict:
    assert verdict.better
    end, scales = verdict.candidate, search.certifier.scales
    # A barrier that outweighed the gain would pull the point back.
    gain = (end.point.objective - verdict.better.objective) * scales.objective
    settings = replace(NEARBY, barrier_weight=min(max(1e-3 * gain, 1e-14), NEARBY.barrier_weight), push=1e-8)
    return search.descend(Candidate(verdict.better, end.multipliers, end.bound_multipliers), settings, scales)


def on_a_plateau(search: Search, verdict: Verdict) -> bool:
    """Unless the steps have come down to it from afar, or an earlier exit has led back to it."""
    if not verdict.plateau:
        return False
    height = verdict.candidate.point.objective
    if len(verdict.running_off) and not verdict.plateau.exits[0].objective < height:
        return False
    earlier = (each.candidate.point.objective for each in search.verdicts if each.plateau and each is not verdict)
    return not any(abs(other - height) <= _SAME_HEIGHT * abs(height) for other in earlier)


def leave_the_plateau(search: Search, verdict: Verdict) -> Verdict:
    """By several exits, as a start on a plateau says nothing of where to look."""
    assert verdict.plateau
    return _lowest_from(search, verdict.plateau.exits)


def _lowest_from(search: Search, exits: Sequence[Point]) -> Verdict:
    ends = [search.descend(Candidate.bare(each), SOFT, Scales.at(each)) for each in exits[:_MOST_EXITS]]
    return min(ends, key=lambda each: (not each.is_feasible, each.rank[1]))


def on_a_walled_plateau(search: Search, verdict: Verdict) -> bool:
    return verdict.is_final and len(verdict.detours) > 0


def look_beyond_the_wall(search: Search, verdict: Verdict) -> Verdict:
    found, height = _lowest_from(search, verdict.detours), verdict.candidate.point.objective
    is_lower = found.is_feasible and found.rank[1] < height - _SAME_HEIGHT * abs(height)
    return found if is_lower else replace(verdict, detours=())


def at_a_kink(search: Search, verdict: Verdict) -> bool:
    if (
        verdict.is_final
        or verdict.plateau
        or len(verdict.running_off)
        or not np.isfinite(verdict.candidate.point.objective)
    ):
        return False
    return search.program.tape.has_kinks or len(kinked_roots(verdict.conditions)) > 0


def at_the_zero_of_a_root(search: Search, verdict: Verdict) -> bool:
    if not len(search.program.under_roots) or verdict.branch or len(verdict.running_off):
        return False
    return largest(edges_reached(verdict.conditions)) > 0


def short_of_the_constraints(search: Search, verdict: Verdict) -> bool:
    is_leaving = (
        len(verdict.running_off) > 0
        and search.has_been_feasible
        and not search.certifier.has_run_away(verdict.candidate.point)
    )
    return not (verdict.is_final or is_leaving) and not search.certifier.is_feasible(verdict.candidate.point)


def restore_feasibility(search: Search, verdict: Verdict) -> Verdict:
    # With affine constraints the violation is convex, and the start is as good a place as any.
    is_lost = search.certifier.has_run_away(verdict.candidate.point) or not search.program.is_curved
    verdict = search.judge(search.restore(search.origin if is_lost else verdict.candidate.point))
    if verdict.clash or verdict.outcome == "unbounded":
        return verdict
    # Also from a solution: restoration stops at the tolerance, and only the finish makes the rows exact.
    finished = search.descend(Candidate.bare(verdict.candidate.point), FROM_FEASIBLE)
    return verdict if verdict.is_final and not finished.is_final else finished


def in_a_slight_clash(search: Search, verdict: Verdict) -> bool:
    """The constraints hold within the tolerance and no better, so their multipliers grow until rounding hides ∇f."""
    conditions, tolerances = verdict.conditions, search.certifier.tolerances
    if verdict.outcome != "feasible" or conditions.is_feasible(tolerances.aim):
        return False
    return conditions.is_feasible(tolerances.feasibility) and are_inflated(conditions)


def widen_the_constraints(search: Search, verdict: Verdict) -> Verdict:
    conditions, statement, m = verdict.conditions, search.program.statement, search.program.m
    allowed = conditions.allowed_violations(search.certifier.tolerances.feasibility)[:m]
    room = (allowed + conditions.violations[:m]) / 2 * (conditions.violations[:m] > 1e-3 * allowed)
    widened = replace(statement, row_lower=statement.row_lower - room, row_upper=statement.row_upper + room)
    found = search.solve_rewritten(Chain(widened, ()), conditions.point)
    stated = search.certifier.conditions(search.narrowed(found.candidate))
    if not (found.accuracy and stated.is_feasible(search.certifier.tolerances.feasibility)):
        return verdict
    return search.keep(Verdict("optimal", stated, found.accuracy._replace(meets_rows=False, can_improve=False)))


def in_outgrown_units(search: Search, verdict: Verdict) -> bool:
    """It has stalled, or left a variable unsettled that is decades from its unit, such as a trace amount."""
    if accuracy := verdict.accuracy:
        shares = np.abs(verdict.candidate.point.x) / search.certifier.scales.variables
        return accuracy.can_improve and bool((np.abs(np.log10(shares[accuracy.doubtful])) > _DECADES).any())
    return verdict.outcome in ("feasible", "unsolved") and not (
        verdict.plateau or search.certifier.has_run_away(verdict.candidate.point)
    )


def renew_the_units(search: Search, verdict: Verdict) -> Verdict:
    point = verdict.candidate.point
    scales = Scales.at(point)
    if not verdict.is_final:
        search.certifier.shrink_units(scales)
    renewed = search.descend(Candidate.bare(point), FROM_FEASIBLE, scales)
    is_better = renewed.accuracy is not None and not renewed.accuracy.can_improve
    # What seemed a minimum may have been the tail of a fall without end.
    is_better |= len(renewed.running_off) > 0 and renewed.is_feasible and renewed.rank[1] < point.objective
    return verdict if verdict.is_final and not is_better else renewed


SMOOTH_REMEDIES = (
    Remedy(on_a_saddle, go_on_from_below, 50),
    Remedy(short_of_the_constraints, restore_feasibility, 1),
    Remedy(in_outgrown_units, renew_the_units, 1),
)
REMEDIES = (
    SMOOTH_REMEDIES[0],
    Remedy(at_the_zero_of_a_root, settle_on_edges, 2),
    Remedy(on_a_plateau, leave_the_plateau, 10),
    Remedy(on_a_walled_plateau, look_beyond_the_wall, 3),
    Remedy(at_a_kink, settle_on_kinks, 2),
    Remedy(in_a_slight_clash, widen_the_constraints, 1),
    *SMOOTH_REMEDIES[1:],
)


def remedied(search: Search, verdict: Verdict, remedies: tuple[Remedy, ...] = REMEDIES) -> Verdict:
    """Applies the first remedy whose symptom shows, for as long as there is one."""
    used: list[Remedy] = []
    while not verdict.clash:
        due = (each for each in remedies if used.count(each) < each.most_times and each.symptom(search, verdict))
        if (remedy := next(due, None)) is None:
            break
        used.append(remedy)
        verdict = remedy.cure(search, verdict)
    return verdict
