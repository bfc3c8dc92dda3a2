"""What is done when an attempt ends short of a solution. A remedy returns a new verdict, or None if it has no cure."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import largest
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.auto.recovery.kinks import settle_on_kinks
from cmo_engine.methods.auto.recovery.multipliers import are_inflated
from cmo_engine.methods.auto.recovery.roots import settle_on_edges
from cmo_engine.methods.auto.search import Search
from cmo_engine.methods.auto.stepping.schedule import FROM_FEASIBLE, LOW_GAINS, NEARBY, OUT_OF_A_JAM
from cmo_engine.reformulation.rewrite import Rewritten
from cmo_engine.reformulation.units import Scales
from cmo_engine.trace import trace

Remedy = Callable[[Search, Verdict], Verdict | None]


def leave_the_saddle(search: Search, verdict: Verdict) -> Verdict | None:
    if not verdict.better:
        return None
    end, scales = verdict.candidate, search.certifier.scales
    # A barrier that outweighed the gain would pull the point back.
    gain = (end.point.objective - verdict.better.objective) * scales.objective
    settings = replace(NEARBY, barrier_weight=min(max(1e-3 * gain, 1e-14), NEARBY.barrier_weight), bound_push=1e-8)
    return search.descend(Candidate(verdict.better, end.multipliers, end.bound_multipliers), settings, scales)


def leave_the_plateau(search: Search, verdict: Verdict) -> Verdict | None:
    """Returns the best verdict from its exits; None if the steps came down to it from afar, or one of much the same
    height has been left before."""
    height = verdict.candidate.point.objective
    if not verdict.plateau or (len(verdict.running_off) and not verdict.plateau.exits[0].objective < height):
        return None
    earlier = (each.candidate.point.objective for each in search.verdicts if each.plateau and each is not verdict)
    if any(abs(other - height) <= opt.NOTICEABLE_STEP * abs(height) for other in earlier):
        return None
    return _lowest_from(search, verdict.plateau.exits)


def _lowest_from(search: Search, exits: Sequence[Point]) -> Verdict:
    """Returns the best verdict from several exits, as a point on a plateau says nothing of where to look."""
    ends = [search.descend(Candidate.bare(each), LOW_GAINS, Scales.at(each)) for each in exits[: opt.MOST_EXITS]]
    return min(ends, key=lambda each: (not each.is_feasible, each.rank[1]))


def look_beyond_the_constraints(search: Search, verdict: Verdict) -> Verdict | None:
    """Returns the lower of a minimum on a flat piece, and of what lies beyond the constraints that block it."""
    if not (verdict.is_final and verdict.detours):
        return None
    found, height = _lowest_from(search, verdict.detours), verdict.candidate.point.objective
    is_lower = found.is_feasible and found.rank[1] < height - opt.NEGLIGIBLE * abs(height)
    return found if is_lower else replace(verdict, detours=())


def give_way(search: Search, verdict: Verdict) -> Verdict | None:
    """Returns the verdict with lower gains, if a large problem's first steps have barely lowered its violation. The
    rows' linear models may clash with the bounds (Wächter and Biegler, 2000)."""
    program, scales, origin = search.program, search.certifier.scales, search.origin
    if not (program.is_large and program.structure.is_curved and len(search.verdicts) == 1) or verdict.is_feasible:
        return None
    if largest(verdict.candidate.point.excess * scales.rows) < opt.HALF * largest(origin.excess * scales.rows):
        return None
    return search.descend(Candidate.bare(origin), OUT_OF_A_JAM, scales)


def restore_feasibility(search: Search, verdict: Verdict) -> Verdict | None:
    point, certifier = verdict.candidate.point, search.certifier
    is_leaving = len(verdict.running_off) > 0 and search.has_been_feasible and not certifier.has_run_away(point)
    if verdict.is_final or is_leaving or certifier.is_feasible(point):
        return None
    # With affine constraints the violation is convex, and the start is as good a place as any.
    is_lost = certifier.has_run_away(point) or not search.program.structure.is_curved
    verdict = search.judge(search.restore(search.origin if is_lost else point))
    if verdict.clash or verdict.outcome == "unbounded":
        return verdict
    # Also from a solution: restoration stops at the tolerance, and only the finish makes the rows exact.
    finished = search.descend(Candidate.bare(verdict.candidate.point), FROM_FEASIBLE)
    return verdict if verdict.is_final and not finished.is_final else finished


def widen_the_constraints(search: Search, verdict: Verdict) -> Verdict | None:
    """Returns a solution with wider rows, if they hold within the tolerance and no better. Their multipliers would grow
    until rounding hides ∇f."""
    conditions, tolerances = verdict.conditions, search.certifier.tolerances
    if verdict.outcome != "feasible" or conditions.is_feasible(tolerances.aim):
        return None
    if not (conditions.is_feasible(tolerances.feasibility) and are_inflated(conditions)):
        return None
    statement, m = search.program.statement, search.program.m
    allowed = conditions.allowed_violations(tolerances.feasibility)[:m]
    room = (allowed + conditions.violations[:m]) / 2 * (conditions.violations[:m] > 1e-3 * allowed)
    widened = replace(statement, row_lower=statement.row_lower - room, row_upper=statement.row_upper + room)
    found = search.solve_rewritten(Rewritten(widened), conditions.point)
    if not (found.accuracy and found.conditions.is_feasible(tolerances.feasibility)):
        return verdict
    return search.keep(Verdict("optimal", found.conditions, found.accuracy._replace(meets_rows=False)))


def rescale(search: Search, verdict: Verdict) -> Verdict | None:
    """Returns the verdict in new units, after a stall or with an unsettled variable decades from its unit."""
    point, certifier = verdict.candidate.point, search.certifier
    if accuracy := verdict.accuracy:
        decades = np.abs(np.log10(np.abs(point.x) / certifier.scales.variables))
        if not (accuracy.can_improve and (decades[accuracy.doubtful] > opt.STALE_DECADES).any()):
            return None
    elif verdict.outcome not in ("feasible", "unsolved") or verdict.plateau or certifier.has_run_away(point):
        return None
    scales = Scales.at(point)
    if not verdict.is_final:
        certifier.shrink_units(scales)
    renewed = search.descend(Candidate.bare(point), FROM_FEASIBLE, scales)
    is_better = renewed.accuracy is not None and not renewed.accuracy.can_improve
    # What seemed a minimum may have been the tail of a fall without end.
    is_better |= len(renewed.running_off) > 0 and renewed.is_feasible and renewed.rank[1] < point.objective
    return verdict if verdict.is_final and not is_better else renewed


def remedied(search: Search, verdict: Verdict, is_smooth: bool = False) -> Verdict:
    """Returns the verdict after each remedy that applies. The first in this order is always tried first."""
    uses: dict[Remedy, int] = {leave_the_saddle: 50}
    if not is_smooth:
        uses |= {settle_on_edges: 2, leave_the_plateau: 10, look_beyond_the_constraints: 3}
        uses |= {settle_on_kinks: 2, widen_the_constraints: 1, give_way: 1}
    uses |= {restore_feasibility: 1, rescale: 1}
    while not verdict.clash:
        for remedy, left in uses.items():
            if left and (cured := remedy(search, verdict)):
                trace("the remedy %s led from %s to %s", remedy.__name__, verdict.outcome, cured.outcome)
                verdict, uses[remedy] = cured, left - 1
                break
        else:
            break
    return verdict
